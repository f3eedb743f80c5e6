//! `agents`, `units` and `filter_keys`.

use super::document::{read, text, write, write_all};
use super::{Db, Result, column};
use crate::model::filter::DetectKeys;
use crate::model::{Agent, Unit};

impl Db {
    /// Has every worker read the organisation again, and every worklist sent anew.
    pub async fn org_changed(&mut self) -> Result {
        let raise = sqlx::query("UPDATE meta SET org = org + 1");
        raise.execute(self.pg()).await?;
        self.tell(super::News::Reset);
        Ok(())
    }

    pub async fn org(&mut self) -> Result<(Vec<Agent>, Vec<Unit>)> {
        let (agents, units): (Vec<String>, Vec<String>) =
            sqlx::query_as("SELECT ARRAY(SELECT body FROM agents), ARRAY(SELECT body FROM units)")
                .fetch_one(self.pg())
                .await?;
        Ok((
            agents
                .iter()
                .map(|body| read(body))
                .collect::<Result<_>>()?,
            units.iter().map(|body| read(body)).collect::<Result<_>>()?,
        ))
    }

    pub async fn filter_keys(&mut self) -> Result<DetectKeys> {
        let keys = sqlx::query_scalar::<_, String>("SELECT body FROM filter_keys");
        read(&keys.fetch_one(self.pg()).await?)
    }

    /// Filters in staff rules know these keys.
    pub async fn put_filter_keys(&mut self, keys: &DetectKeys) -> Result {
        let put = sqlx::query("UPDATE filter_keys SET body = $1").bind(write(keys)?);
        put.execute(self.pg()).await?;
        self.org_changed().await
    }

    /// No id may come twice.
    pub async fn put_org(&mut self, agents: &[Agent], units: &[Unit]) -> Result {
        sqlx::query(
            "WITH put AS (
                 INSERT INTO agents (id, body) SELECT * FROM unnest($1::text[], $2::text[])
                 ON CONFLICT (id) DO UPDATE SET body = excluded.body
             )
             INSERT INTO units (id, body) SELECT * FROM unnest($3::text[], $4::text[])
             ON CONFLICT (id) DO UPDATE SET body = excluded.body",
        )
        .bind(column(agents, |agent| &*agent.id))
        .bind(write_all(agents)?)
        .bind(column(units, |unit| text(&unit.id)))
        .bind(write_all(units)?)
        .execute(self.pg())
        .await?;
        self.org_changed().await
    }
}
