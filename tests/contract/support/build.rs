//! Templates in few words: `task("a").with(json!({ "writes": ["x"] }))`.

use serde_json::{Value, json};

pub trait With {
    /// The same object, with these fields added or replaced.
    fn with(self, fields: Value) -> Value;
}

impl With for Value {
    fn with(mut self, fields: Value) -> Value {
        for (name, value) in fields.as_object().expect("fields") {
            self[name] = value.clone();
        }
        self
    }
}

/// A template named `p`. Each entry of `data` is a name, a type and flags: `"n integer input"`,
/// `"ns list:integer output optional"`.
pub fn template(data: &[&str], flow: impl IntoIterator<Item = Value>) -> Value {
    let mut elements = json!({});
    for line in data {
        let words: Vec<_> = line.split_whitespace().collect();
        elements[words[0]] = match words[1].split_once(':') {
            Some((list, of)) => json!({ "type": list, "of": of }),
            None => json!({ "type": words[1] }),
        };
        for flag in &words[2..] {
            elements[words[0]][flag] = json!(true);
        }
    }
    json!({ "name": "p", "data": elements, "flow": Value::from_iter(flow) })
}

pub fn node(id: &str, kind: &str) -> Value {
    json!({ "id": id, "type": kind })
}

/// A task for the role `clerk`.
pub fn task(id: &str) -> Value {
    node(id, "task").with(json!({ "assign": { "role": "clerk" } }))
}

/// A job of the kind `work`.
pub fn job(id: &str) -> Value {
    node(id, "job").with(json!({ "kind": "work" }))
}

pub fn set(id: &str, values: Value) -> Value {
    node(id, "set").with(json!({ "values": values }))
}

pub fn wait(id: &str, event: &str, key: &str, values: Value) -> Value {
    node(id, "wait").with(json!({ "event": event, "key": key, "values": values }))
}

pub fn timer(id: &str, duration: &str) -> Value {
    node(id, "timer").with(json!({ "duration": duration }))
}

/// `callee` is a reference or a whole template.
pub fn call(id: &str, callee: impl Into<Value>) -> Value {
    node(id, "call").with(json!({ "template": callee.into() }))
}

pub fn scope(id: &str, flow: Vec<Value>, catches: Value) -> Value {
    node(id, "scope").with(json!({ "flow": flow, "catch": catches }))
}

/// A `parallel` or `race`, with the branches `<id>_0`, `<id>_1` and so on.
pub fn block(id: &str, kind: &str, flows: impl IntoIterator<Item = Vec<Value>>) -> Value {
    let branch = |(n, flow)| json!({ "id": format!("{id}_{n}"), "flow": flow });
    let branches: Value = flows.into_iter().enumerate().map(branch).collect();
    node(id, kind).with(json!({ "branches": branches }))
}

pub fn choice(id: &str, when: &str, then: Vec<Value>, otherwise: Vec<Value>) -> Value {
    let mut choice = block(id, "choice", [then, otherwise]);
    choice["branches"][0]["when"] = json!(when);
    choice
}

pub fn repeat(id: &str, until: &str, flow: Vec<Value>) -> Value {
    node(id, "loop").with(json!({ "until": until, "flow": flow }))
}

/// The arguments that name an activity.
pub fn activity(instance: &str, node: &str) -> Value {
    json!({ "instance": instance, "node": node })
}

/// The arguments that name a context's session.
pub fn session(context: &Value) -> Value {
    json!({ "session": context["session"] })
}

/// The rule for a clerk who has not done `first`.
pub fn four_eyes(first: &str) -> Value {
    json!({ "all": [{ "role": "clerk" }, { "not": { "performer_of": first } }] })
}

/// The time this many milliseconds from now.
pub fn in_millis(millis: i64) -> Value {
    json!(jiff::Timestamp::now() + jiff::SignedDuration::from_millis(millis))
}
