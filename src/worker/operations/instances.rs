//! Reading instances: one, a list, or a tree.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use crate::engine::Instance;
use crate::model::{AgentId, Filter, InstanceId, limits};
use crate::protocol::{
    GetInstance, GetTree, InstanceInfo, InstanceSummary, InstanceTree, ListInstances, Operation,
    Page, page_size, read_cursor,
};
use crate::worker::Done;
use crate::worker::call::{Call, internal};
use crate::worker::dispatch::Read;
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;

/// How long one page looks for instances that fit.
const SEARCH: Duration = Duration::from_secs(1);

async fn fits(
    txn: &mut Txn,
    instance: &Instance,
    agent: &AgentId,
    filter: Option<&Filter>,
) -> Done<bool> {
    let Some(filter) = filter else {
        return Ok(true);
    };
    let info = txn.view(instance, agent, |run| run.info(None)).await?;
    txn.facts.parts.clear();
    Ok(filter.matches(
        &serde_json::to_value(info).map_err(internal)?,
        &txn.org().vocabulary,
    ))
}

impl Read for GetInstance {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<InstanceInfo> {
        let instance = txn
            .instance(self.instance, &call.agent, Self::ACCESS)
            .await?;
        txn.view(&instance, &call.agent, |run| {
            run.info(self.locale.as_deref())
        })
        .await
    }
}

impl Read for ListInstances {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Page<InstanceSummary>> {
        let (limit, mut after) = (
            page_size(self.limit)?,
            read_cursor::<InstanceId>(self.cursor.as_deref())?,
        );
        if let Some(filter) = &self.filter {
            filter.check_paths(&InstanceInfo::FIELDS, &txn.org().vocabulary)?;
        }
        let (mut items, mut size, began) = (Vec::new(), PageSize::default(), Instant::now());
        'search: while began.elapsed() < SEARCH {
            let wanted = limit.max(100) + 1;
            let instances = txn.db.instances_after(after, wanted).await?;
            for instance in &instances {
                let plan = txn.plan(&instance.source).await?;
                if instance.is_readable_by(&plan, txn.org(), &call.agent)
                    && fits(txn, instance, &call.agent, self.filter.as_ref()).await?
                {
                    let summary = instance.summary(&plan, self.locale.as_deref());
                    if items.len() == limit || !size.takes(&summary) {
                        break 'search;
                    }
                    items.push(summary);
                }
                after = Some(instance.id);
            }
            if instances.len() < wanted {
                return Ok(Page { items, next: None });
            }
        }
        Ok(Page {
            items,
            next: after.map(|id| id.to_string()),
        })
    }
}

fn parent(instance: &Instance) -> Option<InstanceId> {
    instance.parent.as_ref().map(|parent| parent.instance)
}

impl GetTree {
    /// The instances that the filter fits, and those above them.
    async fn matching(
        &self,
        txn: &mut Txn,
        top: &Instance,
        call: &Call,
        filter: &Filter,
    ) -> Done<HashSet<InstanceId>> {
        filter.check_paths(&InstanceInfo::FIELDS, &txn.org().vocabulary)?;
        let (mut found, mut parents) = (HashSet::new(), HashMap::new());
        let (mut instances, mut after) = (vec![top.clone()], None);
        while !instances.is_empty() {
            for instance in &instances {
                parents.extend(parent(instance).map(|parent| (instance.id, parent)));
                if fits(txn, instance, &call.agent, Some(filter)).await? {
                    found.extend(std::iter::successors(Some(instance.id), |id| {
                        parents.get(id).copied()
                    }));
                }
            }
            instances = txn
                .db
                .descendants(top.id, after, limits::PAGE as usize)
                .await?;
            after = instances.last().map(|instance| instance.id);
        }
        Ok(found)
    }
}

impl Read for GetTree {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<InstanceTree> {
        let limit = page_size(self.limit.or(Some(limits::PAGE)))?;
        let top = txn
            .instance(self.instance, &call.agent, Self::ACCESS)
            .await?;
        let matching = match &self.filter {
            Some(filter) => Some(self.matching(txn, &top, call, filter).await?),
            None => None,
        };
        let mut page = txn
            .db
            .descendants(top.id, read_cursor(self.cursor.as_deref())?, limit + 1)
            .await?;
        let next = (page.len() > limit).then(|| page[limit - 1].id.to_string());
        page.truncate(limit);

        let node = |instance: &Instance| InstanceTree {
            instance: instance.id,
            template: instance.source.to_string(),
            status: instance.status,
            matches: matching
                .as_ref()
                .is_none_or(|found| found.contains(&instance.id)),
            node: instance
                .parent
                .as_ref()
                .map(|parent| parent.node.to_string()),
            iteration: instance.parent.as_ref().map(|parent| parent.iteration),
            index: instance.parent.as_ref().map(|parent| parent.index),
            children: Vec::new(),
            next: None,
        };
        // Children are younger than their parents, so the youngest has all of its own.
        let mut open: BTreeMap<_, _> = page
            .iter()
            .map(|each| (each.id, (parent(each), node(each))))
            .collect();
        let mut tree = InstanceTree { next, ..node(&top) };
        while let Some((_, (above, mut child))) = open.pop_last() {
            child.children.reverse();
            let Some(above) = above.filter(|above| *above != top.id) else {
                tree.children.push(child);
                continue;
            };
            if !open.contains_key(&above)
                && let Some(instance) = txn.db.instance(above).await?
            {
                open.insert(above, (parent(&instance), node(&instance)));
            }
            open.entry(above)
                .and_modify(|(_, above)| above.children.push(child));
        }
        tree.children.reverse();
        Ok(tree)
    }
}
