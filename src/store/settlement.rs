//! What commit and rollback ask about a tree of instances, and `undo`.

use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

use super::document::{read, write_all};
use super::{Db, Error, Result, column, digest};
use crate::engine::{Lineage, UndoRecord};
use crate::model::InstanceId;
use crate::protocol::Status;

fn word<T: DeserializeOwned>(text: &str) -> Result<T> {
    T::deserialize(StrDeserializer::<serde_json::Error>::new(text))
        .map_err(|error| Error::Broken(error.to_string()))
}

impl Db {
    pub async fn status(&mut self, id: InstanceId) -> Result<Option<Status>> {
        let status: Option<String> =
            sqlx::query_scalar("SELECT status FROM instances WHERE id = $1")
                .bind(id.0)
                .fetch_optional(self.pg())
                .await?;
        status.as_deref().map(word).transpose()
    }

    /// Nobody else settles anything in this tree until the transaction ends.
    pub async fn lineage(&mut self, id: InstanceId, root: InstanceId) -> Result<Lineage> {
        self.lock(digest(&[b"tree", root.0.as_bytes()])).await?;
        let rows: Vec<(Option<String>, String)> = sqlx::query_as(
            "WITH RECURSIVE above AS (
                 SELECT parent, NULL::text AS settlement FROM instances WHERE id = $1
                 UNION ALL
                 SELECT up.* FROM above,
                 LATERAL (SELECT parent, settlement FROM instances WHERE id = above.parent OFFSET 0) AS up
             ), below AS (
                 SELECT id, status, settlement FROM instances WHERE parent = $1
                 UNION ALL
                 SELECT child.* FROM below,
                 LATERAL (SELECT id, status, settlement FROM instances WHERE parent = below.id OFFSET 0) AS child
             )
             SELECT NULL, settlement FROM above WHERE settlement IS NOT NULL
             UNION
             SELECT status, settlement FROM below WHERE settlement IS NOT NULL",
        )
        .bind(id.0)
        .fetch_all(self.pg())
        .await?;
        let mut lineage = Lineage::default();
        for (status, settlement) in rows {
            match status {
                Some(status) => lineage.below.push((word(&status)?, word(&settlement)?)),
                None => lineage.above.push(word(&settlement)?),
            }
        }
        Ok(lineage)
    }

    /// See [`crate::engine::World::next_undo`].
    pub async fn next_undo(
        &mut self,
        id: InstanceId,
        claim: bool,
        done: Option<i64>,
    ) -> Result<Option<(i64, UndoRecord)>> {
        if claim {
            sqlx::query(
                "WITH RECURSIVE tree AS (
                     SELECT $1::uuid AS id
                     UNION ALL
                     SELECT child.id FROM tree,
                     LATERAL (SELECT id, settlement FROM instances WHERE parent = tree.id OFFSET 0) AS child
                     WHERE child.settlement IS DISTINCT FROM 'committed'
                 )
                 UPDATE undo SET owner = $1 WHERE instance = ANY(ARRAY(TABLE tree))",
            )
            .bind(id.0)
            .execute(self.pg())
            .await?;
        }
        let row: Option<(i64, String)> = sqlx::query_as(
            "SELECT number, record FROM undo WHERE owner = $1 AND number IS DISTINCT FROM $2
             ORDER BY number DESC LIMIT 1",
        )
        .bind(id.0)
        .bind(done)
        .fetch_optional(self.pg())
        .await?;
        row.map(|(number, record)| Ok((number, read(&record)?)))
            .transpose()
    }

    /// `undone` has each record's owner.
    pub(super) async fn write_undo(
        &mut self,
        new: &[(InstanceId, UndoRecord)],
        undone: &[(InstanceId, i64)],
    ) -> Result {
        if new.is_empty() && undone.is_empty() {
            return Ok(());
        }
        sqlx::query(
            "WITH undone AS (
                 DELETE FROM undo WHERE ctid = ANY(ARRAY(
                     SELECT (SELECT ctid FROM undo WHERE owner = old.id AND number = old.n)
                     FROM unnest($1::uuid[], $2::bigint[]) AS old (id, n)))
             )
             INSERT INTO undo (instance, record) SELECT * FROM unnest($3::uuid[], $4::text[])",
        )
        .bind(column(undone, |(id, _)| id.0))
        .bind(column(undone, |(_, number)| *number))
        .bind(column(new, |(id, _)| id.0))
        .bind(write_all(new.iter().map(|(_, record)| record))?)
        .execute(self.pg())
        .await?;
        Ok(())
    }
}
