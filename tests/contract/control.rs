//! Suspending, resuming and aborting, across parents and children; test mode and renaming.

use crate::support::*;

fn fan_out(child: Value) -> Value {
    let each = json!({ "for_each": { "data": "ns", "as": "n" } });
    let callee = template(&["n integer input public"], [child]);
    template(&["ns list:integer input"], [call("c", callee).with(each)])
}

#[tokio::test]
async fn a_hard_suspension_keeps_a_tasks_work_and_asks_a_job_to_stop() {
    let branches = [task("a").with(json!({ "writes": ["x"] })), job("j")].map(|one| vec![one]);
    let flow = [block("both", "parallel", branches)];
    let engine = Engine::with(template(&["x integer output"], flow)).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let task = clerk.begin(&id, "a").await;
    clerk.save(&task, json!({ "outputs": { "x": 3 } })).await;
    let job = engine.accept(&engine.next_job("work").await).await;

    let held = engine.control("suspend", &id).await;
    assert_has(
        &held,
        json!({ "status": "suspended", "all_suspended": false }),
    );
    assert_eq!(clerk.offered().await, json!([]));
    (clerk.refused("session_ended", "activity.complete", session(&task))).await;
    let subject = engine.subject(&format!("signal.{id}.j"));
    engine.hears(&subject, json!({ "signal": "suspend" })).await;
    let saved = session(&job).with(json!({ "state": { "page": 2 } }));
    engine.call("activity.suspend", saved).await;

    engine.control("resume", &id).await;
    let job = engine.next_job("work").await;
    assert_has(&job, json!({ "state": { "page": 2 }, "attempt": 1 }));
    engine.complete(&job, json!({})).await;
    let task = clerk.call("activity.resume", activity(&id, "a")).await;
    clerk.complete(&task, json!({})).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 3 }));
}

#[tokio::test]
async fn a_suspended_wait_keeps_its_event_until_the_instance_resumes() {
    let flow = [wait("w", "go", "'k'", json!({ "x": "event.x" }))];
    let mut engine = Engine::with(template(&["x integer output"], flow)).await;
    let id = engine.launch(json!({})).await;
    engine.control("suspend", &id).await;
    let event = json!({ "name": "go", "key": "k", "payload": { "x": 1 } });
    engine.call("event.publish", event).await;
    let later = engine.launch(json!({})).await;
    engine.crash_and_restart().await;

    engine.assert_states(&id, json!({ "w": "activated" })).await;
    engine.control("resume", &id).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 1 }));
    engine
        .assert_states(&later, json!({ "w": "activated" }))
        .await;
}

#[tokio::test]
async fn a_soft_abort_lets_running_work_finish_and_starts_nothing() {
    let engine = Engine::with(template(&[], [job("j"), task("a")])).await;
    let id = engine.launch(json!({})).await;
    let job = engine.next_job("work").await;
    let error = json!({ "code": "withdrawn", "message": "No longer wanted.", "state": [1] });
    let abort = json!({ "instance": id, "propagate": false, "error": error });
    engine.call("instance.abort", abort).await;
    assert_has(
        &engine.get(&id).await,
        json!({ "ended_at": null, "error": error }),
    );

    engine.complete(&job, json!({})).await;
    assert!(engine.get(&id).await["ended_at"].is_string());
    let states = json!({ "j": "completed", "a": "pending" });
    engine.assert_states(&id, states).await;
    let status = json!({ "instance": id, "status": "softly_aborted", "error": error });
    engine.hears(&engine.subject("status"), status).await;
}

#[tokio::test]
async fn resuming_a_parent_resumes_only_the_children_that_it_stopped() {
    let engine = Engine::with(fan_out(task("a"))).await;
    let id = engine.launch(json!({ "ns": [0, 1] })).await;
    let children = engine.children(&id, 2).await;
    let reaches = async |child: usize, status: &str| {
        (engine.reaches(&children[child], json!({ "status": status }))).await
    };
    engine.control("suspend", &children[0]).await;
    engine.node_reaches(&id, "c", "suspended").await;

    engine.control("suspend", &id).await;
    reaches(1, "suspended").await;
    engine.control("resume", &id).await;
    reaches(1, "running").await;
    assert_eq!(engine.get(&children[0]).await["status"], "suspended");

    engine.control("resume", &children[0]).await;
    engine.node_reaches(&id, "c", "running").await;
}

#[tokio::test]
async fn an_abort_reaches_every_child_across_a_crash() {
    let mut engine = Engine::with(fan_out(task("a"))).await;
    let id = engine.launch(json!({ "ns": Vec::from_iter(0..150) })).await;
    engine.children(&id, 150).await;
    engine.control("abort", &id).await;
    engine.crash_and_restart().await;

    until(true, async || engine.get(&id).await["ended_at"].is_string()).await;
    let all = engine.all("instance.list", json!({})).await;
    assert_eq!(pluck(&all, "/status"), json!(vec!["aborted"; 151]));
    assert_eq!(engine.by("clerk-1").offered().await, json!([]));
}

#[tokio::test]
async fn in_test_mode_everything_is_a_task_for_the_initiator() {
    let flow = [job("j"), wait("w", "go", "'k'", json!({})), task("a")];
    let supervised = json!({ "supervisor": { "role": "manager" } });
    let engine = Engine::with(template(&[], flow).with(supervised)).await;
    let start = json!({ "template": "p", "key": "K", "mode": "test" });
    (engine
        .by("clerk-1")
        .refused("forbidden", "instance.start", start.clone()))
    .await;
    let manager = engine.by("manager-1");
    let started = manager.call("instance.start", start).await;
    let id = text(&started["instance"]);

    for node in ["j", "w", "a"] {
        assert_eq!(manager.offered().await, json!([node]));
        assert_eq!(engine.by("clerk-1").offered().await, json!([]));
        if node == "a" {
            assert_eq!(engine.heard(&engine.subject("job")).len(), 0);
            let real = json!({ "template": "p", "key": "K" });
            engine.call("instance.start", real).await;
        }
        manager.work(id, node, json!({})).await;
    }
    let status = json!({ "instance": id, "status": "finished", "mode": "test" });
    engine.hears(&engine.subject("status"), status).await;
}

#[tokio::test]
async fn only_supervisors_control_an_instance() {
    let supervised = json!({ "supervisor": { "role": "manager" } });
    let engine = Engine::with(template(&["n integer input"], [task("a")]).with(supervised)).await;
    let (clerk, manager) = (engine.by("clerk-1"), engine.by("manager-1"));
    let id = clerk.launch(json!({ "n": 7 })).await;
    let rename = json!({ "instance": id, "title": "Case {n}" });
    (clerk.refused("forbidden", "instance.rename", rename.clone())).await;
    manager.call("instance.rename", rename).await;
    for op in [
        "repair", "suspend", "resume", "abort", "rollback", "archive",
    ] {
        let own = json!({ "instance": id });
        (clerk.refused("forbidden", &format!("instance.{op}"), own)).await;
        manager.control(op, &id).await;
    }
    assert_eq!(clerk.get(&id).await["title"], "Case 7");
}
