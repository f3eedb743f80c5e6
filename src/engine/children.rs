//! What a `call` does with the letters from its children.

use std::sync::Arc;

use serde_json::Value;

use super::effects::Child;
use super::world::code;
use super::{Letter, Outcome, Run, Stop};
use crate::model::{Call, Failure, Ix, Kind, Type, Values, json_size, limits};
use crate::protocol::{NodeState, Status};

impl Run<'_> {
    pub(super) fn tell_children(&mut self, node: Ix, letter: &Letter) {
        if let Some(calling) = self.instance.nodes[node].calling() {
            self.effects.mail.extend(
                calling
                    .running
                    .iter()
                    .map(|index| (calling.child(index), letter.clone())),
            );
        }
    }

    /// The node that waits for this child, unless it has been cancelled since.
    fn caller_of(&self, child: &Child) -> Option<Ix> {
        self.plan.find(&child.node).filter(|&node| {
            self.node(node)
                .calling()
                .is_some_and(|calling| calling.round == child.round)
        })
    }

    pub(super) fn child_paused(&mut self, child: &Child, paused: bool) -> Outcome {
        if let Some(node) = self.caller_of(child) {
            let calling = self.calling_mut(node)?;
            calling.paused.remove(child.index);
            if paused {
                calling.paused.insert(child.index);
            }
            self.mirror_children(node);
        }
        Ok(())
    }

    /// A call is `suspended` while the instance is, or while one of its children is.
    pub(super) fn mirror_children(&mut self, node: Ix) {
        let run = self.node(node);
        let is_open = matches!(run.state, NodeState::Running | NodeState::Suspended);
        let Some(calling) = run.calling().filter(|_| is_open) else {
            return;
        };
        let (state, entry) =
            if self.instance.status == Status::Suspended || !calling.paused.is_empty() {
                (NodeState::Suspended, "node.suspended")
            } else {
                (NodeState::Running, "node.resumed")
            };
        if run.state != state {
            self.node_mut(node).state = state;
            self.record(entry, Some(node));
        }
    }

    pub(super) fn child_ended(
        &mut self,
        child: &Child,
        result: &Result<Values, Failure>,
    ) -> Outcome {
        self.instance.open_children = self.instance.open_children.saturating_sub(1);
        let Some(node) = self.caller_of(child) else {
            return Ok(());
        };
        let kept = match result {
            Ok(outputs) => self.keep_results(node, child.index, outputs),
            Err(error) => Err(Stop::Failed(error.clone())),
        };
        let calling = self.calling_mut(node)?;
        calling.running.remove(child.index);
        calling.paused.remove(child.index);
        match kept {
            Err(Stop::Failed(error)) => {
                calling.aborted.insert(child.index);
                calling.error.get_or_insert(error);
            }
            other => other?,
        }
        self.mirror_children(node);
        // Running work may complete whatever the instance's status.
        let concluded = self.conclude_call(node);
        self.fail_on(node, concluded)
    }

    fn keep_results(&mut self, node: Ix, index: u32, outputs: &Values) -> Outcome {
        let plan = self.plan.clone();
        let own = &plan[node].node;
        let collects = matches!(
            &own.kind,
            Kind::Call(Call {
                for_each: Some(_),
                ..
            })
        );
        let mut bytes = self.calling_mut(node)?.bytes.clone();
        bytes.resize(own.writes.len(), 0);
        let mut results = Vec::new();
        for (write, bytes) in own.writes.iter().zip(&mut bytes) {
            let value = match (
                outputs.get(write.name()).cloned().unwrap_or_default(),
                self.kind_of(&write.data),
            ) {
                (value, Type::List(of)) if collects => of.fit(value),
                (Value::Null, _) if write.optional => Ok(Value::Null),
                (value, kind) => kind.fit(value),
            };
            let value = value.map_err(|cause| {
                Stop::failed(
                    code::BAD_CALL,
                    format!(
                        "the output `{}` of child {index} does not fit: {cause}",
                        write.name()
                    ),
                )
            })?;
            *bytes += json_size(&value) + 1;
            if collects && *bytes >= limits::COLLECTED_BYTES {
                return Err(Stop::failed(
                    code::TOO_LARGE,
                    format!(
                        "expected at most 16 MiB in the collected list `{}`, but it is larger; return files instead",
                        write.data
                    ),
                ));
            }
            results.push(value);
        }
        let calling = self.calling_mut(node)?;
        calling.bytes = bytes;
        let number = calling.results + u64::from(index);
        if !results.is_empty() {
            self.effects.parts.insert(number, Arc::new(results.into()));
        }
        Ok(())
    }
}
