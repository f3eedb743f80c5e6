//! Ids, branches, and where sync edges may lie.

use std::collections::HashSet;

use super::Checker;
use super::findings::At;
use crate::model::{Id, Ix, Kind};

/// A well-placed sync edge.
#[derive(Clone, Copy)]
pub struct Edge {
    /// Its position in `sync`.
    pub number: usize,
    pub from: Ix,
    pub to: Ix,
}

impl Checker<'_> {
    pub fn ids(&self) {
        let mut seen = HashSet::new();
        for (node, slot) in self.plan.slots.iter().enumerate() {
            let inner = (0..slot.flows.len())
                .filter_map(|flow| Some((slot.node.flow_id(flow)?, Some(flow))));
            for (id, flow) in [(&slot.node.id, None)].into_iter().chain(inner) {
                if !seen.insert(id) {
                    let holder = flow.and_then(|flow| self.holder(node, flow));
                    self.error(
                        "duplicate_id",
                        At::node(node).field(&holder.unwrap_or_default()),
                        format!(
                            "the id `{id}` is used twice; give each node, branch and catch its own"
                        ),
                    );
                }
            }
        }
    }

    pub fn branches(&self, node: Ix) {
        let (slot, id) = (&self.plan[node], self.id(node));
        let branches = slot.node.branches();
        let (code, mend) = match slot.node.kind {
            Kind::Choice { .. } => ("no_default_branch", "add one with no `when`"),
            Kind::Race { .. } => (
                "bad_race_branch",
                "add one that begins with a task, wait or timer",
            ),
            _ => return,
        };
        if branches.is_empty() {
            self.error(
                code,
                At::node(node),
                format!("`{id}` has no branches; {mend}"),
            );
        }
        for (number, branch) in branches.iter().enumerate() {
            let name = &branch.id;
            let fault = |message| {
                self.error(
                    code,
                    At::node(node).field(&format!("branches[{number}]")),
                    message,
                );
            };
            if matches!(slot.node.kind, Kind::Choice { .. }) {
                match (branch.when.is_some(), number + 1 == branches.len()) {
                    (true, true) => fault(format!(
                        "`{id}` has no branch to take when no condition holds; add a last branch with no `when` (its flow may be empty)"
                    )),
                    (false, false) => fault(format!(
                        "the branch `{name}` has no `when`, but is not the last of `{id}`; give it one, or move it to the end"
                    )),
                    _ => {}
                }
                continue;
            }
            if branch.when.is_some() {
                fault(format!(
                    "the branch `{name}` has a `when`, but a race is decided by what happens first; remove it"
                ));
            }
            let first = slot.flows[number]
                .first()
                .map(|&first| &self.plan[first].node.kind);
            if !matches!(
                first,
                Some(Kind::Task(_) | Kind::Wait(_) | Kind::Timer { .. })
            ) {
                fault(format!(
                    "the branch `{name}` has no way to win the race `{id}`; begin it with a task, wait or timer"
                ));
            }
        }
    }

    /// The node with this id, or else a finding.
    pub fn node_named(&self, id: &Id, at: At) -> Option<Ix> {
        let found = self.plan.find(id);
        if found.is_none() {
            let hint = self.hint(id, self.plan.slots.iter().map(|slot| &*slot.node.id));
            self.error(
                "unknown_node",
                at,
                format!("there is no node `{id}`; name a node of this template{hint}"),
            );
        }
        found
    }

    /// Reports the edges that are misplaced, and returns the others.
    pub fn sync_edges(&self) -> Vec<Edge> {
        let mut edges = Vec::new();
        for (number, edge) in self.plan.template.sync.iter().enumerate() {
            let path = format!("sync[{number}]");
            let ends = [&edge.from, &edge.to].map(|id| self.node_named(id, At::top(&path)));
            let [Some(from), Some(to)] = ends else {
                continue;
            };
            match self.misplaced(from, to) {
                None => edges.push(Edge { number, from, to }),
                Some(why) => self.error(
                    "sync_misplaced",
                    At::top(&path),
                    format!("the sync edge from `{}` to `{}` {why}", edge.from, edge.to),
                ),
            }
        }
        edges
    }

    fn misplaced(&self, from: Ix, to: Ix) -> Option<String> {
        let plan = self.plan;
        let common = plan
            .ancestors(from)
            .find(|&(block, _)| plan[block].inside.contains(&to));
        let parallel = common.filter(|&(block, flow)| {
            matches!(plan[block].node.kind, Kind::Parallel { .. })
                && !plan.in_flow(block, flow).contains(&to)
        });
        let Some((parallel, _)) = parallel else {
            return Some("does not join two branches of one `parallel`; remove it, or move the nodes into such branches".to_owned());
        };
        let crossed = [from, to]
            .into_iter()
            .flat_map(|end| {
                plan.ancestors(end)
                    .take_while(|&(block, _)| block != parallel)
            })
            .filter(|&(block, _)| {
                matches!(
                    plan[block].node.kind,
                    Kind::Loop { .. } | Kind::Scope { .. }
                )
            })
            .last();
        if let Some((block, _)) = crossed {
            let (kind, id) = (plan[block].node.type_name(), self.id(block));
            return Some(format!(
                "crosses the boundary of the {kind} `{id}`; attach it to `{id}` itself"
            ));
        }
        let (block, flow) = plan[to].parent?;
        (matches!(plan[block].node.kind, Kind::Race { .. }) && plan[block].flows[flow][0] == to)
            .then(|| {
                format!(
                    "ends at the first node of a race branch; let it end at the race `{}`",
                    self.id(block)
                )
            })
    }
}
