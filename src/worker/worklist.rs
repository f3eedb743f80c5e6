//! One agent's view of the work items: the whole list, and what a revision changes in it.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Done;
use super::fit::PageSize;
use super::txn::Txn;
use crate::engine::Item;
use crate::model::{Admission, AgentId, Audience, Filter, Org, Title};
use crate::protocol::{ItemChange, Update, WorkItem};
use crate::store::{Place, digest};

/// The most items that one page looks at, if a filter passes them over.
const SCAN: usize = 5_000;

/// Audiences by their digests.
#[derive(Default)]
pub struct Audiences(Mutex<HashMap<Uuid, Arc<Audience>>>);

impl Audiences {
    fn lock(&self) -> MutexGuard<'_, HashMap<Uuid, Arc<Audience>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Txn {
    /// Every audience that has an item.
    pub async fn audiences(&mut self) -> Done<Vec<(Uuid, Arc<Audience>)>> {
        let (digests, worker) = (self.db.audiences().await?, self.worker.clone());
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for digest in digests {
            match worker.audiences.lock().get(&digest) {
                Some(audience) => found.push((digest, audience.clone())),
                None => missing.push(digest),
            }
        }
        if !missing.is_empty() {
            let samples = self
                .db
                .items(&missing, Place::FIRST, 1, missing.len())
                .await?;
            found.extend(
                samples
                    .into_iter()
                    .map(|(digest, item)| (digest, Arc::new(item.audience))),
            );
            let mut known = worker.audiences.lock();
            if known.len() > 2 * found.len() + 1_000 {
                known.clear();
            }
            known.extend(found.iter().cloned());
        }
        Ok(found)
    }
}

/// Where a long update goes on.
#[derive(Serialize, Deserialize)]
pub enum Cursor {
    Whole { to: u64, after: Place },
    Changes { from: u64, to: u64, after: Uuid },
}

impl std::fmt::Display for Cursor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        use base64::Engine;
        let json = serde_json::to_vec(self).map_err(|_| std::fmt::Error)?;
        f.write_str(&base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(json))
    }
}

impl std::str::FromStr for Cursor {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        use base64::Engine;
        let json = base64::engine::general_purpose::URL_SAFE_NO_PAD
            .decode(text)
            .map_err(drop)?;
        serde_json::from_slice(&json).map_err(drop)
    }
}

/// The latest change of each item.
pub type Changes = BTreeMap<Uuid, ItemChange>;

pub struct Viewer {
    agent: AgentId,
    filter: Option<Filter>,
    locale: Option<String>,
    org: Arc<Org>,
    /// Those in whose place the agent works.
    absent: Vec<AgentId>,
    pub epoch: String,
}

impl Viewer {
    pub fn new(txn: &Txn, agent: &AgentId, filter: Option<&Filter>, locale: Option<&str>) -> Self {
        let what = serde_json::to_vec(&(filter, locale)).unwrap_or_default();
        let epoch = digest(&[txn.facts.stamp.lifetime.as_bytes(), agent.as_bytes(), &what]);
        Self {
            agent: agent.clone(),
            filter: filter.cloned(),
            locale: locale.map(str::to_owned),
            org: txn.org().clone(),
            absent: txn
                .org()
                .stands_in_for(agent, txn.now())
                .into_iter()
                .cloned()
                .collect(),
            epoch: format!("{:016x}", epoch.as_u64_pair().0),
        }
    }

    fn admission(&self, audience: &Audience) -> Option<Admission> {
        let absent: Vec<_> = self.absent.iter().collect();
        audience.admits_in_place_of(&self.org, &self.agent, &absent)
    }

    /// The item as it is on this list, if it is.
    fn see(&self, item: &Item) -> Option<WorkItem> {
        let admission = self.admission(&item.audience)?;
        let mut view = item.view.clone();
        if let Admission::InPlaceOf(absent) = admission {
            view.substituting = Some(absent.to_string());
        }
        if let (Some(titles), Some(locale)) = (&view.titles, &self.locale) {
            view.title = Title::Localised(titles.clone())
                .text(Some(locale))
                .to_owned();
        }
        let fits = |filter: &Filter| {
            serde_json::to_value(&view)
                .is_ok_and(|object| filter.matches(&object, &self.org.vocabulary))
        };
        self.filter.as_ref().is_none_or(fits).then_some(view)
    }

    /// Adds what these changes mean for the list, and returns the highest priority among them.
    /// An item that came and went is still removed: a client may have read it in between.
    pub fn follow(
        &self,
        items: &[(Option<Item>, Option<Item>)],
        changes: &mut Changes,
    ) -> Option<i64> {
        let mut highest = None;
        for (before, after) in items {
            let see = |item: &Option<Item>| self.see(item.as_ref()?);
            let (before, after) = (see(before), see(after));
            highest = highest.max(before.iter().chain(&after).map(|item| item.priority).max());
            match (before, after) {
                (_, Some(item)) => changes.insert(
                    item.item,
                    ItemChange::Upsert {
                        item: Box::new(item),
                    },
                ),
                (Some(WorkItem { item, .. }), None) => {
                    changes.insert(item, ItemChange::Remove { item })
                }
                (None, None) => None,
            };
        }
        highest
    }

    pub fn update(
        &self,
        from: u64,
        to: u64,
        changes: Vec<ItemChange>,
        next: Option<Cursor>,
    ) -> Update {
        Update {
            epoch: self.epoch.clone(),
            from,
            to,
            changes,
            next: next.map(|cursor| cursor.to_string()),
        }
    }

    /// A page of the whole list. Its first page was read at revision `to`.
    pub async fn whole(
        &self,
        txn: &mut Txn,
        audiences: &[(Uuid, Arc<Audience>)],
        to: u64,
        mut after: Place,
        limit: usize,
    ) -> Done<Update> {
        let own = audiences
            .iter()
            .filter(|(_, audience)| self.admission(audience).is_some());
        let own: Vec<_> = own.map(|(digest, _)| *digest).collect();
        let (mut changes, mut size, mut scanned) = (Vec::new(), PageSize::default(), 0);
        let is_whole = 'page: loop {
            let wanted = if scanned == 0 { limit + 1 } else { 1_000 };
            let items = txn.db.items(&own, after, wanted, wanted).await?;
            for (_, item) in &items {
                if let Some(view) = self.see(item) {
                    if changes.len() == limit || !size.takes(&view) {
                        break 'page false;
                    }
                    changes.push(ItemChange::Upsert {
                        item: Box::new(view),
                    });
                }
                after = Place::of(item);
            }
            scanned += items.len();
            if items.len() < wanted || scanned >= SCAN {
                break items.len() < wanted;
            }
        };
        Ok(self.update(
            0,
            to,
            changes,
            (!is_whole).then_some(Cursor::Whole { to, after }),
        ))
    }
}
