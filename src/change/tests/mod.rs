#[cfg(feature = "cli")]
mod instances;
mod operations;
mod properties;
mod replay;
mod subprocess;

use serde_json::{Value, json};

use crate::change::{Change, apply};
use crate::model::{Node, Refusal, Template, parse};

fn task(id: &str) -> Value {
    json!({ "id": id, "type": "task" })
}

fn template(mut fields: Value) -> Template {
    fields["name"] = "p".into();
    parse::from_value(&fields).unwrap()
}

/// `a par(left: l1 l2 | right: r) pick(yes: y | no:) again(i) guard(s | oops: h) z`
fn sample() -> Template {
    template(json!({
        "data": { "flag": { "type": "boolean", "input": true } },
        "flow": [
            task("a"),
            { "id": "par", "type": "parallel", "branches": [
                { "id": "left", "flow": [task("l1"), task("l2")] },
                { "id": "right", "flow": [task("r")] },
            ] },
            { "id": "pick", "type": "choice", "branches": [
                { "id": "yes", "when": "flag", "flow": [task("y")] },
                { "id": "no" },
            ] },
            { "id": "again", "type": "loop", "until": "flag", "flow": [task("i")] },
            { "id": "guard", "type": "scope", "flow": [task("s")], "catch": [
                { "id": "oops", "error": "*", "flow": [task("h")] },
            ] },
            task("z"),
        ],
        "sync": [{ "from": "l1", "to": "r" }],
    }))
}

fn changes(list: &Value) -> Vec<Change> {
    parse::from_value(list).unwrap()
}

fn changed(template: &Template, list: Value) -> Result<Template, Refusal> {
    apply(template, &parse::from_value::<Vec<Change>>(&list)?)
}

fn outline(flow: &[Node]) -> String {
    let one = |node: &Node| {
        let inner = node.flows().into_iter().enumerate().map(|(number, flow)| {
            let holder = node.flow_id(number).map(|id| format!("{id}: "));
            let text = holder.unwrap_or_default() + &outline(flow);
            text.trim_end().to_owned()
        });
        match node.is_block() {
            true => format!("{}({})", node.id, inner.collect::<Vec<_>>().join(" | ")),
            false => node.id.to_string(),
        }
    };
    flow.iter().map(one).collect::<Vec<_>>().join(" ")
}

fn edges(template: &Template) -> Vec<String> {
    let edges = template.sync.iter();
    edges
        .map(|edge| format!("{}>{}", edge.from, edge.to))
        .collect()
}
