//! Races, scopes, ends, `while` loops, conditional branches and sync edges.

use crate::support::*;

fn race(timeout: &str) -> Value {
    let branches = [
        vec![task("answer")],
        vec![wait("cancel", "cancelled", "'k'", json!({}))],
        vec![timer("late", timeout)],
    ];
    template(&[], [block("first", "race", branches)])
}

#[tokio::test]
async fn a_task_wins_a_race_by_being_started_and_the_losing_wait_takes_no_event() {
    let engine = Engine::with(race("P1D")).await;
    let (won, open) = (
        engine.launch(json!({})).await,
        engine.launch(json!({})).await,
    );
    engine.by("clerk-1").begin(&won, "answer").await;
    engine
        .assert_states(
            &won,
            json!({ "answer": "running", "cancel": "skipped", "late": "skipped" }),
        )
        .await;

    engine.emit("cancelled", json!({ "key": "k" })).await;
    engine.finishes(&open).await;
    engine
        .assert_states(&open, json!({ "answer": "skipped", "cancel": "completed" }))
        .await;
}

#[tokio::test]
async fn a_timer_that_wins_a_race_takes_the_task_off_the_lists() {
    let engine = Engine::with(race("PT0.1S")).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    engine.finishes(&id).await;
    assert_eq!(clerk.offered().await, json!([]));
    clerk
        .refused("invalid_state", "activity.start", activity(&id, "answer"))
        .await;
}

#[tokio::test]
async fn an_error_goes_to_the_innermost_scope_that_catches_it() {
    let body = vec![block(
        "both",
        "parallel",
        [vec![job("charge")], vec![task("pack")]],
    )];
    let inner = scope(
        "inner",
        body,
        json!([{ "id": "declined", "error": "card", "flow": [task("phone")] }]),
    );
    let outer = scope(
        "outer",
        vec![inner],
        json!([{ "id": "any", "error": "*", "values": { "why": "error" } }]),
    );
    let engine = Engine::with(template(&["why json output optional"], [outer])).await;

    let id = engine.launch(json!({})).await;
    let packing = engine.by("clerk-1").begin(&id, "pack").await;
    engine
        .fail(&engine.next_job("work").await, "card", false)
        .await;
    engine
        .assert_states(&id, json!({ "pack": "cancelled", "phone": "activated" }))
        .await;
    engine
        .by("clerk-1")
        .refused("session_ended", "activity.complete", session(&packing))
        .await;

    let id = engine.launch(json!({})).await;
    engine
        .fail(&engine.next_job("work").await, "outage", false)
        .await;
    assert_eq!(
        engine.finishes(&id).await["why"],
        json!({ "code": "outage", "message": "It failed.", "node": "charge" })
    );
}

#[tokio::test]
async fn a_scope_catches_a_timeout() {
    let guarded = scope(
        "s",
        vec![task("slow")],
        json!([{ "id": "late", "timeout": "PT0.1S", "flow": [task("chase")] }]),
    );
    let engine = Engine::with(template(&[], [guarded])).await;
    let id = engine.launch(json!({})).await;
    engine.node_reaches(&id, "slow", "cancelled").await;
    assert_eq!(engine.by("clerk-1").offered().await, json!(["chase"]));
}

#[tokio::test]
async fn an_event_catch_sees_what_was_completed_and_ends_with_its_scope() {
    let refund =
        task("refund").with(json!({ "reads": ["why", { "data": "x", "optional": true }] }));
    let catch = json!([{ "id": "c", "event": "stop", "key": "'k'", "values": { "why": "event.why" }, "flow": [refund] }]);
    let guarded = scope(
        "s",
        vec![task("a").with(json!({ "writes": ["x"] })), task("b")],
        catch,
    );
    let engine = Engine::with(template(
        &["x integer", "why string"],
        [guarded, task("after")],
    ))
    .await;
    let clerk = engine.by("clerk-1");
    let (past, inside) = (
        engine.launch(json!({})).await,
        engine.launch(json!({})).await,
    );
    clerk.work(&past, "a", json!({ "x": 1 })).await;
    clerk.work(&past, "b", json!({})).await;
    clerk.work(&inside, "a", json!({ "x": 2 })).await;

    engine
        .emit("stop", json!({ "key": "k", "why": "returned" }))
        .await;
    engine.node_reaches(&inside, "refund", "activated").await;
    assert_eq!(
        clerk.work(&inside, "refund", json!({})).await,
        json!({ "why": "returned", "x": 2 })
    );
    engine
        .assert_states(&past, json!({ "refund": "skipped", "after": "activated" }))
        .await;
}

#[tokio::test]
async fn an_end_cancels_what_is_open() {
    let branches = [
        vec![task("quit"), node("stop", "end")],
        vec![job("busy")],
        vec![task("offered")],
    ];
    let engine = Engine::with(template(&[], [block("all", "parallel", branches)])).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let job = engine.next_job("work").await;
    clerk.work(&id, "quit", json!({})).await;

    assert_eq!(engine.get(&id).await["status"], "finished");
    engine
        .assert_states(&id, json!({ "busy": "cancelled", "offered": "cancelled" }))
        .await;
    engine
        .refused("session_ended", "activity.complete", session(&job))
        .await;
    assert_eq!(clerk.offered().await, json!([]));
}

#[tokio::test]
async fn a_while_loop_may_make_no_pass() {
    let double = node("l", "loop")
        .with(json!({ "while": "n < 10", "flow": [set("s", json!({ "n": "n * 2" }))] }));
    let engine = Engine::with(template(&["n integer input output"], [double])).await;
    for (from, to) in [(1, 16), (10, 10)] {
        assert_eq!(
            engine
                .finishes(&engine.launch(json!({ "n": from })).await)
                .await["n"],
            to
        );
    }
}

#[tokio::test]
async fn a_parallel_runs_the_branches_whose_condition_holds() {
    let mut all = block(
        "all",
        "parallel",
        [
            vec![task("always")],
            vec![task("small")],
            vec![task("large")],
        ],
    );
    all["branches"][1]["when"] = json!("n < 10");
    all["branches"][2]["when"] = json!("n > 100");
    let engine = Engine::with(template(&["n integer input"], [all])).await;
    let id = engine.launch(json!({ "n": 5 })).await;
    engine
        .assert_states(
            &id,
            json!({ "always": "activated", "small": "activated", "large": "skipped" }),
        )
        .await;
    for node in ["always", "small"] {
        engine.by("clerk-1").work(&id, node, json!({})).await;
    }
    engine.finishes(&id).await;
}

#[tokio::test]
async fn a_sync_edge_holds_its_target_until_the_source_has_completed_or_is_skipped() {
    let source = choice(
        "c",
        "needed",
        vec![task("write").with(json!({ "writes": ["x"] }))],
        vec![],
    );
    let target = task("read").with(json!({ "reads": [{ "data": "x", "optional": true }] }));
    let flow = [block(
        "both",
        "parallel",
        [vec![task("gate"), source], vec![target]],
    )];
    let sync = json!({ "sync": [{ "from": "write", "to": "read" }] });
    let engine =
        Engine::with(template(&["needed boolean input", "x integer"], flow).with(sync)).await;
    let clerk = engine.by("clerk-1");

    for (needed, seen) in [(true, json!(1)), (false, json!(null))] {
        let id = engine.launch(json!({ "needed": needed })).await;
        engine
            .assert_states(&id, json!({ "read": "pending" }))
            .await;
        clerk.work(&id, "gate", json!({})).await;
        if needed {
            engine
                .assert_states(&id, json!({ "read": "pending" }))
                .await;
            clerk.work(&id, "write", json!({ "x": 1 })).await;
        }
        assert_eq!(
            clerk.work(&id, "read", json!({})).await,
            json!({ "x": seen })
        );
    }
}
