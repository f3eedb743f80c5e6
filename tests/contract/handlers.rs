//! Chains of event handlers.

use crate::definitions::{define, marked, marker, pending, publish, rejections, start, waiting};
use crate::support::*;

#[tokio::test]
async fn consuming_hides_an_event_and_a_failure_stops_only_a_critical_chain() {
    let engine = Engine::start().await;
    for name in ["large", "strict", "lax", "rest", "audit"] {
        engine.deploy(marker(name)).await;
    }
    let is = |op, value| json!({ "where": { "path": "n", "op": op, "value": value } });
    let handlers = [
        start("large", "event.n")
            .with(is("gt", 10))
            .with(json!({ "consuming": true })),
        start("strict", "event.missing")
            .with(is("eq", 1))
            .with(json!({ "critical": true })),
        start("lax", "event.missing")
            .with(is("eq", 2))
            .with(json!({ "consuming": true })),
        start("rest", "event.n"),
        start("audit", "event.n").with(json!({ "take_consumed": true })),
    ];
    define(&engine, json!({ "handlers": handlers })).await;
    for n in [1, 2, 50, 3] {
        publish(&engine, "a", n).await;
    }
    assert_eq!(marked(&engine, "large").await, [50]);
    assert_eq!(marked(&engine, "rest").await, [2, 3]);
    assert_eq!(marked(&engine, "audit").await, [2, 50, 3]);
    let failed = rejections(&engine).await;
    assert!(
        failed.len() == 2 && failed[0].contains("`strict`") && failed[1].contains("`lax`"),
        "{failed:?}"
    );
}

#[tokio::test]
async fn an_event_goes_to_the_instance_that_the_one_before_it_started() {
    let mut engine = Engine::with(waiting()).await;
    let handlers = json!([
        { "id": "known", "action": "deliver", "consuming": true },
        { "id": "new", "action": "start", "template": "p", "inputs": { "k": "event.key" }, "key": "event.key", "consuming": true },
    ]);
    define(&engine, json!({ "handlers": handlers })).await;
    // With no worker, they pile up and share a batch.
    engine.stop_workers(Signal::SIGTERM).await;
    for n in 1..=3 {
        engine.emit("paid", json!({ "key": "a", "n": n })).await;
    }
    engine.add_workers(1).await;
    until(json!(["finished", "running"]), async || {
        pluck(&engine.all("instance.list", json!({})).await, "/status")
    })
    .await;
    let first = engine.all("instance.list", json!({})).await;
    assert_eq!(
        engine.get(text(&first[0]["instance"])).await["outputs"]["got"],
        2
    );
    assert_eq!(pending(&engine).await.len(), 0);
}

#[tokio::test]
async fn a_broadcast_reaches_each_wait_once_however_many_batches_it_takes() {
    const WAITS: usize = 2_100;
    let listen = wait("w", "paid", "'a'", json!({ "got": "event.n" }));
    let child = template(
        &["i integer input", "got integer output"],
        [
            listen.clone(),
            listen.with(json!({ "id": "again", "values": { "got": "got * 10 + event.n" } })),
        ],
    );
    let each = call("each", child).with(json!({ "for_each": { "data": "is", "as": "i" }, "writes": [{ "data": "gots", "as": "got" }] }));
    let list_of = |role: &str| json!({ "type": "list", "of": "integer", role: true });
    let engine = Engine::with(
        template(&[], [each])
            .with(json!({ "data": { "is": list_of("input"), "gots": list_of("output") } })),
    )
    .await;
    define(
        &engine,
        json!({ "handlers": [{ "id": "all", "action": "broadcast" }] }),
    )
    .await;
    publish(&engine, "a", 9).await;
    let id = engine.launch(json!({ "is": vec![0; WAITS] })).await;
    let mut database = engine.database().await;
    until(WAITS as i64, async || {
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM waits")
            .fetch_one(&mut database)
            .await
            .unwrap()
    })
    .await;
    publish(&engine, "a", 1).await;
    publish(&engine, "a", 2).await;
    assert_eq!(engine.finishes(&id).await["gots"], json!(vec![12; WAITS]));
}

#[tokio::test]
async fn a_slow_outside_handler_holds_up_its_own_key_alone() {
    let mut engine = Engine::with(marker("m")).await;
    let screen = json!({ "id": "screen", "action": "job", "kind": "screening", "consuming": true, "critical": true });
    define(
        &engine,
        json!({ "handlers": [screen, start("m", "event.n")] }),
    )
    .await;
    for n in 1..=3 {
        publish(&engine, "slow", n).await;
    }
    let slow = engine.next_job("screening").await;
    assert_has(
        &slow,
        json!({ "inputs": { "event": { "n": 1 }, "consumed": false }, "public": { "name": "paid", "key": "slow" } }),
    );
    publish(&engine, "quick", 4).await;
    engine
        .complete(
            &engine.next_job("screening").await,
            json!({ "consumed": false }),
        )
        .await;
    assert_eq!(marked(&engine, "m").await, [4]);
    assert_eq!(
        engine.all("instance.list", json!({})).await.len(),
        1,
        "a handler is no instance of anyone's"
    );
    let reasons = pluck(&pending(&engine).await, "/reason").to_string();
    assert_says(&reasons, "`screen` is at work");
    assert_says(&reasons, "an earlier event");

    engine.crash_and_restart().await;
    engine.complete(&slow, json!({ "consumed": true })).await;
    engine
        .refused("session_ended", "activity.complete", session(&slow))
        .await;
    engine
        .fail(&engine.next_job("screening").await, "down", false)
        .await;
    let third = engine.next_job("screening").await;
    engine
        .complete(&engine.accept(&third).await, json!({ "consumed": false }))
        .await;
    assert_eq!(marked(&engine, "m").await, [4, 3]);
    assert_says(&rejections(&engine).await.concat(), "`down`");
    assert_eq!(pending(&engine).await.len(), 0);
}

#[tokio::test]
async fn handlers_run_side_by_side_until_an_exclusive_one() {
    let engine = Engine::with(marker("m")).await;
    let outside = |id: &str| json!({ "id": id, "action": "job", "kind": id });
    define(&engine, json!({ "handlers": [outside("one"), outside("two"), start("m", "event.n").with(json!({ "exclusive": true }))] })).await;
    publish(&engine, "a", 1).await;
    for job in [engine.next_job("two").await, engine.next_job("one").await] {
        assert_eq!(marked(&engine, "m").await.len(), 0);
        engine.complete(&job, json!({ "consumed": true })).await;
    }
    assert_eq!(marked(&engine, "m").await, [1]);
}
