//! Finding things in a template's tree, and naming what an operation creates.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

use super::cannot;
use crate::model::{Branch, Id, Kind, Node, Refusal, Template, suggestion};

/// The way to a flow: for each block around it, the block's position and the flow's number.
pub type Way = Vec<(usize, usize)>;

/// Where a node is.
#[derive(Clone, Debug, PartialEq)]
pub struct Spot {
    pub way: Way,
    pub index: usize,
}

impl Spot {
    /// The way to one of the node's own flows.
    pub fn inner(&self, flow: usize) -> Way {
        [&self.way[..], &[(self.index, flow)]].concat()
    }

    /// The position, in the flow at `way`, of the node or of the block around it.
    pub fn position_in(&self, way: &[(usize, usize)]) -> Option<usize> {
        let below = self.way.strip_prefix(way)?;
        Some(below.first().map_or(self.index, |&(index, _)| index))
    }

    /// Whether `other` is this node or lies inside it.
    pub fn holds(&self, other: &Self) -> bool {
        other.position_in(&self.way) == Some(self.index)
    }

    /// Compares as the nodes are written.
    pub fn rank(&self) -> Way {
        self.inner(0)
    }
}

/// Calls `visit` on every node of the flow, at any depth, but not in embedded templates.
pub fn walk<'a>(flow: &'a [Node], visit: &mut impl FnMut(&'a Node, &Way, usize)) {
    fn descend<'a>(flow: &'a [Node], way: &mut Way, visit: &mut impl FnMut(&'a Node, &Way, usize)) {
        for (index, node) in flow.iter().enumerate() {
            visit(node, way, index);
            for (number, inner) in node.flows().into_iter().enumerate() {
                way.push((index, number));
                descend(inner, way, visit);
                way.pop();
            }
        }
    }
    descend(flow, &mut Way::new(), visit);
}

pub fn nodes(flow: &[Node]) -> Vec<&Node> {
    let mut all = Vec::new();
    walk(flow, &mut |node, _, _| all.push(node));
    all
}

/// A node's id, and those of its branches or catches with the numbers of their flows.
fn own_ids(node: &Node) -> impl Iterator<Item = (&Id, Option<usize>)> {
    let branches = node.branches().iter().map(|branch| &branch.id).zip(0..);
    let catches = node.catches().iter().map(|catch| &catch.id).zip(1..);
    let inner = branches.chain(catches).map(|(id, flow)| (id, Some(flow)));
    std::iter::once((&node.id, None)).chain(inner)
}

/// The ids of all nodes, branches and catches, as they are written.
pub fn ids(flow: &[Node]) -> impl Iterator<Item = &Id> {
    nodes(flow).into_iter().flat_map(own_ids).map(|(id, _)| id)
}

/// The node with this id, or the block that has it for a branch or catch and the flow's number.
pub fn find(template: &Template, id: &Id) -> Result<(Spot, Option<usize>), Refusal> {
    let mut found = Vec::new();
    walk(&template.flow, &mut |node, way, index| {
        for (_, flow) in own_ids(node).filter(|(own, _)| *own == id) {
            let way = way.clone();
            found.push((Spot { way, index }, flow));
        }
    });
    match found.pop() {
        Some(one) if found.is_empty() => Ok(one),
        Some(_) => Err(cannot(format!(
            "the id `{id}` is used twice; give each node, branch and catch its own"
        ))),
        None => Err(cannot(format!(
            "there is no node or branch `{id}`{}",
            suggestion(id, ids(&template.flow).map(|id| &**id))
        ))),
    }
}

pub fn find_node(template: &Template, id: &Id) -> Result<Spot, Refusal> {
    match find(template, id)? {
        (spot, None) => Ok(spot),
        (spot, Some(_)) => Err(cannot(format!(
            "expected a node, but `{id}` is a branch or catch of `{}`",
            node(template, &spot).id
        ))),
    }
}

pub fn flow<'a>(template: &'a Template, way: &[(usize, usize)]) -> &'a [Node] {
    way.iter().fold(&template.flow, |flow, &(index, number)| {
        flow[index].flows()[number]
    })
}

pub fn flow_mut<'a>(template: &'a mut Template, way: &[(usize, usize)]) -> &'a mut Vec<Node> {
    way.iter()
        .fold(&mut template.flow, |flow, &(index, number)| {
            flow[index].flows_mut().swap_remove(number)
        })
}

pub fn node<'a>(template: &'a Template, spot: &Spot) -> &'a Node {
    &flow(template, &spot.way)[spot.index]
}

pub fn node_mut<'a>(template: &'a mut Template, spot: &Spot) -> &'a mut Node {
    &mut flow_mut(template, &spot.way)[spot.index]
}

pub fn branches_mut(node: &mut Node) -> Option<&mut Vec<Branch>> {
    match &mut node.kind {
        Kind::Parallel { branches } | Kind::Choice { branches } | Kind::Race { branches } => {
            Some(branches)
        }
        _ => None,
    }
}

pub fn new_node(id: Id, kind: Kind) -> Node {
    Node {
        id,
        kind,
        title: None,
        description: None,
        reads: Vec::new(),
        writes: Vec::new(),
        attributes: None,
    }
}

pub fn new_branch(id: Id, flow: Vec<Node>) -> Branch {
    Branch {
        id,
        when: None,
        title: None,
        attributes: None,
        flow,
    }
}

/// Derives ids from those that an operation names, so that another version gives the same ones.
/// Stored changes refer to them, so the derivation must never change.
pub struct Namer(HashSet<Id>);

impl Namer {
    pub fn new<'a>(template: &'a Template, also_taken: impl IntoIterator<Item = &'a Id>) -> Self {
        Self(ids(&template.flow).chain(also_taken).cloned().collect())
    }

    /// `stem-word`, numbered if that is taken, and cut short with a digest if it is too long.
    pub fn derive(&mut self, stem: &str, word: &str) -> Result<Id, Refusal> {
        let (mut text, mut number) = (format!("{stem}-{word}"), 1);
        loop {
            if text.len() > 64 {
                let digest = Sha256::digest(&text);
                let short = u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]]);
                text = format!("{}-{short:08x}", &text[..55]);
            }
            let id: Id = text.parse().map_err(cannot)?;
            if self.0.insert(id.clone()) {
                return Ok(id);
            }
            number += 1;
            text = format!("{stem}-{word}-{number}");
        }
    }
}
