//! Signals to running activities, and tasks that start by themselves.

use crate::support::*;

#[tokio::test]
async fn a_signal_is_pushed_and_polled_until_it_is_answered() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let signal = activity(&id, "a").with(json!({ "signal": "custom", "code": 7 }));
    (engine.refused("invalid_state", "activity.signal", signal.clone())).await;
    let context = clerk.begin(&id, "a").await;
    (clerk.refused("forbidden", "activity.signal", signal.clone())).await;

    let sent = engine.call("activity.signal", signal).await;
    let expected = (sent.clone()).with(json!({ "signal": "custom", "code": 7, "iteration": 1 }));
    let subject = engine.subject(&format!("signal.{id}.a"));
    engine.hears(&subject, expected.clone()).await;
    let poll = async || clerk.call("activity.heartbeat", session(&context)).await["signals"].take();
    assert_eq!(
        [poll().await, poll().await],
        [0, 1].map(|_| json!([expected]))
    );

    let answer = session(&context)
        .with(sent)
        .with(json!({ "accepted": false }));
    clerk.call("activity.answer", answer.clone()).await;
    assert_eq!(poll().await, json!([]));
    clerk.refused("not_found", "activity.answer", answer).await;
}

#[tokio::test]
async fn kill_ends_the_session_and_fails_the_node() {
    let engine = Engine::with(template(&[], [job("j")])).await;
    let id = engine.launch(json!({})).await;
    let job = engine.accept(&engine.next_job("work").await).await;
    let kill = activity(&id, "j").with(json!({ "signal": "kill" }));
    engine.call("activity.signal", kill).await;

    (engine.refused("session_ended", "activity.complete", session(&job))).await;
    let failed = json!({ "state": "failed", "error": { "code": "engine.killed" } });
    assert_has(&engine.get(&id).await["nodes"]["j"], failed);
}

#[tokio::test]
async fn an_auto_start_task_starts_only_for_an_agent_who_may_do_it() {
    let auto = |id, role| task(id).with(json!({ "auto_start": true, "assign": { "role": role } }));
    let flow = [task("a"), auto("b", "clerk"), auto("c", "manager")];
    let engine = Engine::with(template(&[], flow)).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));

    let done = clerk
        .complete(&clerk.begin(&id, "a").await, json!({}))
        .await;
    assert_eq!(done["next"]["node"], "b");
    assert_eq!(engine.by("clerk-2").offered().await, json!([]));
    assert_eq!(clerk.complete(&done["next"], json!({})).await, json!({}));
    assert_eq!(engine.by("manager-1").offered().await, json!(["c"]));
}
