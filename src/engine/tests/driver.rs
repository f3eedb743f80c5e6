//! Works at random on the instances of a template from `testing::generate`.

use fastrand::Rng;
use serde_json::{Value, json};

use super::Scenario;
use crate::model::{InstanceId, Kind, Node, Template};
use crate::protocol::{Mode, NodeState, Status};

/// Starts the template with random inputs. Letters wait for [`step`].
pub fn start(rng: &mut Rng, template: &Template) -> Scenario {
    let mut inputs = json!({});
    for (name, element) in &template.data {
        if element.input && (!element.optional || rng.bool()) {
            inputs[name] = value(rng, &element.type_name);
        }
    }
    let mut run = Scenario::new();
    run.hold_mail = true;
    run.launch(template.clone(), inputs, Mode::Production)
        .unwrap();
    run
}

/// Integers differ from each other, so that a value tells which version was read.
pub fn value(rng: &mut Rng, type_name: &str) -> Value {
    match type_name {
        "boolean" => rng.bool().into(),
        "list" => (0..rng.u8(..4)).map(|_| rng.u32(..)).collect(),
        "string" => "text".into(),
        _ => rng.u32(..).into(),
    }
}

enum Move {
    Letter(usize),
    Time,
    Event(InstanceId, String),
    Command(InstanceId, String),
}

fn commands(rng: &mut Rng, template: &Template, node: &Node, state: NodeState) -> Option<String> {
    let id = &node.id;
    Some(match (state, &node.kind) {
        (NodeState::Failed, _) => format!("activity.retry {id}"),
        (NodeState::Activated, Kind::Task(_)) if rng.u8(..5) == 0 => format!("activity.claim {id}"),
        (NodeState::Activated | NodeState::Claimed, Kind::Task(_)) => {
            format!("activity.start {id}")
        }
        (NodeState::Suspended, Kind::Task(_)) => format!("activity.resume {id}"),
        (NodeState::Running, Kind::Task(_) | Kind::Job(_)) => {
            let mut outputs = json!({});
            for write in &node.writes {
                if !write.optional || rng.bool() {
                    outputs[write.name()] = value(rng, &template.data[&write.data].type_name);
                }
            }
            let outputs = json!({ "outputs": outputs });
            match rng.u8(..12) {
                0 => format!(r#"activity.fail {id} {{"error": {{"code": "e"}}, "retry": false}}"#),
                1 => format!("activity.save {id} {outputs}"),
                _ => format!("activity.complete {id} {outputs}"),
            }
        }
        _ => return None,
    })
}

/// Does one of the things that can be done, unless the instance has ended.
pub fn step(rng: &mut Rng, run: &mut Scenario) -> bool {
    let own = run.instance();
    if own.ended_at.is_some() {
        return false;
    }
    let mut moves: Vec<_> = (0..run.world.mail.len()).map(Move::Letter).collect();
    for &id in run.world.rows.keys() {
        let instance = run.world.instance(id);
        let plan = run.world.plan_of(&instance.source);
        moves.extend(instance.due(&plan).map(|_| Move::Time));
        for wait in instance.derived(&plan).waits {
            moves.push(Move::Event(id, wait.holder.to_string()));
        }
        for (slot, node) in plan.slots.iter().zip(&instance.nodes) {
            if instance.status == Status::Running || node.state == NodeState::Running {
                let command = commands(rng, &plan.template, &slot.node, node.state);
                moves.extend(command.map(|command| Move::Command(id, command)));
            }
        }
    }
    assert!(
        !moves.is_empty() || own.status != Status::Running,
        "the instance is stuck"
    );
    let control = match own.status {
        Status::Running if rng.u8(..20) == 0 => Some(format!(
            r#"instance.suspend {{"propagate": {}}}"#,
            rng.bool()
        )),
        Status::Suspended | Status::SoftlySuspended if moves.is_empty() || rng.bool() => {
            Some("instance.resume".to_owned())
        }
        _ => None,
    };
    let control = control.map(|command| Move::Command(run.id, command));
    match control.or_else(|| rng.choice(moves)).unwrap() {
        Move::Letter(position) => {
            run.world.pass_letter(position);
            run.settle();
        }
        Move::Time => run.wait("PT1H"),
        Move::Event(id, holder) => run.inside(id, |run| run.deliver(&holder, json!({})).unwrap()),
        Move::Command(id, command) => drop(run.inside(id, |run| run.ok(&command))),
    }
    true
}
