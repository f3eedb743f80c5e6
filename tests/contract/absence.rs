//! Being away, and substitutes.

use crate::support::*;

async fn leave(engine: &Engine, agent: &str, substitute: &str) {
    let absence = json!({ "substitute": { "agent": substitute } });
    engine.by(agent).call("worklist.set_absence", absence).await;
}

fn for_the_manager() -> Value {
    template(
        &[],
        [task("a").with(json!({ "assign": { "role": "manager" } }))],
    )
}

#[tokio::test]
async fn a_substitute_works_in_the_absent_agents_place() {
    let engine = Engine::with(for_the_manager()).await;
    let (id, clerk, manager) = (
        engine.launch(json!({})).await,
        engine.by("clerk-1"),
        engine.by("manager-1"),
    );
    let context = manager.begin(&id, "a").await;
    manager
        .save(&context, json!({ "state": "half done" }))
        .await;
    clerk
        .refused("wrong_agent", "activity.resume", activity(&id, "a"))
        .await;

    engine
        .cli(&[
            "absence",
            "set",
            "--for",
            "manager-1",
            "--substitute",
            "clerk-1",
        ])
        .await
        .exits(0);
    assert_has(
        &clerk.items(json!({})).await[0],
        json!({ "substituting": "manager-1" }),
    );
    let shown = engine
        .cli(&["absence", "show", "--agent", "clerk-1"])
        .await
        .exits(0);
    assert_eq!(shown.stdout, "present\nsubstituting for manager-1\n");
    let resumed = clerk.call("activity.resume", activity(&id, "a")).await;
    assert_eq!(resumed["state"], "half done");

    engine
        .cli(&["absence", "end", "--agent", "manager-1"])
        .await
        .exits(0);
    clerk.complete(&resumed, json!({})).await;
    engine.launch(json!({})).await;
    assert_eq!(clerk.offered().await, json!([]));
}

#[tokio::test]
async fn a_planned_absence_begins_and_ends_with_a_push_to_the_substitute_alone() {
    let mut engine = Engine::with(for_the_manager()).await;
    let (clerk, other) = (engine.by("clerk-1"), engine.by("clerk-2"));
    engine.launch(json!({})).await;
    let (subject, unconcerned) = (
        clerk.subscribe(json!({})).await,
        other.subscribe(json!({})).await,
    );
    let plan = |from, until| json!({ "from": in_millis(from), "until": in_millis(until), "substitute": { "agent": "clerk-1" } });
    let planned = engine
        .by("manager-1")
        .call("worklist.set_absence", plan(3_600_000, 7_200_000))
        .await;
    assert_eq!(planned["absent"], false);
    assert_eq!(clerk.offered().await, json!([]));

    engine
        .by("manager-1")
        .call("worklist.set_absence", plan(700, 4_000))
        .await;
    let (begun, _) = engine
        .hears(
            &subject,
            json!({ "changes": [{ "item": { "substituting": "manager-1" } }] }),
        )
        .await;
    let changes = |(push, _): &(Value, _)| push["from"] == 0 || push["changes"] != json!([]);
    assert!(!engine.heard(&unconcerned).iter().any(changes));

    // The end is not in any worker's memory.
    engine.stop_workers(Signal::SIGTERM).await;
    engine.add_workers(1).await;
    until(true, async || {
        let is_later = |(push, _): &(Value, _)| push["to"].as_u64() > begun["to"].as_u64();
        engine.heard(&subject).iter().any(is_later)
    })
    .await;
    let since = clerk
        .call("worklist.get", json!({ "since": begun["to"] }))
        .await;
    assert_has(&since, json!({ "from": 0, "changes": [] }));
    assert_eq!(engine.count("absences").await, 0);
}

#[tokio::test]
async fn items_pass_along_absent_substitutes_and_a_cycle_ends() {
    let engine = Engine::with(for_the_manager()).await;
    engine.launch(json!({})).await;
    leave(&engine, "clerk-1", "clerk-2").await;
    let subject = engine.by("clerk-2").subscribe(json!({})).await;
    leave(&engine, "manager-1", "clerk-1").await;
    engine
        .hears(
            &subject,
            json!({ "changes": [{ "item": { "substituting": "manager-1" } }] }),
        )
        .await;

    leave(&engine, "clerk-2", "manager-1").await;
    for agent in ["manager-1", "clerk-1", "clerk-2"] {
        assert_eq!(engine.by(agent).offered().await, json!(["a"]), "{agent}");
    }
    engine
        .by("clerk-1")
        .call("worklist.set_present", json!({}))
        .await;
    assert_eq!(engine.by("clerk-2").offered().await, json!([]));
}

#[tokio::test]
async fn an_absence_that_makes_no_sense_is_refused() {
    let engine = Engine::start().await;
    for (absence, said) in [
        (json!({ "until": "2001-01-01" }), "at `until`"),
        (
            json!({ "from": "2101-02-01", "until": "2101-01-01" }),
            "at `until`",
        ),
        (
            json!({ "substitute": { "agent": "clerk-3" } }),
            "selects nobody",
        ),
        (json!({ "substitute": { "initiator": true } }), "every task"),
    ] {
        let error = engine
            .by("clerk-1")
            .refused("invalid_request", "worklist.set_absence", absence)
            .await;
        assert_says(text(&error["message"]), said);
    }
    engine
        .by("clerk-3")
        .refused("not_found", "worklist.set_absence", json!({}))
        .await;
}
