//! `moves`, `move_slices` and `move_results`: migrations of instances to another version.
//!
//! A move's instances are cut into slices, a window at a time. A slice is deleted by the batch that
//! migrates its instances, so each has its turn once, whichever workers die.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::document::{read, write, write_all};
use super::search::Mark;
use super::{CLAIM_MICROS, Db, Result, column};
use crate::engine::Source;
use crate::model::{AgentId, Filter, InstanceId, Time};
use crate::protocol::{MigrationItem, Reason};

/// The instances, ended or not, that one cut looks at.
const WINDOW: i64 = 1_000;
const SLICE: i64 = 200;

/// What was asked for. A stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Move {
    /// Later than the ids of all the instances that it is about.
    pub id: Uuid,
    pub from: Source,
    pub to: Source,
    pub filter: Option<Filter>,
    pub dry_run: bool,
    pub withdraw_jobs: bool,
    pub at_next_pass: bool,
    pub by: AgentId,
    pub at: Time,
    pub total: u64,
}

pub struct Progress {
    pub done: bool,
    pub migrated: u64,
    pub refused: u64,
    pub waiting: u64,
    pub passed_over: u64,
}

pub struct Slice {
    pub number: i64,
    pub of: Move,
    pub instances: Vec<InstanceId>,
}

/// What became of a slice's instances.
pub struct Turns {
    pub of: Uuid,
    pub items: Vec<MigrationItem>,
    pub passed_over: usize,
}

impl Db {
    pub async fn add_move(&mut self, order: &Move) -> Result {
        sqlx::query("INSERT INTO moves (id, at, term, body) VALUES ($1, $2, $3, $4)")
            .bind(order.id)
            .bind(order.at.micros())
            .bind(Mark::Version(&order.from.template.to_string()).term())
            .bind(write(order)?)
            .execute(self.pg())
            .await?;
        Ok(())
    }

    /// Cuts the next slices of the move that has waited longest. False if there is none to cut.
    pub async fn cut_slices(&mut self) -> Result<bool> {
        let cut = sqlx::query(
            "WITH move AS MATERIALIZED (
                 SELECT id, term, after FROM moves WHERE cut_at IS NOT NULL
                 ORDER BY cut_at LIMIT 1 FOR NO KEY UPDATE
             ), seen AS MATERIALIZED (
                 SELECT instance FROM terms
                 WHERE term = (SELECT term FROM move)
                   AND instance > (SELECT after FROM move) AND instance < (SELECT id FROM move)
                 ORDER BY instance LIMIT $1
             ), sliced AS (
                 INSERT INTO move_slices (move, due, instances)
                 SELECT (SELECT id FROM move), 0, array_agg(instance ORDER BY instance)
                 FROM (SELECT instance, row_number() OVER (ORDER BY instance) - 1 AS position FROM seen
                       WHERE (SELECT ended_at IS NULL FROM instances WHERE id = instance)) AS open
                 GROUP BY position / $2
             )
             UPDATE moves
             SET after = coalesce((SELECT instance FROM seen ORDER BY instance DESC LIMIT 1), after),
                 cut_at = CASE WHEN (SELECT count(*) FROM seen) = $1 THEN clock() END
             WHERE id = (SELECT id FROM move)",
        );
        let cut = cut.bind(WINDOW).bind(SLICE).execute(self.pg()).await?;
        Ok(cut.rows_affected() > 0)
    }

    /// Takes on a slice. It comes up again unless a batch takes it soon.
    pub async fn claim_slice(&mut self) -> Result<Option<Slice>> {
        let row: Option<(i64, Vec<Uuid>, String)> = sqlx::query_as(
            "UPDATE move_slices SET due = clock() + $1
             WHERE number = (SELECT number FROM move_slices WHERE due <= (SELECT clock())
                             ORDER BY number LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED)
             RETURNING number, instances, (SELECT body FROM moves WHERE id = move)",
        )
        .bind(CLAIM_MICROS)
        .fetch_optional(self.pg())
        .await?;
        let slice = |(number, ids, body): (i64, Vec<Uuid>, String)| {
            Ok(Slice {
                number,
                of: read(&body)?,
                instances: ids.into_iter().map(InstanceId).collect(),
            })
        };
        row.map(slice).transpose()
    }

    /// False if another batch has taken it.
    pub async fn take_slice(&mut self, number: i64) -> Result<bool> {
        let take = sqlx::query("DELETE FROM move_slices WHERE number = $1").bind(number);
        Ok(take.execute(self.pg()).await?.rows_affected() > 0)
    }

    pub async fn add_slice(&mut self, of: Uuid, instances: &[InstanceId]) -> Result {
        sqlx::query("INSERT INTO move_slices (move, due, instances) VALUES ($1, 0, $2)")
            .bind(of)
            .bind(column(instances, |id| id.0))
            .execute(self.pg())
            .await?;
        Ok(())
    }

    pub(super) async fn write_turns(&mut self, all: &[Turns]) -> Result {
        for Turns {
            of,
            items,
            passed_over,
        } in all
        {
            sqlx::query(
                "WITH new AS (
                     INSERT INTO move_results (move, instance, migrated, waiting, reasons)
                     SELECT $1, * FROM unnest($2::uuid[], $3::boolean[], $4::boolean[], $5::text[])
                     RETURNING migrated, waiting
                 )
                 UPDATE moves
                 SET migrated = migrated + (SELECT count(*) FROM new WHERE migrated),
                     waiting = waiting + (SELECT count(*) FROM new WHERE waiting),
                     refused = refused + (SELECT count(*) FROM new WHERE NOT (migrated OR waiting)),
                     passed_over = passed_over + $6
                 WHERE id = $1",
            )
            .bind(of)
            .bind(column(items, |item| item.instance.0))
            .bind(column(items, |item| item.migrated))
            .bind(column(items, |item| item.waiting))
            .bind(write_all(items.iter().map(|item| &item.reasons))?)
            .bind(*passed_over as i64)
            .execute(self.pg())
            .await?;
        }
        Ok(())
    }

    /// Settles instances that were waiting. One with no reasons has migrated.
    pub(super) async fn write_deferrals(
        &mut self,
        all: &[(Uuid, InstanceId, Vec<Reason>)],
    ) -> Result {
        if all.is_empty() {
            return Ok(());
        }
        sqlx::query(
            "WITH settled AS (
                 INSERT INTO move_results (move, instance, migrated, reasons, waiting)
                 SELECT *, false FROM unnest($1::uuid[], $2::uuid[], $3::boolean[], $4::text[])
                 ON CONFLICT (move, instance) DO UPDATE
                 SET migrated = excluded.migrated, reasons = excluded.reasons, waiting = false
                 RETURNING move, migrated
             )
             UPDATE moves
             SET waiting = waiting - moved - stayed, migrated = migrated + moved, refused = refused + stayed
             FROM (SELECT move, count(*) FILTER (WHERE migrated) AS moved,
                          count(*) FILTER (WHERE NOT migrated) AS stayed
                   FROM settled GROUP BY move) AS sums
             WHERE id = sums.move",
        )
        .bind(column(all, |(of, ..)| *of))
        .bind(column(all, |(_, instance, _)| instance.0))
        .bind(column(all, |(.., reasons)| reasons.is_empty()))
        .bind(write_all(all.iter().map(|(.., reasons)| reasons))?)
        .execute(self.pg())
        .await?;
        Ok(())
    }

    pub async fn progress(&mut self, id: Uuid) -> Result<Option<(Move, Progress)>> {
        let row: Option<(String, bool, Vec<i64>)> = sqlx::query_as(
            "SELECT body, cut_at IS NULL AND NOT EXISTS (SELECT FROM move_slices WHERE move = $1),
                    ARRAY[migrated, refused, waiting, passed_over]
             FROM moves WHERE id = $1",
        )
        .bind(id)
        .fetch_optional(self.pg())
        .await?;
        let Some((body, done, counts)) = row else {
            return Ok(None);
        };
        let [migrated, refused, waiting, passed_over] =
            std::array::from_fn(|at| counts[at].cast_unsigned());
        Ok(Some((
            read(&body)?,
            Progress {
                done,
                migrated,
                refused,
                waiting,
                passed_over,
            },
        )))
    }

    pub async fn move_results(
        &mut self,
        id: Uuid,
        migrated: Option<bool>,
        after: Option<InstanceId>,
        limit: usize,
    ) -> Result<Vec<MigrationItem>> {
        let rows: Vec<(Uuid, bool, bool, String)> = sqlx::query_as(
            "SELECT instance, migrated, waiting, reasons FROM move_results
             WHERE move = $1 AND instance > $2 AND migrated = coalesce($3, migrated)
             ORDER BY instance LIMIT $4",
        )
        .bind(id)
        .bind(after.map_or(Uuid::nil(), |id| id.0))
        .bind(migrated)
        .bind(limit as i64)
        .fetch_all(self.pg())
        .await?;
        let item = |(instance, migrated, waiting, reasons): (Uuid, bool, bool, String)| {
            let (instance, reasons) = (InstanceId(instance), read(&reasons)?);
            Ok(MigrationItem {
                instance,
                migrated,
                waiting,
                reasons,
            })
        };
        rows.into_iter().map(item).collect()
    }
}
