//! Finding instances by a filter: `instance.list`, and what `instance.tree` shares with it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::engine::Instance;
use crate::model::{AgentId, Filter, InstanceId, Plan};
use crate::protocol::{InstanceInfo, InstanceSummary, ListInstances, Page, page_size, read_cursor};
use crate::store::{Lead, Shelf, Sieve};
use crate::worker::Done;
use crate::worker::call::{Call, internal};
use crate::worker::dispatch::Read;
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;

/// How long one request looks for things that fit.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// The most candidates in one window.
const WINDOW: usize = 8_192;
/// The fewest rows that are fetched at a time, since the evaluator may pass over most of them.
const ROWS: usize = 250;

pub struct Search<'a> {
    shelf: Shelf,
    filter: Option<&'a Filter>,
    sieve: Sieve,
    agent: &'a AgentId,
    locale: Option<&'a str>,
    began: Instant,
}

#[derive(Default)]
pub struct Found {
    pub instances: Vec<(Instance, Arc<Plan>)>,
    /// The last id that was looked at, if some may be left.
    pub stopped_at: Option<InstanceId>,
}

impl<'a> Search<'a> {
    pub fn new(
        txn: &Txn,
        shelf: Shelf,
        filter: Option<&'a Filter>,
        agent: &'a AgentId,
    ) -> Done<Self> {
        let words = &txn.org().vocabulary;
        filter.map_or(Ok(()), |filter| {
            filter.check_paths(&InstanceInfo::FIELDS, words)
        })?;
        let sieve = Sieve::of(filter, words);
        Ok(Self {
            shelf,
            filter,
            sieve,
            agent,
            locale: None,
            began: Instant::now(),
        })
    }

    pub fn is_out_of_time(&self) -> bool {
        self.began.elapsed() > PATIENCE
    }

    fn leads(&self, txn: &Txn) -> Vec<Lead> {
        let versions = |name: &str| {
            let all = txn.catalog().templates.get(name).into_iter().flatten();
            all.map(|(_, version)| version.id.clone()).collect()
        };
        let plain = self
            .filter
            .map(|filter| filter.expanded(&txn.org().vocabulary));
        let mut leads = plain.map_or_else(Vec::new, |plain| Lead::all_of(&plain, &versions));
        leads.extend(Lead::readable_by(self.agent).filter(|_| !txn.org().is_admin(self.agent)));
        leads
    }

    async fn evaluate(&self, txn: &mut Txn, instance: &Instance) -> Done<bool> {
        let Some(filter) = self.filter else {
            return Ok(true);
        };
        let info = txn
            .view(instance, self.agent, |run| run.info(self.locale))
            .await?;
        txn.facts.parts.clear();
        let info = serde_json::to_value(info).map_err(internal)?;
        Ok(filter.matches(&info, &txn.org().vocabulary))
    }

    /// Up to `limit` of these instances that fit and that the caller may read, in the order of
    /// ids. However late it is, it gets past the first.
    pub async fn among(&mut self, txn: &mut Txn, ids: &[InstanceId], limit: usize) -> Done<Found> {
        let (mut found, most) = (Found::default(), limit.max(ROWS));
        let rows = match txn.db.sift(self.shelf, &self.sieve, ids, most).await? {
            Some(rows) => rows,
            // Unlike a statement, the evaluator can stop after any instance and keep what it has.
            None => {
                self.sieve = Sieve::open();
                let rows = txn.db.sift(self.shelf, &self.sieve, ids, most).await?;
                rows.ok_or_else(|| crate::worker::call::unavailable("the database is busy"))?
            }
        };
        for (count, row) in (1..).zip(&rows) {
            match row.instance.read() {
                Ok(instance) => {
                    let plan = txn.plan(&instance.source).await?;
                    if instance.is_readable_by(&plan, txn.org(), self.agent)
                        && (row.fits_surely || self.evaluate(txn, &instance).await?)
                    {
                        found.instances.push((instance, plan));
                    }
                }
                // One damaged instance must not end every search that meets it.
                Err(error) => tracing::error!("instance {}: {error}", row.id),
            }
            let is_enough = found.instances.len() == limit || self.is_out_of_time();
            if count == most || (is_enough && count < rows.len()) {
                found.stopped_at = Some(row.id);
                break;
            }
        }
        Ok(found)
    }
}

impl Read for ListInstances {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Page<InstanceSummary>> {
        let (limit, mut after) = (page_size(self.limit)?, read_cursor(self.cursor.as_deref())?);
        let shelf = if self.archived == Some(true) {
            Shelf::Archive
        } else {
            Shelf::Live
        };
        let mut search = Search::new(txn, shelf, self.filter.as_ref(), &call.agent)?;
        search.locale = self.locale.as_deref();
        // One more than the page tells whether there is another.
        let (leads, mut rows, mut size) = (search.leads(txn), Vec::new(), limit + 1);
        loop {
            let window = txn.db.window(shelf, &leads, after, size).await?;
            let found = search
                .among(txn, &window.ids, limit + 1 - rows.len())
                .await?;
            let summaries = found
                .instances
                .iter()
                .map(|(one, plan)| (one.id, one.summary(plan, search.locale)));
            rows.extend(summaries);
            after = found.stopped_at.or(window.until);
            if after.is_none() || rows.len() > limit || search.is_out_of_time() {
                break;
            }
            if found.stopped_at.is_none() {
                size = (size * 4).clamp(ROWS, WINDOW);
            }
        }
        let mut page = PageSize::page(rows, limit);
        page.next = page.next.or(after.map(|id| id.to_string()));
        Ok(page)
    }
}
