//! Inserting or deleting a step of one instance, with the engine's verdict first.

use std::collections::HashSet;

use axum::extract::Request;
use maud::{Markup, html};
use serde_json::{Value, json};

use super::page::{self, Page};
use super::posted::Fields;
use super::trouble::{Answer, Trouble};
use super::visit::{Path, Visit};
use super::{diagram, instance};
use crate::client::{Code, Error};
use crate::model::{Id, InstanceId};
use crate::protocol::{ChangeInstance, Changed, GetDefinition, GraphNode};

const PLACES: [(&str, &str); 3] = [
    ("after", "After"),
    ("before", "Before"),
    ("parallel_to", "In parallel to"),
];

/// A field of a change that is an id, or a node with one.
fn id(field: &Value) -> Option<&str> {
    field.as_str().or(field["id"].as_str())
}

/// The nodes that these changes have made, moved or altered.
pub fn touched(changes: &[Value]) -> HashSet<&str> {
    let named = changes.iter().flat_map(|change| {
        let copies = change["ids"]
            .as_object()
            .into_iter()
            .flat_map(|ids| ids.values());
        let own = ["node", "with", "id"]
            .into_iter()
            .filter(|_| change["op"] != "copy");
        own.map(|name| &change[name]).chain(copies)
    });
    named.filter_map(id).collect()
}

pub fn describe(change: &Value) -> Markup {
    let subject = ["node", "id", "name"]
        .iter()
        .find_map(|name| id(&change[name]));
    let others = [
        "before",
        "after",
        "parallel_to",
        "into",
        "with",
        "from",
        "to",
    ];
    html! {
        (page::sentence(&page::words(change["op"].as_str().unwrap_or_default())).trim_end_matches('.'))
        @if let Some(subject) = subject { " " code { (subject) } }
        @for name in others { @if let Some(other) = id(&change[name]) { " " (page::words(name)) " " code { (other) } } }
    }
}

/// An id that reads like the title and is not taken.
fn new_id(title: &str, taken: &HashSet<&str>) -> String {
    let words = title
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty());
    let stem = format!("{:.40}", words.collect::<Vec<_>>().join("_").to_lowercase());
    let stem = if stem.is_empty() {
        "step".to_owned()
    } else {
        stem
    };
    let mut ids =
        std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}_{number}")));
    ids.find(|id| !taken.contains(&**id)).unwrap_or_default()
}

/// The change that the form asks for.
fn wanted(fields: &Fields, taken: &HashSet<&str>) -> Answer<Value> {
    let step: Id = fields.get("step").parse().map_err(Trouble::bad)?;
    if fields.get("op") == "delete" {
        return Ok(json!({ "op": "delete", "node": step }));
    }
    let title = fields
        .given("title")
        .ok_or_else(|| Trouble::bad("expected a title for the new task"))?;
    let mut node = json!({ "id": new_id(title, taken), "type": "task", "title": title });
    for name in ["reads", "writes"] {
        node[name] = fields.all(name).collect();
    }
    if let Some(rule) = page::rule(fields) {
        node["assign"] = rule;
    }
    let place = PLACES
        .iter()
        .find(|(place, _)| *place == fields.get("place"))
        .unwrap_or(&PLACES[0])
        .0;
    Ok(json!({ "op": "insert", "node": node, place: step }))
}

fn verdict(
    visit: &Visit,
    fields: &Fields,
    change: &Value,
    outcome: Result<Changed, Error>,
) -> Answer<Markup> {
    let refusal = match outcome {
        Ok(changed) => {
            return Ok(html! {
                form.notice.good.stack id="verdict" method="post" tabindex="-1" {
                    (page::csrf(visit))
                    @for (name, value) in fields.0.iter().filter(|(name, _)| !["csrf", "seq"].contains(&&**name)) {
                        input type="hidden" name=(name) value=(value);
                    }
                    input type="hidden" name="seq" value=(changed.seq);
                    p { strong { "This change is safe. " } (describe(change)) }
                    @for finding in &changed.report.findings { p { "Note: " (finding.message) } }
                    .buttons { button.primary { "Apply the change" } }
                }
            });
        }
        Err(Error::Refused(refusal))
            if !matches!(refusal.code, Code::Unavailable | Code::Unauthenticated) =>
        {
            refusal
        }
        Err(error) => return Err(error.into()),
    };
    let details = refusal.details.as_deref().unwrap_or(&Value::Null);
    let listed = ["reasons", "findings"]
        .iter()
        .filter_map(|name| details[name].as_array())
        .flatten();
    let errors = listed.filter(|one| one["severity"] != "warning");
    let mut reasons: Vec<_> = errors.filter_map(|one| one["message"].as_str()).collect();
    if refusal.code == Code::Conflict {
        reasons.push("the instance has moved on since the preview; preview the change again");
    } else if reasons.is_empty() {
        reasons.push(&refusal.message);
    }
    Ok(html! {
        .notice.bad.stack id="verdict" role="alert" tabindex="-1" {
            p { strong { "This change is not possible. " } (describe(change)) }
            @for reason in reasons { p { (page::sentence(reason)) } }
        }
    })
}

fn ticks(legend: &str, name: &str, elements: &[&String], fields: &Fields) -> Markup {
    html! {
        @if !elements.is_empty() {
            fieldset.field {
                legend { (legend) }
                .choices {
                    @for element in elements {
                        label { input type="checkbox" name=(name) value=(element) checked[fields.all(name).any(|one| one == *element)]; (element) }
                    }
                }
            }
        }
    }
}

/// The page, after doing what `fields` ask: a preview, or with a `seq` the change itself.
async fn page(visit: &Visit, instance: InstanceId, fields: &Fields) -> Answer {
    let own = visit.client.request(&GetDefinition { instance }).await?;
    let info = instance::read(visit, instance).await?;
    let graph = instance::graph(visit, &info).await?;
    let mut result = None;
    if fields.given("op").is_some() {
        let taken = graph.nodes.iter().map(|node| &*node.id);
        let taken = taken
            .chain(graph.edges.iter().filter_map(|edge| edge.branch.as_deref()))
            .collect();
        let (change, seq) = (
            wanted(fields, &taken)?,
            fields.get("seq").parse::<u64>().ok(),
        );
        let request = json!({ "instance": instance, "changes": [change], "dry_run": seq.is_none(), "if_seq": seq });
        let outcome = visit.client.send::<ChangeInstance>(request).await;
        if outcome.is_ok() && seq.is_some() {
            return Ok(page::go(&format!("/instances/{instance}"), "changed"));
        }
        result = Some(verdict(visit, fields, &change, outcome)?);
    }

    let name = |node: &GraphNode| match &node.title {
        Some(title) => format!("{title:.60} ({})", node.id),
        None => node.id.clone(),
    };
    let steps = || {
        graph
            .nodes
            .iter()
            .filter(|node| !node.id.contains(':'))
            .map(|node| (&node.id, name(node)))
    };
    let elements = own.definition["data"]
        .as_object()
        .into_iter()
        .flat_map(|data| data.keys());
    let (elements, none) = (elements.collect::<Vec<_>>(), Fields::default());
    let [insert, delete] = ["insert", "delete"].map(|op| {
        if fields.get("op") == op {
            fields
        } else {
            &none
        }
    });
    let content = html! {
        .heading {
            div {
                h1 { "Change " bdi { (info.summary.title) } }
                p.lead { "Only this instance changes, and only after the engine has shown that it can go on." }
            }
            a.button href={ "/instances/" (instance) } { "Back to the instance" }
        }
        .columns {
            .stack {
                @if let Some(verdict) = result { (verdict) }
                form.card.stack method="post" aria-label="Insert a task" {
                    (page::csrf(visit))
                    h2 { "Insert a task" }
                    label.field { span { "Title" } input name="title" value=(insert.get("title")) required; }
                    .pair { (page::select("Place", "place", insert, PLACES)) (page::select("Step", "step", insert, steps())) }
                    (page::whom("Assigned to", insert, false))
                    (ticks("It shows", "reads", &elements, insert))
                    (ticks("It asks for", "writes", &elements, insert))
                    .buttons { button name="op" value="insert" { "Preview" } }
                }
                form.card.stack method="post" aria-label="Delete a step" {
                    (page::csrf(visit))
                    h2 { "Delete a step" }
                    (page::select("Step", "step", delete, steps()))
                    .buttons { button name="op" value="delete" { "Preview" } }
                }
            }
            section.card.drawing tabindex="0" aria-label="The process" { (diagram::draw(&graph, &info.nodes, &touched(&own.changes))) }
        }
    };
    Ok(Page::new("Change an instance")
        .under("/instances")
        .render(visit, content))
}

pub async fn show(visit: Visit, Path(instance): Path<InstanceId>) -> Answer {
    page(&visit, instance, &Fields::default()).await
}

pub async fn act(visit: Visit, Path(instance): Path<InstanceId>, request: Request) -> Answer {
    let fields = Fields::read(&visit, request).await?;
    page(&visit, instance, &fields)
        .await
        .map_err(|trouble| trouble.keeping(&fields))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_id_is_valid_and_free() {
        let taken = HashSet::from(["call_back", "step"]);
        assert_eq!(new_id("Call back!", &taken), "call_back_2");
        assert_eq!(new_id("審査", &taken), "step_2");
        assert!(new_id(&"long ".repeat(100), &taken).parse::<Id>().is_ok());
    }
}
