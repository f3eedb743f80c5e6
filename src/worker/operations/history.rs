//! An instance's past: its history, and the versions of its data.

use crate::engine::Entry;
use crate::model::{Code, excerpt, suggestion};
use crate::protocol::{
    DataVersion, GetData, GetHistory, HistoryEntry, Omitted, Operation, Page, page_size,
    read_cursor,
};
use crate::store::Dated;
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::Read;
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;

/// The most history entries that one page of versions looks at.
const SCAN: u64 = 5_000;

impl Read for GetHistory {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Page<HistoryEntry>> {
        let (limit, after) = (
            page_size(self.limit)?,
            read_cursor::<u64>(self.cursor.as_deref())?,
        );
        let instance = txn
            .instance(self.instance, &call.agent, Self::ACCESS)
            .await?;
        let first = after.unwrap_or(0).min(instance.seq) + 1;
        let entries = txn
            .db
            .history(instance.id, first..first + limit as u64 + 1)
            .await?;
        Ok(PageSize::page(
            entries
                .into_iter()
                .map(|dated| (dated.seq, dated.entry.shown(dated.seq, dated.at))),
            limit,
        ))
    }
}

/// A history entry, and how many of its writes have been passed.
#[derive(Default)]
struct Mark(u64, usize);

impl std::str::FromStr for Mark {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (seq, passed) = text.split_once('.').unwrap_or_default();
        Ok(Self(seq.parse()?, passed.parse()?))
    }
}

impl Read for GetData {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Page<DataVersion>> {
        let (limit, from) = (
            page_size(self.limit)?,
            read_cursor::<Mark>(self.cursor.as_deref())?.unwrap_or_default(),
        );
        let instance = txn
            .instance(self.instance, &call.agent, Self::ACCESS)
            .await?;
        let plan = txn.plan(&instance.source).await?;
        let (data, sees_all) = (
            &plan.template.data,
            instance.is_supervised_by(&plan, txn.org(), &call.agent),
        );
        // A change may have removed the element.
        if let Some(name) = self
            .element
            .as_ref()
            .filter(|name| !data.contains_key(*name) && !instance.source.is_modified())
        {
            let hint = suggestion(name, data.keys().map(String::as_str));
            return Err(Code::NotFound
                .because(format!(
                    "the instance has no element `{}`{hint}",
                    excerpt(name)
                ))
                .into());
        }
        let is_wanted = |name: &String| {
            self.element.as_ref().is_none_or(|wanted| wanted == name)
                && (sees_all || data.get(name).is_some_and(|element| element.public))
        };

        let (mut items, mut size, end) =
            (Vec::new(), PageSize::default(), from.0.saturating_add(SCAN));
        for Dated { seq, at, entry } in txn.db.history(instance.id, from.0..end).await? {
            let writes =
                entry
                    .wrote
                    .iter()
                    .enumerate()
                    .skip(if seq == from.0 { from.1 } else { 0 });
            for (passed, (element, stored)) in writes.filter(|(_, (element, _))| is_wanted(element))
            {
                let value = match stored {
                    Some(stored) => {
                        txn.view(&instance, &call.agent, |run| run.load(stored))
                            .await?
                    }
                    None => serde_json::Value::Null,
                };
                let version = DataVersion {
                    element: element.clone(),
                    value,
                    node: entry.node.as_ref().map(ToString::to_string),
                    iteration: entry.iteration,
                    agent: entry.agent.as_ref().map(ToString::to_string),
                    at,
                    external: entry.kind == Entry::EXTERNAL,
                    omitted: Omitted::new(),
                };
                if items.len() == limit || !size.takes(&version) {
                    return Ok(Page {
                        items,
                        next: Some(format!("{seq}.{passed}")),
                    });
                }
                items.push(version);
            }
        }
        Ok(Page {
            items,
            next: (end <= instance.seq).then(|| format!("{end}.0")),
        })
    }
}
