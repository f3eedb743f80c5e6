//! A job's attempts: retries, timeouts, leases, and the incident at the end.

use crate::support::*;

async fn with_a_job(fields: Value) -> (Engine, String) {
    let flow = [job("a").with(json!({ "writes": ["x"] })).with(fields)];
    let engine = Engine::with(template(&["x integer output"], flow)).await;
    let id = engine.launch(json!({})).await;
    (engine, id)
}

#[tokio::test]
async fn each_pause_is_longer_by_the_factor() {
    let (engine, _) =
        with_a_job(json!({ "retry": { "attempts": 3, "delay": "PT0.1S", "factor": 5 } })).await;
    let mut job = engine.next_job("work").await;
    for (attempt, at_least) in [(2, 0.1), (3, 0.5)] {
        let before = std::time::Instant::now();
        engine.fail(&job, "busy", true).await;
        job = engine.next_job("work").await;
        assert_eq!(job["attempt"], attempt);
        assert!(
            before.elapsed().as_secs_f64() >= at_least,
            "attempt {attempt} came early"
        );
    }
}

#[tokio::test]
async fn the_next_attempt_starts_from_the_savepoint_even_after_a_crash() {
    let (mut engine, id) = with_a_job(json!({ "retry": { "delay": "PT0.5S" } })).await;
    let first = engine.next_job("work").await;
    let work = json!({ "outputs": { "x": 1 }, "state": ["page", 2], "savepoint": "half" });
    engine.save(&first, work.clone()).await;
    engine.fail(&first, "busy", true).await;
    engine.crash_and_restart().await;

    let second = engine.next_job("work").await;
    assert_has(
        &second,
        work.with(json!({ "attempt": 2, "activity": first["activity"] })),
    );
    engine
        .refused("session_ended", "activity.complete", session(&first))
        .await;
    engine.complete(&second, json!({})).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 1 }));
}

#[tokio::test]
async fn an_incident_leaves_other_branches_running_until_it_is_retried() {
    let engine = Engine::with(template(
        &[],
        [block("both", "parallel", [vec![job("a")], vec![task("b")]])],
    ))
    .await;
    let id = engine.launch(json!({})).await;
    engine
        .refused("invalid_state", "activity.retry", activity(&id, "a"))
        .await;
    engine
        .fail(&engine.next_job("work").await, "broken", false)
        .await;
    engine.by("clerk-1").work(&id, "b", json!({})).await;
    assert_has(
        &engine.get(&id).await,
        json!({ "status": "running", "incidents": 1, "nodes": { "a": { "state": "failed" } } }),
    );
    assert_eq!(engine.entries(&id, "node.failed", "a").await.len(), 1);

    engine
        .by("clerk-1")
        .refused("forbidden", "activity.retry", activity(&id, "a"))
        .await;
    engine.call("activity.retry", activity(&id, "a")).await;
    engine
        .complete(&engine.next_job("work").await, json!({}))
        .await;
    assert_has(
        &engine.get(&id).await,
        json!({ "status": "finished", "incidents": 0 }),
    );
}

#[tokio::test]
async fn a_timeout_ends_each_attempt_whether_or_not_anyone_has_pulled_it() {
    let (engine, id) =
        with_a_job(json!({ "timeout": "PT0.2S", "retry": { "attempts": 2, "delay": "PT0.05S" } }))
            .await;
    let failed = engine.node_reaches(&id, "a", "failed").await;
    assert_eq!(failed["nodes"]["a"]["error"]["code"], "engine.timeout");

    for attempt in [1, 2] {
        let (job, _) = engine
            .hears(&engine.subject("job"), json!({ "attempt": attempt }))
            .await;
        engine
            .refused("session_ended", "activity.accept", session(&job))
            .await;
    }
}

#[tokio::test]
async fn of_several_services_that_accept_a_job_one_gets_it() {
    let (engine, id) = with_a_job(json!({})).await;
    let published = engine.next_job("work").await;
    let tries = (0..8).map(|_| engine.attempt("activity.accept", session(&published)));
    let tries = futures_util::future::join_all(tries).await;
    let refusals = tries.iter().filter_map(|outcome| outcome.as_ref().err());
    assert_eq!(pluck(refusals, "/code"), json!(vec!["session_ended"; 7]));

    let accepted = tries.into_iter().find_map(Result::ok).unwrap();
    assert_has(
        &accepted,
        json!({ "attempt": 1, "activity": published["activity"] }),
    );
    engine
        .refused("session_ended", "activity.save", session(&published))
        .await;
    engine.complete(&accepted, json!({ "x": 1 })).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 1 }));
}

#[tokio::test]
async fn heartbeats_hold_a_lease_and_silence_uses_up_the_attempt() {
    let (engine, _) = with_a_job(json!({ "lease": "PT2S", "retry": { "delay": "PT0.05S" } })).await;
    let accepted = engine.accept(&engine.next_job("work").await).await;
    let beat =
        async || engine.call("activity.heartbeat", session(&accepted)).await["lease_until"].take();
    let first = beat().await;
    until(true, async || seconds_between(&first, &beat().await) > 2.5).await;

    assert_eq!(engine.next_job("work").await["attempt"], 2);
    engine
        .refused("session_ended", "activity.heartbeat", session(&accepted))
        .await;
}

#[tokio::test]
async fn a_silent_task_is_suspended_with_its_work() {
    let flow = [task("a").with(json!({ "lease": "PT1.5S" }))];
    let engine = Engine::with(template(&[], flow)).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    clerk
        .save(&clerk.begin(&id, "a").await, json!({ "state": 7 }))
        .await;
    engine.node_reaches(&id, "a", "suspended").await;
    assert_eq!(
        clerk.call("activity.resume", activity(&id, "a")).await["state"],
        7
    );
}
