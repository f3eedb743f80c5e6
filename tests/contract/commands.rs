//! Idempotency keys, and commands on the stream.

use crate::support::*;

async fn engine() -> Engine {
    Engine::with(template(&["n integer input"], [task("a")])).await
}

fn start(n: i64) -> Value {
    json!({ "template": "p", "inputs": { "n": n } })
}

async fn instances(engine: &Engine) -> usize {
    engine.all("instance.list", json!({})).await.len()
}

#[tokio::test]
async fn a_key_takes_effect_once_across_workers_restarts_and_both_ways_in() {
    let mut engine = engine().await;
    let keyed = engine.key("k");
    let replies =
        futures_util::future::join_all((0..30).map(|_| keyed.call("instance.start", start(1))))
            .await;
    assert_eq!(replies, vec![replies[0].clone(); 30]);

    engine.stop_workers(Signal::SIGKILL).await;
    engine.add_workers(1).await;
    assert_eq!(
        engine
            .header("IDEMPOTENCY-KEY", "k")
            .call("instance.start", start(1))
            .await,
        replies[0]
    );
    assert_eq!(
        keyed.queue("instance.start", start(1)).await.await["result"],
        replies[0]
    );
    assert_eq!(instances(&engine).await, 1);
}

#[tokio::test]
async fn a_key_belongs_to_one_request_of_one_caller() {
    let engine = engine().await;
    let keyed = engine.key("k");
    let first = keyed.call("instance.start", start(1)).await;
    keyed.refused("conflict", "instance.start", start(2)).await;
    keyed
        .refused("conflict", "org.put", json!({ "agents": [{ "id": "x" }] }))
        .await;

    let reordered = r#"{ "inputs": { "n": 1 }, "template": "p" }"#;
    assert_eq!(
        keyed.send("instance.start", reordered).await["result"],
        first
    );
    assert_ne!(
        keyed.by("clerk-1").call("instance.start", start(1)).await,
        first
    );
}

#[tokio::test]
async fn a_refusal_is_kept_too() {
    let engine = Engine::start().await;
    let first = engine
        .key("k")
        .refused("not_found", "instance.start", start(1))
        .await;
    engine
        .deploy(template(&["n integer input"], [task("a")]))
        .await;
    assert_eq!(
        engine
            .key("k")
            .refused("not_found", "instance.start", start(1))
            .await,
        first
    );
}

#[tokio::test]
async fn the_stored_reply_can_be_read_by_its_caller() {
    let engine = engine().await;
    let result = engine.key("k").call("instance.start", start(1)).await;
    let stored = engine.call("command.get", json!({ "key": "k" })).await;
    assert_has(&stored, json!({ "ok": true, "result": result }));
    engine
        .refused("not_found", "command.get", json!({ "key": "other" }))
        .await;
    engine
        .by("clerk-1")
        .refused("not_found", "command.get", json!({ "key": "k" }))
        .await;
}

#[tokio::test]
async fn commands_wait_for_a_worker_and_leave_the_stream_once_handled() {
    let mut engine = engine().await;
    engine.stop_workers(Signal::SIGTERM).await;
    let reply = engine.by("clerk-1").queue("instance.start", start(1)).await;
    for n in 0..20 {
        engine
            .publish("cmd.instance.start", start(n).to_string())
            .await;
    }
    engine.add_workers(2).await;

    assert_eq!(
        engine.get(text(&reply.await["result"]["instance"])).await["initiator"],
        "clerk-1"
    );
    let stream = engine
        .jetstream()
        .get_stream(format!("{}-commands", engine.namespace))
        .await
        .unwrap();
    until(0, async || stream.get_info().await.unwrap().state.messages).await;
    assert_eq!(instances(&engine).await, 21);
}

#[tokio::test]
async fn bad_commands_are_recorded_and_block_nothing() {
    let engine = engine().await;
    engine.publish("cmd.instance.start", *b"{ \0 \xff").await;
    engine.publish("cmd.instance.strat", "{}").await;
    let refused = engine
        .queue("instance.start", json!({ "template": "q" }))
        .await
        .await;
    assert_eq!(refused["error"]["code"], "not_found");
    assert_eq!(
        engine.queue("instance.start", start(1)).await.await["ok"],
        true
    );

    until(3, async || {
        engine.all("rejected.list", json!({})).await.len()
    })
    .await;
    let rejected = engine.all("rejected.list", json!({ "limit": 2 })).await;
    for (op, code) in [
        ("start", "invalid_request"),
        ("strat", "invalid_request"),
        ("start", "not_found"),
    ] {
        let expected = json!({ "subject": engine.subject(&format!("cmd.instance.{op}")), "error": { "code": code } });
        assert!(
            rejected.iter().any(|item| has(item, &expected)),
            "{expected} is not in {rejected:#?}"
        );
    }
    engine
        .by("clerk-1")
        .refused("forbidden", "rejected.list", json!({}))
        .await;
}

#[tokio::test]
async fn a_reply_goes_only_to_an_inbox() {
    let engine = engine().await;
    let elsewhere = engine.subject("signal.elsewhere");
    let misdirected = engine.header("Anabranch-Reply-To", &elsewhere);
    misdirected
        .publish("cmd.instance.start", start(1).to_string())
        .await;

    // A command is acknowledged after its reply, so an empty stream means that none will come.
    let stream = engine
        .jetstream()
        .get_stream(format!("{}-commands", engine.namespace))
        .await
        .unwrap();
    until(0, async || stream.get_info().await.unwrap().state.messages).await;
    engine.call("ping", json!({})).await;
    assert_eq!(engine.heard(&elsewhere).len(), 0);
}
