//! The `archived_` tables, and `archiving`: archived instances whose children are to follow.
//!
//! A tree moves from the top down, so that a letter from a parent always finds its child.

use uuid::Uuid;

use super::{Db, Result, column};
use crate::model::{InstanceId, Time};
use crate::protocol::Settlement;

fn instance_ids(ids: Vec<Uuid>) -> Vec<InstanceId> {
    ids.into_iter().map(InstanceId).collect()
}

impl Db {
    pub async fn is_archived(&mut self, id: InstanceId) -> Result<bool> {
        let found =
            sqlx::query_scalar("SELECT EXISTS (SELECT FROM archived_instances WHERE id = $1)");
        Ok(found.bind(id.0).fetch_one(self.pg()).await?)
    }

    /// Locks those of the instances that have no parent, had ended by then, have none of the
    /// settlements `unless`, and that nobody else has.
    pub async fn lock_ended(
        &mut self,
        among: &[InstanceId],
        by: Time,
        unless: &[Settlement],
    ) -> Result<Vec<InstanceId>> {
        let ids: Vec<Uuid> = sqlx::query_scalar(
            "SELECT id FROM instances
             WHERE id = ANY($1) AND parent IS NULL AND ended_at <= $2 AND (settlement = ANY($3)) IS NOT TRUE
             FOR UPDATE SKIP LOCKED",
        )
        .bind(column(among, |id| id.0))
        .bind(by.micros())
        .bind(column(unless, Settlement::to_string))
        .fetch_all(self.pg())
        .await?;
        Ok(instance_ids(ids))
    }

    /// Locks a live instance against all change.
    pub async fn lock_instance(&mut self, id: InstanceId) -> Result {
        let lock = sqlx::query("SELECT FROM instances WHERE id = $1 FOR UPDATE");
        lock.bind(id.0).execute(self.pg()).await?;
        Ok(())
    }

    /// The next archived instances that have live children.
    pub async fn archiving(
        &mut self,
        after: Option<InstanceId>,
        limit: usize,
    ) -> Result<Vec<InstanceId>> {
        let ids = sqlx::query_scalar("SELECT id FROM archiving WHERE id > $1 ORDER BY id LIMIT $2")
            .bind(after.map_or(Uuid::nil(), |id| id.0))
            .bind(limit as i64);
        Ok(instance_ids(ids.fetch_all(self.pg()).await?))
    }

    /// Locks children of these that have nothing left to do, and that nobody else has.
    async fn lock_idle_children(
        &mut self,
        parents: &[InstanceId],
        limit: usize,
    ) -> Result<Vec<InstanceId>> {
        let ids = sqlx::query_scalar(
            "SELECT id FROM unnest($1::uuid[]) AS above (archived),
             LATERAL (SELECT id FROM instances
                      WHERE parent = archived AND settlement IS DISTINCT FROM 'rolling_back'
                        AND (SELECT true FROM mail WHERE recipient = id LIMIT 1) IS NULL
                      LIMIT $2 FOR UPDATE SKIP LOCKED) AS idle
             LIMIT $2",
        )
        .bind(column(parents, |id| id.0))
        .bind(limit as i64);
        Ok(instance_ids(ids.fetch_all(self.pg()).await?))
    }

    /// Moves instances that this transaction has locked, and then what is below them, up to `most`
    /// in all. Returns how many it moved, and whether any are left below.
    pub async fn archive(&mut self, tops: &[InstanceId], most: usize) -> Result<(usize, bool)> {
        let parents = self.move_to_archive(tops).await?;
        let (moved, has_left_some) = self
            .archive_below(parents, most.saturating_sub(tops.len()))
            .await?;
        Ok((tops.len() + moved, has_left_some))
    }

    /// As [`Self::archive`], for instances that are in `archiving`.
    pub async fn archive_below(
        &mut self,
        mut parents: Vec<InstanceId>,
        most: usize,
    ) -> Result<(usize, bool)> {
        let mut moved = 0;
        while !parents.is_empty() && moved < most {
            let children = self.lock_idle_children(&parents, most - moved).await?;
            if children.is_empty() {
                break;
            }
            moved += children.len();
            parents.extend(self.move_to_archive(&children).await?);
        }
        let done = sqlx::query(
            "DELETE FROM archiving
             WHERE id = ANY($1) AND (SELECT true FROM instances WHERE parent = archiving.id LIMIT 1) IS NULL",
        )
        .bind(column(&parents, |id| id.0));
        let done = done.execute(self.pg()).await?.rows_affected();
        Ok((moved, done < parents.len() as u64))
    }

    /// Returns those that have children.
    async fn move_to_archive(&mut self, ids: &[InstanceId]) -> Result<Vec<InstanceId>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let parents: Vec<Uuid> = sqlx::query_scalar(
            "WITH instance AS (DELETE FROM instances WHERE id = ANY($1) RETURNING id, parent, state),
                  entries AS (DELETE FROM journal WHERE instance = ANY($1) RETURNING *),
                  part AS (DELETE FROM parts WHERE instance = ANY($1) RETURNING *),
                  listing AS (DELETE FROM listings WHERE id = ANY($1) RETURNING *),
                  listed AS (SELECT unnest(terms) AS t, id FROM listing),
                  unlisted AS (DELETE FROM terms WHERE ctid = ANY(ARRAY(
                      SELECT (SELECT ctid FROM terms WHERE term = t AND instance = id)
                      FROM listed))),
                  undone AS (DELETE FROM undo WHERE instance = ANY($1)),
                  a AS (INSERT INTO archived_instances SELECT * FROM instance),
                  b AS (INSERT INTO archived_journal SELECT * FROM entries),
                  c AS (INSERT INTO archived_parts SELECT * FROM part),
                  d AS (INSERT INTO archived_listings SELECT * FROM listing),
                  e AS (INSERT INTO archived_terms SELECT * FROM listed)
             INSERT INTO archiving SELECT moved FROM unnest($1::uuid[]) AS each (moved)
             WHERE (SELECT true FROM instances WHERE parent = moved LIMIT 1)
             RETURNING id",
        )
        .bind(column(ids, |id| id.0))
        .fetch_all(self.pg())
        .await?;
        Ok(instance_ids(parents))
    }
}
