//! Outside handlers. Each call of one is a hidden instance with a single job, which gives it all
//! that jobs have: sessions, leases, retries and republishing. The instance goes when it has ended.

use serde_json::{Value, json};

use crate::engine::{Birth, Instance, Source, Stored};
use crate::model::event::Handler;
use crate::model::{InstanceId, Refusal, Template, TemplateId, Type, parse};
use crate::protocol::{Mode, Status};
use crate::store::{Chain, digest};
use crate::worker::batch::Input;

pub struct Handled {
    pub instance: InstanceId,
    /// Whether it has consumed the event, or why it failed.
    pub outcome: Result<bool, String>,
}

/// Stored chains find their templates by this name, so it never changes.
fn name(handler: &Handler) -> String {
    let terms = json!([handler.id, handler.kind, handler.retry, handler.timeout]).to_string();
    format!("handler-{}", digest(&[terms.as_bytes()]).simple())
}

pub fn template(handler: &Handler) -> Result<Template, Refusal> {
    let mut job = json!({
        "id": handler.id,
        "type": "job",
        "kind": handler.kind,
        "retry": handler.retry,
        "timeout": handler.timeout,
        "reads": [{ "data": "event", "optional": true }, "consumed"],
        "writes": [{ "data": "answer", "as": "consumed", "optional": true }],
    });
    job.as_object_mut()
        .into_iter()
        .for_each(|fields| fields.retain(|_, value| !value.is_null()));
    let other = |word: &str| {
        if *handler.id == *word {
            format!("{word}_")
        } else {
            word.to_owned()
        }
    };
    let catch = json!({ "id": other("failed"), "error": "*", "values": { "failure": "error.code" }, "flow": [] });
    parse::from_value(&json!({
        "name": name(handler),
        "data": {
            "chain": { "type": "string", "input": true },
            "name": { "type": "string", "input": true, "public": true },
            "key": { "type": "string", "input": true, "public": true, "optional": true },
            "event": { "type": "json", "input": true, "optional": true },
            // Being given a value that names a blob is what lets the service read it.
            "files": { "type": "list", "of": "file", "input": true, "public": true },
            "consumed": { "type": "boolean", "input": true },
            "answer": { "type": "boolean" },
            "failure": { "type": "string" },
        },
        "flow": [{ "id": other("handling"), "type": "scope", "flow": [job], "catch": [catch] }],
    }))
}

pub fn birth(chain: &Chain, handler: &Handler) -> Result<Birth, Refusal> {
    let event = &chain.event;
    let attachments = event.payload["attachments"]
        .as_array()
        .into_iter()
        .flatten();
    let files = attachments
        .chain(event.payload.get("file"))
        .filter_map(|file| Type::File.fit(file.clone()).ok());
    let inputs = json!({ "chain": chain.id, "name": event.name, "key": event.key, "event": event.payload, "files": files.collect::<Value>(), "consumed": chain.consumed });
    Ok(Birth {
        source: Source::of(
            TemplateId {
                name: parse::from_value(&name(handler).into())?,
                version: 0,
            },
            &[],
        ),
        initiator: chain.by.clone(),
        inputs: parse::from_value(&inputs)?,
        key: None,
        mode: Mode::Production,
        parent: None,
        trace: event.trace.clone(),
    })
}

/// No deployed template has version 0.
pub fn is_handler(instance: &Instance) -> bool {
    instance.source.template.version == 0
}

/// What a handler's instance that has ended tells its chain.
pub fn ended(instance: &Instance) -> Option<Input> {
    let value = |element| match instance.latest(element)? {
        Stored::Inline(value) => Some(value),
        Stored::Part(_) => None,
    };
    let text = |element| value(element).and_then(Value::as_str);
    let outcome = if instance.status != Status::Finished {
        Err("it was aborted".to_owned())
    } else if instance.latest("failure").is_some() {
        Err(format!(
            "its job ended with the error `{}`",
            text("failure").unwrap_or_default()
        ))
    } else {
        Ok(value("answer") != Some(&Value::Bool(false)))
    };
    let handled = Handled {
        instance: instance.id,
        outcome,
    };
    Some(Input::Resumed(
        text("name")?.parse().ok()?,
        text("chain")?.parse().ok()?,
        Some(handled),
    ))
}
