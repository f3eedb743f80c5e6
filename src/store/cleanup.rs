//! Deleting what is no longer needed, a bounded batch at a time.

use uuid::Uuid;

use super::{Db, Result};
use crate::model::Time;

/// Rows that have a time after which they can go.
#[derive(Clone, Copy, Debug)]
pub enum Perishable {
    Records,
    Events,
    Rejections,
    /// The results of migrations for which nothing waits.
    Moves,
}

impl Db {
    /// Deletes up to `limit` rows whose time is before `before`, and returns their number.
    pub async fn discard(&mut self, what: Perishable, before: Time, limit: usize) -> Result<usize> {
        let sql = match what {
            Perishable::Records => {
                "DELETE FROM commands WHERE key = ANY(ARRAY(
                     SELECT key FROM commands WHERE at < $1 ORDER BY at LIMIT $2 FOR UPDATE SKIP LOCKED))"
            }
            Perishable::Events => {
                "DELETE FROM kept_events WHERE number = ANY(ARRAY(
                     SELECT number FROM kept_events WHERE expires < $1
                     ORDER BY expires LIMIT $2 FOR UPDATE SKIP LOCKED))"
            }
            Perishable::Rejections => {
                "DELETE FROM rejected WHERE at < $1
                 AND number = ANY(ARRAY(SELECT number FROM rejected ORDER BY number LIMIT $2))"
            }
            Perishable::Moves => {
                "WITH old AS (SELECT id FROM moves WHERE at < $1 AND cut_at IS NULL AND waiting = 0
                              ORDER BY id LIMIT 1),
                      emptied AS (DELETE FROM moves WHERE id = (TABLE old)
                                  AND (SELECT true FROM move_results WHERE move = id LIMIT 1) IS NULL)
                 DELETE FROM move_results
                 WHERE ctid = ANY(ARRAY(SELECT ctid FROM move_results WHERE move = (TABLE old) LIMIT $2))"
            }
        };
        let deleted = sqlx::query(sql).bind(before.micros()).bind(limit as i64);
        Ok(deleted.execute(self.pg()).await?.rows_affected() as usize)
    }

    /// Looks at the blobs that follow `after`, and deletes a few that no value names and that were
    /// last touched before `before`. One with no owner also outlives the jobs of its day that still
    /// wait in the stream, whose messages may name it. Returns the number deleted, and where to go
    /// on. Needs a transaction.
    pub async fn discard_blobs(
        &mut self,
        after: Uuid,
        before: Time,
        limit: usize,
    ) -> Result<(usize, Option<Uuid>)> {
        /// One may have 256 MiB.
        const AT_ONCE: usize = 8;
        let (unused, last): (Vec<Uuid>, Option<Uuid>) = sqlx::query_as(
            "WITH next AS (SELECT id FROM blobs WHERE id > $1 ORDER BY id LIMIT $3)
             SELECT ARRAY(SELECT id FROM blobs WHERE id = ANY(ARRAY(SELECT id FROM next)) AND touched_at < $2
                          AND (SELECT true FROM blob_uses WHERE blob = blobs.id LIMIT 1) IS NULL
                          AND (owner IS NOT NULL OR touched_at < (
                              SELECT coalesce(min(at) - 86400000000, $2) FROM receipts))
                          ORDER BY id LIMIT $4 FOR UPDATE SKIP LOCKED),
                    (SELECT id FROM next ORDER BY id OFFSET $3 - 1)",
        )
        .bind(after)
        .bind(before.micros())
        .bind(limit as i64)
        .bind(AT_ONCE as i64)
        .fetch_one(self.pg())
        .await?;
        // A use that was committed just before the lock was had shows only to a new statement.
        sqlx::query(
            "DELETE FROM blobs WHERE id = ANY($1)
             AND (SELECT true FROM blob_uses WHERE blob = blobs.id LIMIT 1) IS NULL",
        )
        .bind(&unused)
        .execute(self.pg())
        .await?;
        Ok((unused.len(), unused.get(AT_ONCE - 1).copied().or(last)))
    }
}
