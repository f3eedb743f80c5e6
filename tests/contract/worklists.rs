//! Who is offered what, by reading and by push.

use std::collections::BTreeMap;

use crate::support::*;

/// The nodes on a list that began as `whole` and then heard only the pushes on `subject`.
fn pushed(engine: &Engine, whole: &Value, subject: &str) -> Vec<String> {
    let mut updates: Vec<_> = engine
        .heard(subject)
        .into_iter()
        .map(|(update, _)| update)
        .collect();
    updates.sort_by_key(|update| update["to"].as_u64());
    let (mut items, mut revision) = (BTreeMap::new(), None);
    for update in [whole].into_iter().chain(&updates) {
        let (from, to) = (update["from"].as_u64(), update["to"].as_u64());
        if revision.is_some() && (to <= revision || from > revision) {
            continue;
        }
        if from == Some(0) {
            items.clear();
        }
        for change in list(&update["changes"]) {
            let item = &change["item"];
            match text(&change["type"]) {
                "remove" => items.remove(text(item)),
                _ => items.insert(text(&item["item"]), text(&item["node"]).to_owned()),
            };
        }
        revision = to;
    }
    items.into_values().collect()
}

#[tokio::test]
async fn tasks_go_to_an_agent_a_role_or_the_agent_in_the_data() {
    let tasks = [
        vec![task("by_role").with(json!({ "priority": 1 }))],
        vec![task("by_agent").with(json!({ "assign": { "agent": "manager-1" } }))],
        vec![task("by_data").with(json!({ "assign": { "agent_in": "owner" }, "priority": 2 }))],
    ];
    let engine = Engine::with(template(
        &["owner string input"],
        [block("all", "parallel", tasks)],
    ))
    .await;
    let id = engine.launch(json!({ "owner": "clerk-2" })).await;

    assert_eq!(engine.by("clerk-1").offered().await, json!(["by_role"]));
    assert_eq!(
        engine.by("clerk-2").offered().await,
        json!(["by_data", "by_role"])
    );
    let update = engine.by("manager-1").call("worklist.get", json!({})).await;
    let item = json!({ "instance": id, "node": "by_agent", "iteration": 1, "state": "activated", "priority": 0 });
    assert_has(
        &update,
        json!({ "from": 0, "changes": [{ "type": "upsert", "item": item }] }),
    );
}

#[tokio::test]
async fn a_started_task_stays_only_on_its_agents_list() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let context = clerk.begin(&id, "a").await;
    assert_eq!(clerk.offered().await, json!(["a"]));
    assert_eq!(engine.by("clerk-2").offered().await, json!([]));
    clerk.complete(&context, json!({})).await;
    assert_eq!(clerk.offered().await, json!([]));
}

#[tokio::test]
async fn open_tasks_follow_the_organisation() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    engine.launch(json!({})).await;
    let swapped = json!([{ "id": "manager-1", "roles": ["clerk"] }, { "id": "clerk-1" }]);
    engine.call("org.put", json!({ "agents": swapped })).await;
    assert_eq!(engine.by("manager-1").offered().await, json!(["a"]));
    assert_eq!(engine.by("clerk-1").offered().await, json!([]));
}

#[tokio::test]
async fn reading_since_a_revision_gives_only_what_changed() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let clerk = engine.by("clerk-1");
    engine.launch(json!({})).await;
    let whole = clerk.call("worklist.get", json!({})).await;

    let id = engine.launch(json!({})).await;
    let since = json!({ "since": whole["to"], "epoch": whole["epoch"] });
    let news = eventually(
        async || match clerk.call("worklist.get", since.clone()).await {
            update if update["to"] == whole["to"] => Err(format!("nothing new in {update}")),
            update => Ok(update),
        },
    )
    .await;
    assert_has(
        &news,
        json!({ "from": whole["to"], "changes": [{ "item": { "instance": id } }] }),
    );
}

#[tokio::test]
async fn pushes_alone_keep_a_list_right_whatever_the_agents_id() {
    const AGENT: &str = "first.last *>@example.org";
    let engine = Engine::with(template(&[], [task("a"), task("b")])).await;
    engine
        .call(
            "org.put",
            json!({ "agents": [{ "id": AGENT, "roles": ["clerk"] }] }),
        )
        .await;
    let subscription = engine.by(AGENT).call("worklist.subscribe", json!({})).await;
    let subject = text(&subscription["subject"]);
    assert_eq!(subject.split('.').count(), 5, "{subject}");
    assert!(!subject.contains([' ', '*', '>']), "{subject}");
    let whole = engine.by(AGENT).call("worklist.get", json!({})).await;

    let id = engine.launch(json!({})).await;
    for node in ["a", "b"] {
        until(vec![node.to_owned()], async || {
            pushed(&engine, &whole, subject)
        })
        .await;
        engine.by("clerk-1").work(&id, node, json!({})).await;
    }
    until(vec![], async || pushed(&engine, &whole, subject)).await;
}
