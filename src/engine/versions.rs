//! Which version of an element a node reads, and what a loop keeps of its earlier passes.

use super::state::{Data, NodeRun, Version, Writer};
use super::{Run, Stored};
use crate::model::{Ix, Plan};
use crate::protocol::NodeState;

/// Where in the flow a read happens.
#[derive(Clone, Copy)]
pub enum At {
    /// Before a node. Once it has started, what a change writes later does not count.
    Start(Ix),
    /// Before a node, as if it started now.
    Entry(Ix),
    /// After what lies inside a block: a loop's condition, or a catch's values.
    End(Ix),
    /// Outside the flow.
    Latest,
}

/// An instance's nodes and data on a plan: as they are, or as they would be.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub plan: &'a Plan,
    pub nodes: &'a [NodeRun],
    pub data: &'a Data,
}

impl<'a> View<'a> {
    /// The version that is read there, of those written up to history number `until`.
    pub fn version(self, element: &str, at: At, until: u64) -> Option<&'a Version> {
        let mut versions = self.data.get(element)?.iter();
        let (node, before, until) = match at {
            At::Start(node) if self.nodes[node].started > 0 => {
                let until = until.min(self.nodes[node].started);
                (node, self.plan.before(node), until)
            }
            At::Start(node) | At::Entry(node) => (node, self.plan.before(node), until),
            At::End(node) => (node, self.plan.before_end(node), until),
            At::Latest => return versions.next_back(),
        };
        versions.rfind(|version| {
            version.seq <= until
                && match version.by {
                    Writer::Start | Writer::Change => true,
                    Writer::Node(writer) => before.contains(writer),
                    Writer::Block(block) => {
                        block == node
                            || before.contains(block)
                            || self.plan[block].inside.contains(&node)
                    }
                }
        })
    }

    pub fn value_until(self, element: &str, at: At, until: u64) -> Option<&'a Stored> {
        self.version(element, at, until)?.value.as_ref()
    }

    pub fn value(self, element: &str, at: At) -> Option<&'a Stored> {
        self.value_until(element, at, u64::MAX)
    }

    /// The loops that are in a pass, and may begin another.
    pub fn open_loops(self) -> impl Iterator<Item = Ix> {
        (0..self.nodes.len()).filter(move |&node| {
            let run = &self.nodes[node];
            run.passes > 0 && run.decided == 0 && !run.is_over()
        })
    }

    /// The nodes and data if that loop began its next pass now.
    pub fn next_pass(self, repeating: Ix) -> (Vec<NodeRun>, Data) {
        let (mut nodes, mut data) = (self.nodes.to_vec(), self.data.clone());
        begin_pass(self.plan, &mut nodes, &mut data, repeating);
        (nodes, data)
    }
}

/// Sets the loop's nodes back, and keeps of all that it has written the latest of each element.
pub fn begin_pass(plan: &Plan, nodes: &mut [NodeRun], data: &mut Data, repeating: Ix) {
    let inside = &plan[repeating].inside;
    let is_own = |version: &Version| match version.by {
        Writer::Node(writer) => inside.contains(&writer),
        Writer::Block(block) => block == repeating || inside.contains(&block),
        Writer::Start | Writer::Change => false,
    };
    for versions in data.values_mut() {
        if let Some(last) = versions.iter().rposition(is_own) {
            versions[last].by = Writer::Block(repeating);
            versions
                .extract_if(..last, |version| is_own(version))
                .for_each(drop);
        }
    }
    nodes[repeating].passes += 1;
    for run in &mut nodes[inside.clone()] {
        let performer = run.agent.take();
        let performer = performer.filter(|_| run.state == NodeState::Completed);
        *run = NodeRun {
            iteration: run.iteration,
            earlier: performer.or(run.earlier.take()),
            ..NodeRun::default()
        };
    }
}

impl Run<'_> {
    pub(super) fn view(&self) -> View<'_> {
        View {
            plan: &self.plan,
            nodes: &self.instance.nodes,
            data: &self.instance.data,
        }
    }
}
