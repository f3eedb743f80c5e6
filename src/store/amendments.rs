//! `amendments`. A row never changes.

use uuid::Uuid;

use super::document::{read, write};
use super::{Db, Error, Result, digest};
use crate::change::Amendment;

/// An amendment as it is stored.
#[derive(Clone)]
pub struct Sealed {
    pub digest: Uuid,
    body: String,
}

impl Sealed {
    pub fn of(amendment: &Amendment) -> Result<Self> {
        let body = write(amendment)?;
        let digest = digest(&[b"amendment", body.as_bytes()]);
        Ok(Self { digest, body })
    }
}

impl Db {
    pub async fn amendment(&mut self, digest: Uuid) -> Result<Amendment> {
        let body: Option<String> = sqlx::query_scalar("SELECT body FROM amendments WHERE id = $1")
            .bind(digest)
            .fetch_optional(self.pg())
            .await?;
        read(&body.ok_or(Error::Broken(format!("the changes {digest} are gone")))?)
    }

    pub async fn add_amendment(&mut self, sealed: &Sealed) -> Result {
        sqlx::query("INSERT INTO amendments (id, body) VALUES ($1, $2) ON CONFLICT DO NOTHING")
            .bind(sealed.digest)
            .bind(&sealed.body)
            .execute(self.pg())
            .await?;
        Ok(())
    }
}
