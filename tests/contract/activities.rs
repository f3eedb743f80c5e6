//! Tasks and their sessions.

use crate::support::*;

async fn with_a_task() -> (Engine, String) {
    let flow = [task("a")
        .with(json!({ "reads": ["n"], "writes": ["x", "y"], "config": { "form": "short" } }))];
    let engine = Engine::with(template(
        &["n integer input", "x integer output", "y string output"],
        flow,
    ))
    .await;
    let id = engine.launch(json!({ "n": 1 })).await;
    (engine, id)
}

#[tokio::test]
async fn a_context_has_what_the_work_needs() {
    let (engine, id) = with_a_task().await;
    assert_has(
        &engine.by("clerk-1").begin(&id, "a").await,
        json!({
            "instance": id, "node": "a", "iteration": 1, "attempt": 1, "mode": "production",
            "inputs": { "n": 1 }, "outputs": {}, "config": { "form": "short" }, "resumed": false,
        }),
    );
    assert_has(
        &engine.get(&id).await["nodes"]["a"],
        json!({ "state": "running", "agent": "clerk-1" }),
    );
}

#[tokio::test]
async fn completion_merges_over_what_was_saved() {
    let (engine, id) = with_a_task().await;
    let clerk = engine.by("clerk-1");
    let context = clerk.begin(&id, "a").await;

    clerk
        .call(
            "activity.save",
            session(&context).with(json!({ "outputs": { "x": 1, "y": "draft" } })),
        )
        .await;
    clerk
        .call(
            "activity.save",
            session(&context).with(json!({ "outputs": { "y": null } })),
        )
        .await;
    let error = clerk
        .refused("invalid_data", "activity.complete", session(&context))
        .await;
    assert_eq!(
        pluck(list(&error["details"]["problems"]), "/name"),
        json!(["y"])
    );

    clerk.complete(&context, json!({ "y": "final" })).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 1, "y": "final" }));
    clerk
        .refused("session_ended", "activity.complete", session(&context))
        .await;
}

#[tokio::test]
async fn suspended_work_outlives_every_worker() {
    let (mut engine, id) = with_a_task().await;
    let clerk = engine.by("clerk-1");
    let first = clerk.begin(&id, "a").await;
    let work = json!({ "outputs": { "x": 7 }, "state": { "page": 2 } });
    clerk
        .call("activity.suspend", session(&first).with(work.clone()))
        .await;

    engine.stop_workers(Signal::SIGKILL).await;
    engine.add_workers(1).await;

    assert_eq!(engine.get(&id).await["nodes"]["a"]["state"], "suspended");
    engine
        .by("clerk-2")
        .refused("wrong_agent", "activity.resume", activity(&id, "a"))
        .await;
    let second = clerk.call("activity.resume", activity(&id, "a")).await;
    assert_has(
        &second,
        work.with(json!({ "resumed": true, "activity": first["activity"] })),
    );
    clerk
        .refused("session_ended", "activity.save", session(&first))
        .await;
    clerk.complete(&second, json!({ "y": "done" })).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 7, "y": "done" }));
}

#[tokio::test]
async fn resuming_takes_over_ones_own_running_task() {
    let (engine, id) = with_a_task().await;
    let clerk = engine.by("clerk-1");
    let lost = clerk.begin(&id, "a").await;
    clerk
        .call(
            "activity.save",
            session(&lost).with(json!({ "outputs": { "x": 3 } })),
        )
        .await;

    let again = clerk.call("activity.resume", activity(&id, "a")).await;
    assert_eq!(again["outputs"], json!({ "x": 3 }));
    assert_ne!(again["session"], lost["session"]);
    clerk
        .refused("session_ended", "activity.save", session(&lost))
        .await;
}

#[tokio::test]
async fn a_task_and_its_session_work_only_for_the_right_agent() {
    let (engine, id) = with_a_task().await;
    engine
        .by("manager-1")
        .refused("wrong_agent", "activity.start", activity(&id, "a"))
        .await;

    let context = engine.by("clerk-1").begin(&id, "a").await;
    let before = engine.history(&id).await;
    let work = session(&context).with(json!({ "outputs": { "x": 1, "y": "taken" } }));
    for op in ["activity.save", "activity.suspend", "activity.complete"] {
        engine
            .by("clerk-2")
            .refused("wrong_agent", op, work.clone())
            .await;
    }
    assert_eq!(engine.history(&id).await, before);
}

#[tokio::test]
async fn of_two_agents_who_start_at_once_one_wins() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (one, other) = (engine.by("clerk-1"), engine.by("clerk-2"));
    for _ in 0..20 {
        let task = activity(&engine.launch(json!({})).await, "a");
        match tokio::join!(
            one.attempt("activity.start", task.clone()),
            other.attempt("activity.start", task)
        ) {
            (Ok(_), Err(error)) | (Err(error), Ok(_)) => {
                assert!(
                    matches!(text(&error["code"]), "wrong_agent" | "invalid_state"),
                    "{error}"
                );
            }
            outcomes => panic!("expected one winner, but found {outcomes:?}"),
        }
    }
}

#[tokio::test]
async fn a_failed_task_is_an_incident() {
    let (engine, id) = with_a_task().await;
    let clerk = engine.by("clerk-1");
    let context = clerk.begin(&id, "a").await;
    let error = json!({ "code": "illegible", "message": "The scan is blank." });
    clerk
        .call(
            "activity.fail",
            session(&context).with(json!({ "error": error })),
        )
        .await;

    let failed =
        json!({ "status": "running", "nodes": { "a": { "state": "failed", "error": error } } });
    assert_has(&engine.get(&id).await, failed);
    clerk
        .refused("session_ended", "activity.save", session(&context))
        .await;
}
