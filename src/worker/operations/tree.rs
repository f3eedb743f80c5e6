//! `instance.tree`: an instance and those below it, depth first, a page at a time.

use std::collections::{HashMap, HashSet, VecDeque};

use super::search::Search;
use crate::engine::Instance;
use crate::model::{InstanceId, limits};
use crate::protocol::{GetTree, InstanceTree, Operation, bad_cursor, page_size, read_cursor};
use crate::store::{Db, Shelf};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::Read;
use crate::worker::txn::Txn;

const AT_ONCE: usize = limits::PAGE as usize;

/// The children of one instance that are still to come.
struct Level {
    parent: InstanceId,
    read: VecDeque<(InstanceId, bool)>,
    after: Option<InstanceId>,
    is_all: bool,
}

/// Its cost follows the instances that it gives, not the size of the tree.
struct Walk {
    levels: Vec<Level>,
    parents: HashMap<InstanceId, InstanceId>,
}

impl Level {
    fn new(parent: InstanceId, after: Option<InstanceId>) -> Self {
        Self {
            parent,
            read: VecDeque::new(),
            after,
            is_all: false,
        }
    }
}

impl Walk {
    /// Goes on after the last of `path`, which leads down from the top.
    fn after(path: &[Instance]) -> Self {
        let below = |depth: usize| path.get(depth + 1).map(|next| next.id);
        Self {
            levels: (path.iter().zip(0..))
                .map(|(one, depth)| Level::new(one.id, below(depth)))
                .collect(),
            parents: path
                .windows(2)
                .map(|pair| (pair[1].id, pair[0].id))
                .collect(),
        }
    }

    async fn take(&mut self, db: &mut Db, count: usize) -> Done<Vec<InstanceId>> {
        let mut ids = Vec::new();
        while let Some(level) = self.levels.last_mut().filter(|_| ids.len() < count) {
            if level.read.is_empty() && !level.is_all {
                level.read = db
                    .children(level.parent, level.after, AT_ONCE)
                    .await?
                    .into();
                level.is_all = level.read.len() < AT_ONCE;
            }
            let Some((id, has_children)) = level.read.pop_front() else {
                self.levels.pop();
                continue;
            };
            level.after = Some(id);
            self.parents.insert(id, level.parent);
            self.levels
                .extend(has_children.then(|| Level::new(id, None)));
            ids.push(id);
        }
        Ok(ids)
    }

    /// Adds those of `ids` that fit to `marked`, with all above them. Returns where the search stopped.
    async fn mark(
        &self,
        txn: &mut Txn,
        search: &mut Search<'_>,
        ids: &[InstanceId],
        marked: &mut HashSet<InstanceId>,
    ) -> Done<Option<InstanceId>> {
        let found = search.among(txn, ids, ids.len() + 1).await?;
        for (instance, _) in found.instances {
            marked.extend(std::iter::successors(Some(instance.id), |id| {
                self.parents.get(id).copied()
            }));
        }
        Ok(found.stopped_at)
    }
}

impl GetTree {
    /// From the top down to the instance that the cursor names.
    async fn path(&self, txn: &mut Txn, call: &Call) -> Done<Vec<Instance>> {
        let top = txn
            .instance(self.instance, &call.agent, Self::ACCESS)
            .await?;
        let (mut path, mut id) = (
            Vec::new(),
            read_cursor(self.cursor.as_deref())?.unwrap_or(top.id),
        );
        while id != top.id {
            let instance = txn.db.instance(id).await?.ok_or_else(bad_cursor)?;
            id = instance.parent.as_ref().ok_or_else(bad_cursor)?.instance;
            path.push(instance);
        }
        path.push(top);
        path.reverse();
        Ok(path)
    }

    /// The instances in or below which the filter fits. If time runs out, that is known for this
    /// page alone, which may have to end early.
    async fn matching(
        &self,
        txn: &mut Txn,
        call: &Call,
        (path, walk): (&[Instance], &Walk),
        page: &mut Vec<InstanceId>,
    ) -> Done<HashSet<InstanceId>> {
        let mut search = Search::new(txn, Shelf::Both, self.filter.as_ref(), &call.agent)?;
        let mut marked = HashSet::new();
        walk.mark(txn, &mut search, &[self.instance], &mut marked)
            .await?;
        let stopped_at = walk.mark(txn, &mut search, page, &mut marked).await?;
        if let Some(open) = page
            .iter()
            .position(|id| stopped_at.is_some_and(|last| *id > last))
        {
            page.truncate(open + 1);
            walk.mark(txn, &mut search, &page[open..], &mut marked)
                .await?;
        }
        let is_whole = self.cursor.is_none() && walk.levels.is_empty();
        let mut all = Walk::after(&path[..1]);
        while !is_whole && !all.levels.is_empty() && !search.is_out_of_time() {
            let ids = all.take(&mut txn.db, AT_ONCE).await?;
            all.mark(txn, &mut search, &ids, &mut marked).await?;
        }
        Ok(marked)
    }
}

impl Read for GetTree {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<InstanceTree> {
        let limit = page_size(self.limit.or(Some(limits::PAGE)))?;
        let path = self.path(txn, call).await?;
        let mut walk = Walk::after(&path);
        let mut page = walk.take(&mut txn.db, limit + 1).await?;
        let taken = page.len();
        page.truncate(limit);
        let marked = match self.filter {
            Some(_) => Some(self.matching(txn, call, (&path, &walk), &mut page).await?),
            None => None,
        };

        let node = |instance: &Instance| InstanceTree {
            instance: instance.id,
            template: instance.source.to_string(),
            status: instance.status,
            matches: marked.as_ref().is_none_or(|all| all.contains(&instance.id)),
            node: instance
                .parent
                .as_ref()
                .map(|parent| parent.node.to_string()),
            iteration: instance.parent.as_ref().map(|parent| parent.iteration),
            index: instance.parent.as_ref().map(|parent| parent.index),
            children: Vec::new(),
            next: None,
        };
        let instances = txn.db.instances(&page).await?;
        let mut nodes: HashMap<_, _> = path
            .iter()
            .chain(&instances)
            .map(|one| (one.id, node(one)))
            .collect();
        // Backwards, each has all its children before it joins its parent.
        for id in path[1..].iter().map(|one| &one.id).chain(&page).rev() {
            let child = nodes
                .remove(id)
                .filter(|child| !child.children.is_empty() || page.contains(id));
            if let Some((mut child, parent)) =
                child.zip(walk.parents.get(id).and_then(|id| nodes.get_mut(id)))
            {
                child.children.reverse();
                parent.children.push(child);
            }
        }
        let mut tree = nodes
            .remove(&self.instance)
            .ok_or_else(|| self.instance.not_found())?;
        tree.children.reverse();
        tree.next = page
            .last()
            .filter(|_| page.len() < taken)
            .map(ToString::to_string);
        Ok(tree)
    }
}
