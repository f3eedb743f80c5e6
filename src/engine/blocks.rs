//! `parallel`, `choice`, `race`, `loop` and `scope`.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::data::{At, Writes};
use super::state::{NodeRun, Open, Writer};
use super::world::code;
use super::{Outcome, Run, Stop};
use crate::model::{Expr, Ix, Kind, limits};
use crate::protocol::NodeState;

/// What one command's loops may write, since each step can copy a large value.
const BYTES_IN_A_ROW: usize = 32 * 1024 * 1024;

impl Run<'_> {
    pub(super) fn enter_block(&mut self, block: Ix) -> Outcome {
        let plan = self.plan.clone();
        let (node, at) = (&plan[block].node, At::Start(block));
        let mut taken = Vec::new();
        for (flow, branch) in node.branches().iter().enumerate() {
            if branch
                .when
                .as_ref()
                .map_or(Ok(true), |when| self.holds(when, at))?
            {
                taken.push(flow);
                if matches!(node.kind, Kind::Choice { .. }) {
                    break;
                }
            }
        }
        if let Kind::Scope { catch, .. } = &node.kind {
            let mut keys = BTreeMap::new();
            for catch in catch {
                keys.extend(
                    self.key_of(catch.key.as_ref(), at)?
                        .map(|key| (catch.id.clone(), key)),
                );
            }
            self.node_mut(block).open = Some(Box::new(Open::Guard {
                since: self.now,
                keys,
            }));
        }
        self.mark_started(block);
        match (&node.kind, &taken[..]) {
            (Kind::Choice { .. }, &[flow]) => self.choose(block, flow),
            _ => {
                for (flow, branch) in node.branches().iter().enumerate() {
                    if taken.binary_search(&flow).is_err() {
                        self.node_mut(block).left_out.push(branch.id.clone());
                        self.call_off(plan.in_flow(block, flow), NodeState::Skipped);
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes one branch or catch, and skips the others.
    fn choose(&mut self, block: Ix, chosen: usize) {
        let id = self.plan[block].node.flow_id(chosen).cloned();
        if let Some(entry) = self.effects.entries.last_mut() {
            entry.details.get_or_insert_default()["branch"] = json!(id);
        }
        self.node_mut(block).chosen = id;
        for flow in (0..self.plan[block].flows.len()).filter(|flow| *flow != chosen) {
            self.call_off(self.plan.in_flow(block, flow), NodeState::Skipped);
        }
    }

    /// The node has just happened. If it leads a branch of an open race, that branch wins.
    pub(super) fn win_race(&mut self, node: Ix) {
        if let Some((block, flow)) = self.plan[node].parent
            && matches!(self.plan[block].node.kind, Kind::Race { .. })
            && self.node(block).chosen.is_none()
        {
            self.choose(block, flow);
        }
    }

    pub(super) fn run_block(&mut self, block: Ix) -> Outcome {
        let plan = self.plan.clone();
        let flows = &plan[block].flows;
        let is_over = match &plan[block].node.kind {
            Kind::Loop { until, while_, .. } => {
                self.run_loop(block, until.as_ref(), while_.as_ref())?
            }
            Kind::Scope { .. } if self.node(block).chosen.is_none() => self.run_flow(&flows[0])?,
            _ => {
                self.write_catch_values(block)?;
                let mut all = true;
                for flow in flows {
                    all &= self.run_flow(flow)?;
                }
                all
            }
        };
        if is_over && self.is_running() {
            // What is left is the catches that never fired, or the body of a loop that never ran.
            self.call_off(plan[block].inside.clone(), NodeState::Skipped);
            self.complete(block, Writes::new());
        }
        Ok(())
    }

    /// Whether the loop has been left.
    fn run_loop(
        &mut self,
        block: Ix,
        until: Option<&Expr>,
        while_: Option<&Expr>,
    ) -> Outcome<bool> {
        let plan = self.plan.clone();
        loop {
            let has_run = self.node(block).passes > 0;
            if has_run && !self.run_flow(&plan[block].flows[0])? {
                return Ok(false);
            }
            let again = match (until, while_) {
                (_, Some(condition)) => self.holds(condition, At::End(block))?,
                (Some(condition), _) if has_run => !self.holds(condition, At::End(block))?,
                _ => !has_run,
            };
            if !again {
                return Ok(true);
            }
            // An empty pass has no node to count.
            self.steps += u32::from(plan[block].inside.is_empty());
            if self.steps > limits::STEPS || self.bytes_written > BYTES_IN_A_ROW {
                return Err(Stop::failed(
                    code::STEP_LIMIT,
                    format!(
                        "expected at most {} steps and 32 MiB of writes in a row with no waiting, but the loop goes on; mend its condition, or retry it to let it run further",
                        limits::STEPS
                    ),
                ));
            }
            self.begin_pass(block);
        }
    }

    fn begin_pass(&mut self, block: Ix) {
        self.carry_over(block);
        self.node_mut(block).passes += 1;
        for run in &mut self.instance.nodes[self.plan[block].inside.clone()] {
            let performer = run
                .agent
                .take()
                .filter(|_| run.state == NodeState::Completed);
            *run = NodeRun {
                iteration: run.iteration,
                earlier: performer.or(run.earlier.take()),
                ..NodeRun::default()
            };
        }
    }

    /// Hands each failure, oldest first, to the innermost scope that catches it.
    pub(super) fn catch_failures(&mut self) {
        let mut failed: Vec<_> = (0..self.instance.nodes.len())
            .filter(|&node| self.node(node).state == NodeState::Failed)
            .collect();
        failed.sort_by_key(|&node| self.node(node).ended);
        for node in failed {
            let run = self.node(node);
            // A scope inside an endless loop must not keep it going.
            let Some(error) = run
                .error
                .as_ref()
                .filter(|error| run.state == NodeState::Failed && error.code != code::STEP_LIMIT)
            else {
                continue;
            };
            let mut around = self.plan.ancestors(node).filter(|(_, flow)| *flow == 0);
            let catcher = around.find_map(|(scope, _)| {
                let catches = self.plan[scope].node.catches();
                let named = |code: &str| {
                    catches
                        .iter()
                        .position(|catch| catch.error.as_deref() == Some(code))
                };
                Some((scope, named(&error.code).or_else(|| named("*"))?))
            });
            drop(around);
            if let Some((scope, catch)) = catcher {
                let cause =
                    json!({ "code": error.code, "message": error.message, "node": self.id(node) });
                self.fire_catch(scope, catch, Some(cause));
            }
        }
    }

    /// `cause` is the error, or the event's payload.
    pub(super) fn fire_catch(&mut self, scope: Ix, catch: usize, cause: Option<Value>) {
        self.call_off(self.plan.in_flow(scope, 0), NodeState::Cancelled);
        self.record("node.caught", Some(scope));
        self.choose(scope, catch + 1);
        let cause = cause.map(|cause| self.keep(cause));
        self.node_mut(scope).open = Some(Box::new(Open::Caught { cause }));
    }

    fn write_catch_values(&mut self, scope: Ix) -> Outcome {
        let plan = self.plan.clone();
        let run = self.node(scope);
        let Some(Open::Caught { cause }) = run.open.as_deref() else {
            return Ok(());
        };
        let fired = plan[scope]
            .node
            .catches()
            .iter()
            .find(|catch| run.chosen.as_ref() == Some(&catch.id));
        if let Some(catch) = fired.filter(|catch| !catch.values.is_empty()) {
            let cause = cause.as_ref().map(|cause| self.load(cause)).transpose()?;
            let writes = self.assign(
                &catch.values,
                At::End(scope),
                catch.bound_name().zip(cause.as_ref()),
            )?;
            self.record("node.wrote", Some(scope));
            for (element, value) in writes {
                self.write(Some(Writer::Block(scope)), &element, value);
            }
        }
        self.drop_open(scope);
        Ok(())
    }
}
