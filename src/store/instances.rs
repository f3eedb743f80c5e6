//! `instances`, `journal` and `parts`, beside what a batch does with them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde_json::Value;
use uuid::Uuid;

use super::commit::ENTRIES_PER_ROW;
use super::document::{read, write_all};
use super::{CLAIM_MICROS, Db, Document, Result, column};
use crate::engine::{Entry, Instance};
use crate::model::{InstanceId, Time};

/// A history entry with its number and time.
pub struct Dated {
    pub seq: u64,
    pub at: Time,
    pub entry: Entry,
}

impl Db {
    /// Live or archived.
    pub async fn instance(&mut self, id: InstanceId) -> Result<Option<Instance>> {
        let state: Option<String> =
            sqlx::query_scalar("SELECT state FROM all_instances WHERE id = $1")
                .bind(id.0)
                .fetch_optional(self.pg())
                .await?;
        state.as_deref().map(read).transpose()
    }

    /// Those that exist, live or archived, in any order.
    pub async fn instances(&mut self, ids: &[InstanceId]) -> Result<Vec<Instance>> {
        let states: Vec<String> =
            sqlx::query_scalar("SELECT state FROM all_instances WHERE id = ANY($1)")
                .bind(column(ids, |id| id.0))
                .fetch_all(self.pg())
                .await?;
        states.iter().map(|state| read(state)).collect()
    }

    /// Locks those of the instances that nobody else has. Each that exists is returned, with its
    /// state if it was locked.
    pub async fn try_lock(
        &mut self,
        ids: &[InstanceId],
    ) -> Result<Vec<(InstanceId, Option<Document<Instance>>)>> {
        let rows: Vec<(Uuid, Option<String>)> = sqlx::query_as(
            "SELECT id, (SELECT state FROM instances WHERE id = present.id FOR NO KEY UPDATE SKIP LOCKED)
             FROM instances AS present WHERE id = ANY($1)",
        )
        .bind(column(ids, |id| id.0))
        .fetch_all(self.pg())
        .await?;
        let row = |(id, state): (Uuid, Option<String>)| (InstanceId(id), state.map(Document::new));
        Ok(rows.into_iter().map(row).collect())
    }

    /// Takes on instances whose time has come. They come up again unless they are written soon.
    /// Also gives the microseconds until the next one.
    pub async fn claim_due(&mut self, limit: usize) -> Result<(Vec<InstanceId>, Option<i64>)> {
        let (ids, next): (Vec<Uuid>, Option<i64>) = sqlx::query_as(
            "WITH now AS MATERIALIZED (SELECT clock() AS at), claimed AS (
                 UPDATE instances SET due = (SELECT at FROM now) + $2
                 WHERE id = ANY(ARRAY(SELECT id FROM instances WHERE due <= (SELECT at FROM now)
                                      ORDER BY due LIMIT $1 FOR NO KEY UPDATE SKIP LOCKED))
                 RETURNING id
             )
             SELECT ARRAY(SELECT id FROM claimed),
                    (SELECT min(due) FROM instances WHERE due IS NOT NULL) - (SELECT at FROM now)",
        )
        .bind(limit as i64)
        .bind(CLAIM_MICROS)
        .fetch_one(self.pg())
        .await?;
        Ok((ids.into_iter().map(InstanceId).collect(), next))
    }

    /// The history entries with these numbers.
    pub async fn history(&mut self, id: InstanceId, numbers: Range<u64>) -> Result<Vec<Dated>> {
        let bound = |number: u64| i64::try_from(number).unwrap_or(i64::MAX);
        let rows: Vec<(i64, i64, String)> = sqlx::query_as(
            "SELECT last, at, entries FROM all_journal
             WHERE instance = $1 AND last >= $2 AND last < $3 ORDER BY last",
        )
        .bind(id.0)
        .bind(bound(numbers.start))
        .bind(bound(numbers.end.saturating_add(ENTRIES_PER_ROW as u64)))
        .fetch_all(self.pg())
        .await?;
        let mut found = Vec::new();
        for (last, at, entries) in rows {
            let (entries, at) = (read::<Vec<Entry>>(&entries)?, Time::from_micros(at));
            let numbered = (last.cast_unsigned() + 1 - entries.len() as u64..).zip(entries);
            let wanted = numbered.filter(|(seq, _)| numbers.contains(seq));
            found.extend(wanted.map(|(seq, entry)| Dated { seq, at, entry }));
        }
        Ok(found)
    }

    pub async fn parts(
        &mut self,
        id: InstanceId,
        numbers: &Range<u64>,
    ) -> Result<Vec<(u64, Value)>> {
        let rows: Vec<(i64, String)> = sqlx::query_as(
            "SELECT number, value FROM all_parts WHERE instance = $1 AND number >= $2 AND number < $3",
        )
        .bind(id.0)
        .bind(numbers.start.cast_signed())
        .bind(numbers.end.cast_signed())
        .fetch_all(self.pg())
        .await?;
        let part = |(number, value): &(i64, String)| Ok((number.cast_unsigned(), read(value)?));
        rows.iter().map(part).collect()
    }

    /// No new part may be among the dropped ones.
    pub(super) async fn write_parts(
        &mut self,
        new: &BTreeMap<(InstanceId, u64), Arc<Value>>,
        dropped: &[(InstanceId, Range<u64>)],
    ) -> Result {
        if new.is_empty() && dropped.is_empty() {
            return Ok(());
        }
        sqlx::query(
            "WITH dropped AS (
                 DELETE FROM parts WHERE ctid = ANY(ARRAY(
                     SELECT unnest(ARRAY(SELECT ctid FROM parts
                                         WHERE instance = old.id AND number >= low AND number < high))
                     FROM unnest($1::uuid[], $2::bigint[], $3::bigint[]) AS old (id, low, high)))
             )
             INSERT INTO parts (instance, number, value)
             SELECT * FROM unnest($4::uuid[], $5::bigint[], $6::text[])
             ON CONFLICT (instance, number) DO UPDATE SET value = excluded.value",
        )
        .bind(column(dropped, |(id, _)| id.0))
        .bind(column(dropped, |(_, numbers)| numbers.start.cast_signed()))
        .bind(column(dropped, |(_, numbers)| numbers.end.cast_signed()))
        .bind(column(new.keys(), |(id, _)| id.0))
        .bind(column(new.keys(), |(_, number)| number.cast_signed()))
        .bind(write_all(new.values())?)
        .execute(self.pg())
        .await?;
        Ok(())
    }
}
