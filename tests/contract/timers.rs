//! Timers: on time, once, and whatever happens to the workers.

use crate::support::*;

#[tokio::test]
async fn a_timer_does_not_fire_early() {
    let engine = Engine::with(template(
        &[],
        [timer("short", "PT0.3S"), timer("long", "P1D")],
    ))
    .await;
    let id = engine.launch(json!({})).await;
    engine.node_reaches(&id, "long", "activated").await;

    let set = engine.entries(&id, "node.activated", "short").await;
    let fired = engine.entries(&id, "node.completed", "short").await;
    assert!(
        seconds_between(&set[0]["at"], &fired[0]["at"]) >= 0.3,
        "{set:?} {fired:?}"
    );
}

#[tokio::test]
async fn timers_fire_once_across_a_crash_of_every_worker() {
    let flow = [timer("t", "PT1S"), set("count", json!({ "n": "n + 1" }))];
    let mut engine = Engine::with(template(&["n integer input output"], flow)).await;
    let started =
        futures_util::future::join_all((0..40).map(|_| engine.launch(json!({ "n": 0 })))).await;
    engine.crash_and_restart().await;

    for id in started {
        assert_eq!(engine.finishes(&id).await, json!({ "n": 1 }));
        assert_eq!(engine.entries(&id, "node.completed", "t").await.len(), 1);
    }
}

#[tokio::test]
async fn a_timer_in_a_loop_is_set_anew_for_each_pass() {
    let body = vec![timer("t", "PT0.05S"), set("count", json!({ "n": "n + 1" }))];
    let engine = Engine::with(template(
        &["n integer input output"],
        [repeat("again", "n == 3", body)],
    ))
    .await;
    let id = engine.launch(json!({ "n": 0 })).await;
    engine.finishes(&id).await;
    assert_eq!(
        pluck(
            &engine.entries(&id, "node.completed", "t").await,
            "/iteration"
        ),
        json!([1, 2, 3])
    );
}

#[tokio::test]
async fn a_date_in_the_past_is_due_at_once_and_a_distant_one_is_not() {
    let flow = [node("t", "timer").with(json!({ "at": "due" }))];
    let engine = Engine::with(template(&["due date input"], flow)).await;
    let distant = engine.launch(json!({ "due": "9999-01-01" })).await;
    engine
        .finishes(&engine.launch(json!({ "due": "0001-01-01" })).await)
        .await;
    engine
        .assert_states(&distant, json!({ "t": "activated" }))
        .await;
}

#[tokio::test]
async fn a_date_out_of_range_harms_only_its_own_instance() {
    let flow = [node("t", "timer").with(json!({ "at": "due + duration('48000h')" }))];
    let engine = Engine::with(template(&["due date input"], flow)).await;
    let broken = engine.launch(json!({ "due": "9999-01-01" })).await;
    engine
        .finishes(&engine.launch(json!({ "due": "2000-01-01" })).await)
        .await;
    let failed = json!({ "state": "failed", "error": { "code": "engine.expression" } });
    assert_has(&engine.get(&broken).await["nodes"]["t"], failed);
}
