//! `listings` and `terms`: finding instances.
//!
//! A search goes window by window in the order of ids. The index of terms gives a window's
//! candidates, and the filter's SQL sifts them. Each statement has one possible plan and a bounded
//! cost, whatever the planner's statistics say.

mod condition;
mod lead;
mod listing;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use sqlx::AssertSqlSafe;
use uuid::Uuid;

use condition::{Parameter, Side, Translator};
pub use lead::Lead;
pub use listing::{Listing, Mark};

use super::{Db, Document, Result, column};
use crate::engine::Instance;
use crate::model::filter::{Filter, Vocabulary};
use crate::model::{InstanceId, TemplateId};

/// The most index entries that one window reads, over all the terms of its lead.
const WINDOW_ENTRIES: usize = 50_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shelf {
    Live,
    Archive,
    Both,
}

impl Shelf {
    /// What the names of its tables begin with.
    fn prefix(self) -> &'static str {
        match self {
            Self::Live => "",
            Self::Archive => "archived_",
            Self::Both => "all_",
        }
    }
}

/// The next candidates of a search, in order.
#[derive(Debug)]
pub struct Window {
    pub ids: Vec<InstanceId>,
    /// The last id that it accounts for, unless it reaches the end.
    pub until: Option<InstanceId>,
}

/// A filter in SQL.
pub struct Sieve {
    surely: String,
    possibly: String,
    parameters: Vec<Parameter>,
}

pub struct Sifted {
    pub id: InstanceId,
    pub instance: Document<Instance>,
    /// Otherwise the evaluator must decide.
    pub fits_surely: bool,
}

impl Sieve {
    pub fn of(filter: Option<&Filter>, words: &Vocabulary) -> Self {
        let (mut sql, all) = (Translator::new(words, 2), Filter::And(Vec::new()));
        Self {
            surely: sql.condition(filter.unwrap_or(&all), Side::Surely),
            possibly: sql.condition(filter.unwrap_or(&all), Side::Possibly),
            parameters: sql.parameters,
        }
    }

    /// Leaves everything to the evaluator.
    pub fn open() -> Self {
        Self {
            surely: false.to_string(),
            possibly: true.to_string(),
            parameters: Vec::new(),
        }
    }
}

impl Db {
    /// Writes each instance's listing, given with the one that it had before.
    pub(super) async fn write_listings(
        &mut self,
        changes: &[(Option<Listing>, Listing)],
    ) -> Result {
        if changes.is_empty() {
            return Ok(());
        }
        let (mut gone, mut new, mut lists) = (Vec::new(), Vec::new(), Vec::new());
        for (before, after) in changes {
            let row = |term: &i64| (*term, after.instance().0);
            let (before, after) = (before.as_ref().map(Listing::terms), after.terms());
            let before = before.unwrap_or_default();
            gone.extend(before.difference(&after).map(row));
            new.extend(after.difference(&before).map(row));
            // Arrays cannot hold arrays of different lengths, so these travel as literals.
            lists.push(format!("{after:?}"));
        }
        sqlx::query(
            "WITH gone AS (
                 DELETE FROM terms WHERE ctid = ANY(ARRAY(
                     SELECT (SELECT ctid FROM terms WHERE term = old.t AND instance = old.id)
                     FROM unnest($1::bigint[], $2::uuid[]) AS old (t, id)))
             ), new AS (
                 INSERT INTO terms SELECT * FROM unnest($3::bigint[], $4::uuid[]) ON CONFLICT DO NOTHING
             )
             INSERT INTO listings (id, terms, facts)
             SELECT id, terms::bigint[], facts::jsonb
             FROM unnest($5::uuid[], $6::text[], $7::text[]) AS new (id, terms, facts)
             ON CONFLICT (id) DO UPDATE SET terms = excluded.terms, facts = excluded.facts",
        )
        .bind(column(&gone, |row| row.0))
        .bind(column(&gone, |row| row.1))
        .bind(column(&new, |row| row.0))
        .bind(column(&new, |row| row.1))
        .bind(column(changes, |(_, listing)| listing.instance().0))
        .bind(lists)
        .bind(column(changes, |(_, listing)| listing.document().to_string()))
        .execute(self.pg())
        .await?;
        Ok(())
    }

    /// Writes an instance's listing anew. Returns whether it was right.
    pub async fn mend_listing(&mut self, listing: Listing) -> Result<bool> {
        let was_right: bool = sqlx::query_scalar(
            "WITH stale AS (
                 DELETE FROM terms WHERE instance = $1 AND term <> ALL($2)
                 AND term = ANY((SELECT terms FROM listings WHERE id = $1)::bigint[])
             )
             SELECT EXISTS (SELECT FROM listings WHERE id = $1 AND terms = $2 AND facts = $3::jsonb)
                AND (SELECT count(*) FROM terms WHERE term = ANY($2) AND instance = $1) = cardinality($2)",
        )
        .bind(listing.instance().0)
        .bind(Vec::from_iter(listing.terms()))
        .bind(listing.document().to_string())
        .fetch_one(self.pg())
        .await?;
        self.write_listings(&[(None, listing)]).await?;
        Ok(was_right)
    }

    /// About `size` candidates after `after`, by the lead that gets furthest with so many.
    pub async fn window(
        &mut self,
        shelf: Shelf,
        leads: &[Lead],
        after: Option<InstanceId>,
        size: usize,
    ) -> Result<Window> {
        let mut best = None::<Window>;
        for lead in leads {
            let next = self.window_by(shelf, Some(lead), after, size).await?;
            let reach = |window: &Window| {
                let until = window.until.map_or(Uuid::max(), |id| id.0);
                (until, std::cmp::Reverse(window.ids.len()))
            };
            best = best
                .filter(|best| reach(best) >= reach(&next))
                .or(Some(next));
        }
        match best {
            Some(best) => Ok(best),
            None => self.window_by(shelf, None, after, size).await,
        }
    }

    async fn window_by(
        &mut self,
        shelf: Shelf,
        lead: Option<&Lead>,
        after: Option<InstanceId>,
        size: usize,
    ) -> Result<Window> {
        let prefix = shelf.prefix();
        let terms = lead.map_or(&[][..], |lead| &lead.terms);
        let size = size.min(WINDOW_ENTRIES / terms.len().max(1)).max(1);
        let sql = match lead {
            None => format!(
                "SELECT ARRAY(SELECT id FROM {prefix}listings WHERE id > $1 ORDER BY id LIMIT $2)"
            ),
            Some(_) => format!(
                "SELECT ARRAY(
                     SELECT id FROM unnest($3::bigint[]) AS wanted (t),
                     LATERAL (SELECT instance AS id FROM {prefix}terms WHERE term = t AND instance > $1
                              ORDER BY instance LIMIT $2) AS next
                     UNION
                     SELECT id FROM unnest($4::uuid[]) AS named (id) WHERE id > $1
                     ORDER BY id LIMIT $2)"
            ),
        };
        let ids: Vec<Uuid> = sqlx::query_scalar(AssertSqlSafe(sql))
            .bind(after.map_or(Uuid::nil(), |id| id.0))
            .bind(size as i64)
            .bind(terms)
            .bind(column(lead.iter().flat_map(|lead| &lead.ids), |id| id.0))
            .fetch_one(self.pg())
            .await?;
        let ids: Vec<_> = ids.into_iter().map(InstanceId).collect();
        let until = ids.last().copied().filter(|_| ids.len() == size);
        Ok(Window { ids, until })
    }

    /// The first `limit` of these instances that may fit, in the order of ids. None if that takes
    /// Postgres too long. Needs a transaction.
    pub async fn sift(
        &mut self,
        shelf: Shelf,
        sieve: &Sieve,
        ids: &[InstanceId],
        limit: usize,
    ) -> Result<Option<Vec<Sifted>>> {
        // A plan of its own reads each parameter as JSON once, and not for every row.
        let prepare = "SAVEPOINT sift;
             SET LOCAL plan_cache_mode = force_custom_plan;
             SET LOCAL statement_timeout = '1500ms'";
        sqlx::raw_sql(prepare).execute(self.pg()).await?;
        let (
            prefix,
            Sieve {
                surely, possibly, ..
            },
        ) = (shelf.prefix(), sieve);
        let sql = format!(
            "SELECT id, (SELECT state FROM {prefix}instances WHERE id = found.id), {surely}
             FROM (SELECT id, facts FROM {prefix}listings WHERE id = ANY($1) AND {possibly}
                   ORDER BY id LIMIT $2) AS found
             ORDER BY id"
        );
        let mut query = sqlx::query_as(AssertSqlSafe(sql))
            .persistent(false)
            .bind(column(ids, |id| id.0))
            .bind(limit as i64);
        for parameter in &sieve.parameters {
            query = match parameter {
                Parameter::Text(text) => query.bind(text),
                Parameter::Texts(texts) => query.bind(texts),
            };
        }
        let outcome = query.fetch_all(self.pg()).await;
        let restore = sqlx::raw_sql("ROLLBACK TO sift; RELEASE sift");
        restore.execute(self.pg()).await?;
        let rows: Vec<(Uuid, String, bool)> = match outcome {
            Err(sqlx::Error::Database(error)) if error.code().as_deref() == Some("57014") => {
                return Ok(None);
            }
            rows => rows?,
        };
        let sifted = rows.into_iter().map(|(id, state, fits_surely)| Sifted {
            id: InstanceId(id),
            instance: Document::new(state),
            fits_surely,
        });
        Ok(Some(sifted.collect()))
    }

    /// The next children of an instance, each with whether it has any of its own.
    pub async fn children(
        &mut self,
        of: InstanceId,
        after: Option<InstanceId>,
        limit: usize,
    ) -> Result<Vec<(InstanceId, bool)>> {
        let rows: Vec<(Uuid, bool)> = sqlx::query_as(
            "SELECT id, (SELECT true FROM all_instances WHERE parent = child.id LIMIT 1) IS NOT NULL
             FROM (SELECT id FROM all_instances WHERE parent = $1 AND id > $2 ORDER BY id LIMIT $3) AS child
             ORDER BY id",
        )
        .bind(of.0)
        .bind(after.map_or(Uuid::nil(), |id| id.0))
        .bind(limit as i64)
        .fetch_all(self.pg())
        .await?;
        Ok(rows
            .into_iter()
            .map(|(id, has_more)| (InstanceId(id), has_more))
            .collect())
    }

    /// How many instances each of these versions has.
    pub async fn count_instances(&mut self, shelf: Shelf, of: &[TemplateId]) -> Result<Vec<u64>> {
        let sql = format!(
            "SELECT (SELECT count(*) FROM {}terms WHERE term = t) FROM unnest($1::bigint[]) AS wanted (t)",
            shelf.prefix()
        );
        let terms = of.iter().flat_map(|id| Lead::of_version(id).terms);
        let counts: Vec<i64> = sqlx::query_scalar(AssertSqlSafe(sql))
            .bind(Vec::from_iter(terms))
            .fetch_all(self.pg())
            .await?;
        Ok(counts.into_iter().map(i64::cast_unsigned).collect())
    }

    /// How many instances of these versions of a name have not ended. It looks at their instances,
    /// or at all open ones if those are fewer.
    pub async fn count_open(&mut self, name: &str, of: &[TemplateId]) -> Result<HashMap<u32, u64>> {
        let rows: Vec<(i32, i64)> = sqlx::query_as(
            "WITH open AS (SELECT count(*) AS n FROM terms WHERE term = ANY($2)),
                  own AS (SELECT count(*) AS n
                          FROM (SELECT FROM terms WHERE term = ANY($3) LIMIT (TABLE open)) AS counted)
             SELECT version, count(*)
             FROM (SELECT (SELECT version FROM instances
                           WHERE id = instance AND template = $1 AND ended_at IS NULL)
                   FROM terms WHERE term = ANY(CASE WHEN (TABLE own) < (TABLE open) THEN $3 ELSE $2 END)
                   OFFSET 0) AS found
             WHERE version IS NOT NULL GROUP BY version",
        )
        .bind(name)
        .bind(Lead::open().terms)
        .bind(of.iter().map(Lead::of_version).collect::<Lead>().terms)
        .fetch_all(self.pg())
        .await?;
        let count = |(version, count): (i32, i64)| (version.cast_unsigned(), count.cast_unsigned());
        Ok(rows.into_iter().map(count).collect())
    }
}
