//! `mail`: letters between parents and children.

use uuid::Uuid;

use super::document::{write, write_all};
use super::{CLAIM_MICROS, Db, Document, Result, Writes, column};
use crate::engine::Letter;
use crate::model::{InstanceId, Time};

impl Db {
    /// Locks the oldest letters of each recipient, and returns them in order.
    pub async fn lock_mail(
        &mut self,
        recipients: &[InstanceId],
        each: usize,
    ) -> Result<Vec<(InstanceId, i64, Document<Letter>)>> {
        if recipients.is_empty() {
            return Ok(Vec::new());
        }
        let mut recipients = column(recipients, |id| id.0);
        recipients.sort_unstable();
        recipients.dedup();
        let rows: Vec<(Uuid, i64, String)> = sqlx::query_as(
            "SELECT id, number, letter FROM unnest($1::uuid[]) AS wanted (id),
             LATERAL (SELECT number, letter FROM mail WHERE recipient = id
                      ORDER BY number LIMIT $2 FOR UPDATE) AS oldest",
        )
        .bind(recipients)
        .bind(each as i64)
        .fetch_all(self.pg())
        .await?;
        let letter = |(id, number, letter)| (InstanceId(id), number, Document::new(letter));
        Ok(rows.into_iter().map(letter).collect())
    }

    /// Returns the recipients.
    pub(super) async fn write_mail(
        &mut self,
        writes: &Writes,
        now: Time,
    ) -> Result<Vec<InstanceId>> {
        let (new, read) = (&writes.mail, &writes.mail_read);
        let mut recipients = column(new, |(id, _)| *id);
        let due = now.micros() + CLAIM_MICROS;
        if !new.is_empty() || !read.is_empty() {
            sqlx::query(
                "WITH read AS (
                     DELETE FROM mail WHERE ctid = ANY(ARRAY(
                         SELECT (SELECT ctid FROM mail WHERE recipient = old.id AND number = old.n)
                         FROM unnest($1::uuid[], $2::bigint[]) AS old (id, n)))
                 )
                 INSERT INTO mail (recipient, letter, due) SELECT *, $5 FROM unnest($3::uuid[], $4::text[])",
            )
            .bind(column(read, |(id, _)| id.0))
            .bind(column(read, |(_, number)| *number))
            .bind(column(new, |(id, _)| id.0))
            .bind(write_all(new.iter().map(|(_, letter)| letter))?)
            .bind(due)
            .execute(self.pg())
            .await?;
        }
        for (parent, letter) in &writes.mail_to_children {
            let children: Vec<Uuid> = sqlx::query_scalar(
                "INSERT INTO mail (recipient, letter, due)
                 SELECT id, $2, $3 FROM instances WHERE parent = $1 RETURNING recipient",
            )
            .bind(parent.0)
            .bind(write(letter)?)
            .bind(due)
            .fetch_all(self.pg())
            .await?;
            recipients.extend(children.into_iter().map(InstanceId));
        }
        Ok(recipients)
    }

    /// Takes on letters that their sender's worker has not delivered, and returns the recipients.
    pub async fn claim_mail(&mut self, limit: usize) -> Result<Vec<InstanceId>> {
        let recipients: Vec<Uuid> = sqlx::query_scalar(
            "UPDATE mail SET due = clock() + $2
             WHERE ctid = ANY(ARRAY(SELECT ctid FROM mail WHERE due <= (SELECT clock())
                                    ORDER BY due LIMIT $1 FOR UPDATE SKIP LOCKED))
             RETURNING recipient",
        )
        .bind(limit as i64)
        .bind(CLAIM_MICROS)
        .fetch_all(self.pg())
        .await?;
        Ok(recipients.into_iter().map(InstanceId).collect())
    }
}
