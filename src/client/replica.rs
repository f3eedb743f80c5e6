//! A client's copy of a worklist, and the rules by which updates keep it right.

use std::collections::HashMap;

use uuid::Uuid;

use crate::protocol::{ItemChange, Update, WorkItem};

/// What has happened to an item of a [`LiveWorklist`](super::LiveWorklist).
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[serde(tag = "type", content = "item", rename_all = "snake_case")]
#[non_exhaustive]
pub enum WorklistChange {
    Added(WorkItem),
    Changed(WorkItem),
    /// With the item as it was last.
    Removed(WorkItem),
}

/// What to do about a push.
#[derive(Debug, PartialEq)]
pub enum Step {
    Ignore,
    Apply,
    Ask,
}

#[derive(Default)]
pub struct Replica {
    pub epoch: Option<String>,
    pub revision: u64,
    items: HashMap<Uuid, WorkItem>,
}

impl Replica {
    pub fn judge(&self, push: &Update) -> Step {
        if self.epoch.as_ref() != Some(&push.epoch) {
            Step::Ask
        } else if push.to <= self.revision {
            Step::Ignore
        } else if push.from <= self.revision {
            Step::Apply
        } else {
            Step::Ask
        }
    }

    /// Applies an update that has all its pages, and returns what is different afterwards.
    pub fn apply(&mut self, update: Update) -> Vec<WorklistChange> {
        // An item that moves while the pages are read comes twice, and the later one counts.
        let (mut order, mut latest) = (Vec::new(), HashMap::new());
        for change in update.changes {
            let (id, item) = match change {
                ItemChange::Upsert { item } => (item.item, Some(*item)),
                ItemChange::Remove { item } => (item, None),
            };
            order.push(id);
            latest.insert(id, item);
        }
        let mut told = Vec::new();
        if update.from == 0 {
            let gone = self.items.extract_if(|id, _| !latest.contains_key(id));
            told.extend(gone.map(|(_, item)| WorklistChange::Removed(item)));
        }
        for (id, item) in order.into_iter().filter_map(|id| latest.remove_entry(&id)) {
            told.extend(match item {
                None => self.items.remove(&id).map(WorklistChange::Removed),
                Some(item) => match self.items.insert(id, item.clone()) {
                    None => Some(WorklistChange::Added(item)),
                    Some(before) => (before != item).then_some(WorklistChange::Changed(item)),
                },
            });
        }
        (self.epoch, self.revision) = (Some(update.epoch), update.to);
        told
    }

    /// In the engine's order: by priority, then by age.
    pub fn items(&self) -> Vec<WorkItem> {
        let mut items: Vec<_> = self.items.values().cloned().collect();
        items.sort_unstable_by_key(|item| (!item.priority, item.offered_at, item.item));
        items
    }
}
