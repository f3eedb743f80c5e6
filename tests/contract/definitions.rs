//! Event definitions, and what shows where events have got to.

use crate::support::*;

/// Waits for one `paid` with its key, and puts out that event's `n`.
pub fn waiting() -> Value {
    template(
        &["k string input", "got integer output"],
        [wait("w", "paid", "k", json!({ "got": "event.n" }))],
    )
}

/// Stays open, with the input `n` for lists to see.
pub fn marker(name: &str) -> Value {
    template(&["n json input public"], [task("a")]).with(json!({ "name": name }))
}

pub fn start(template: &str, n: &str) -> Value {
    json!({ "id": template, "action": "start", "template": template, "inputs": { "n": n } })
}

/// The `n` of each instance of a [`marker`], oldest first.
pub async fn marked(engine: &Engine, name: &str) -> Vec<Value> {
    let filter = json!({ "path": "template", "op": "eq", "value": format!("{name}@1") });
    let mut found = Vec::new();
    for item in engine
        .all("instance.list", json!({ "filter": filter }))
        .await
    {
        found.push(engine.get(text(&item["instance"])).await["data"]["n"].take());
    }
    found
}

pub async fn define(engine: &Engine, rest: Value) {
    engine
        .call("event.define", json!({ "name": "paid" }).with(rest))
        .await;
}

pub async fn publish(engine: &Engine, key: &str, n: impl Into<Value>) {
    engine
        .call(
            "event.publish",
            json!({ "name": "paid", "key": key, "payload": { "n": n.into() } }),
        )
        .await;
}

pub async fn rejections(engine: &Engine) -> Vec<String> {
    let all = engine.all("rejected.list", json!({})).await;
    all.iter()
        .map(|one| text(&one["error"]["message"]).to_owned())
        .collect()
}

pub async fn pending(engine: &Engine) -> Vec<Value> {
    engine.all("event.pending", json!({ "limit": 2 })).await
}

#[tokio::test]
async fn a_definition_gives_the_key_drops_what_does_not_fit_and_sets_the_lifetime() {
    let engine = Engine::with(waiting()).await;
    let filter = json!({ "path": "n", "op": "gt", "value": 0 });
    define(
        &engine,
        json!({ "key": "event.order.id", "where": filter, "ttl": "PT0S" }),
    )
    .await;
    let paid = |id: &str, n: i64| json!({ "order": { "id": id }, "key": "other", "n": n });
    engine
        .call(
            "event.publish",
            json!({ "name": "paid", "payload": paid("a", 1) }),
        )
        .await;
    let id = engine.launch(json!({ "k": "a" })).await;
    engine.assert_states(&id, json!({ "w": "activated" })).await;

    define(&engine, json!({ "key": "event.order.id", "where": filter })).await;
    engine.emit("paid", paid("a", 0)).await;
    engine.emit("paid", json!({ "n": 2 })).await;
    engine.emit("paid", paid("a", 3)).await;
    assert_eq!(engine.finishes(&id).await["got"], 3);
    assert_says(&rejections(&engine).await.concat(), "no usable key");

    assert_has(
        &json!(engine.all("event.list", json!({})).await),
        json!([{ "name": "paid", "key": "event.order.id" }]),
    );
    engine
        .call("event.undefine", json!({ "name": "paid" }))
        .await;
    engine
        .refused("not_found", "event.undefine", json!({ "name": "paid" }))
        .await;
}

#[tokio::test]
async fn cloud_events_count_once_in_either_mode() {
    let engine = Engine::with(waiting()).await;
    let structured = |id, data: Value| {
        json!({ "specversion": "1.0", "source": "/shop 1", "id": id, "subject": "a b" }).with(data)
    };
    let binary = |id| {
        engine
            .header("ce-specversion", "1.0")
            .header("CE-Source", "/shop%201")
            .header("ce-subject", "a%20b")
            .header("ce-id", id)
    };
    engine
        .emit("paid", structured("1", json!({ "data": { "n": 1 } })))
        .await;
    binary("1").emit("paid", json!({ "n": -1 })).await;
    binary("2").emit("paid", json!({ "n": 2 })).await;
    engine
        .emit(
            "paid",
            structured("3", json!({ "data_base64": "eyJuIjozfQ==" })),
        )
        .await;
    until(3, async || pending(&engine).await.len()).await;
    let again = structured("2", json!({ "data": { "n": -2 } }));
    engine
        .call("event.publish", json!({ "name": "paid", "payload": again }))
        .await;
    for n in 1..=3 {
        assert_eq!(
            engine
                .finishes(&engine.launch(json!({ "k": "a b" })).await)
                .await["got"],
            n
        );
    }
    assert_eq!(pending(&engine).await.len(), 0);
}

#[tokio::test]
async fn a_bad_definition_is_refused_with_its_place() {
    let engine = Engine::with(marker("m")).await;
    let handler = |rest: Value| json!({ "handlers": [start("m", "1").with(rest)] });
    for (code, bad, says) in [
        (
            "invalid_request",
            json!({ "key": "order.id" }),
            "`event.order`",
        ),
        (
            "invalid_request",
            json!({ "handlers": [start("m", "1"), start("m", "2")] }),
            "twice",
        ),
        (
            "invalid_request",
            handler(json!({ "action": "deliver" })),
            "handlers[0].template",
        ),
        (
            "invalid_request",
            handler(json!({ "inputs": { "n": "1", "nn": "1" } })),
            "no input `nn`",
        ),
        (
            "invalid_request",
            json!({ "handlers": [{ "id": "s", "action": "start", "template": "m" }] }),
            "needs the input `n`",
        ),
        ("not_found", handler(json!({ "template": "mm" })), "`m`"),
        (
            "invalid_request",
            json!({ "source": { "cron": "* * * * *", "every": "PT1S" } }),
            "exactly one",
        ),
        (
            "invalid_request",
            json!({ "source": { "cron": "61 * * * *" } }),
            "cron",
        ),
        (
            "invalid_request",
            json!({ "source": { "subject": engine.subject("rpc.>") } }),
            "another system",
        ),
        (
            "invalid_request",
            json!({ "source": { "directory": "/srv/in" } }),
            "source.directory",
        ),
        (
            "not_found",
            json!({ "source": { "mailbox": "support" } }),
            "`mailboxes`",
        ),
    ] {
        let error = engine
            .refused(code, "event.define", json!({ "name": "paid" }).with(bad))
            .await;
        assert_says(text(&error["message"]), says);
    }
    assert_eq!(engine.all("event.list", json!({})).await.len(), 0);
}

#[tokio::test]
async fn a_wait_that_has_gone_takes_no_event_and_the_reason_is_shown() {
    let picky = wait("w", "paid", "k", json!({ "got": "event.n" }))
        .with(json!({ "where": { "path": "n", "op": "gt", "value": 5 } }));
    let engine = Engine::with(template(
        &["k string input", "got integer"],
        [block("first", "race", [vec![picky], vec![task("t")]])],
    ))
    .await;
    let [skipped, cancelled, open] = [
        engine.launch(json!({ "k": "a" })).await,
        engine.launch(json!({ "k": "a" })).await,
        engine.launch(json!({ "k": "b" })).await,
    ];
    engine.by("clerk-1").begin(&skipped, "t").await;
    engine
        .call("instance.abort", json!({ "instance": cancelled }))
        .await;
    publish(&engine, "a", 6).await;
    publish(&engine, "b", 1).await;
    engine
        .call("event.publish", json!({ "name": "other" }))
        .await;

    for (event, reason) in pending(&engine).await.iter().zip([
        "other keys, such as `b`",
        "its `where`",
        "nothing waits",
    ]) {
        assert_says(text(&event["reason"]), reason);
    }
    let of_b = engine
        .call("event.pending", json!({ "name": "paid", "key": "b" }))
        .await;
    assert_has(
        &of_b,
        json!({ "items": [{ "payload": { "n": 1 } }], "waits": [{ "instance": open, "node": "w" }] }),
    );
    let shown = engine.cli(&["events", "paid"]).await.exits(0).stdout;
    assert!(
        shown.contains("other keys") && shown.contains(&open),
        "{shown}"
    );
}

#[tokio::test]
async fn numbered_events_arrive_once_and_in_order_while_workers_are_killed() {
    const KEYS: usize = 25;
    const EACH: usize = 60;
    let mut engine = Engine::with(crate::events::collector()).await;
    engine.add_workers(1).await;
    let mut instances = Vec::new();
    for n in 0..EACH {
        if n < KEYS {
            instances.push(
                engine
                    .client()
                    .call(
                        "instance.start",
                        &json!({ "template": "p", "inputs": { "k": n.to_string() } }),
                    )
                    .await
                    .unwrap(),
            );
        }
        for key in 0..KEYS {
            let tick = json!({ "key": key, "n": n });
            engine
                .emit(
                    "clock.tick",
                    if n + 1 == EACH {
                        tick.with(json!({ "last": true }))
                    } else {
                        tick
                    },
                )
                .await;
        }
        if n % 20 == 10 {
            // The worker that moves the events dies in the middle of them.
            let leader = eventually(async || {
                let mut logs = engine
                    .workers
                    .iter_mut()
                    .map(|worker| worker.output().stderr);
                logs.position(|log| log.contains("leading"))
                    .ok_or("nobody leads".to_owned())
            });
            let leader = leader.await;
            engine.workers.remove(leader).stop(Signal::SIGKILL).await;
            engine.add_workers(1).await;
        }
    }
    let expected: String = (0..EACH).map(|n| format!("{n} ")).collect();
    for started in instances {
        assert_eq!(
            engine.finishes(text(&started["instance"])).await["seen"],
            expected
        );
    }
    assert_eq!(pending(&engine).await.len(), 0);
}

#[tokio::test]
async fn the_history_stream_has_every_entry_if_it_is_switched_on() {
    let mut engine = Engine::without_workers().await;
    engine
        .settings
        .push(("ANABRANCH_HISTORY_STREAM", "true".to_owned()));
    engine.add_workers(1).await;
    engine.deploy(waiting()).await;
    let id = engine.launch(json!({ "k": "a" })).await;
    publish(&engine, "a", 1).await;
    let history = engine.history(&id).await;
    for entry in &history {
        engine
            .hears(
                &engine.subject(&format!("history.p.{id}")),
                entry.clone().with(json!({ "template": "p@1" })),
            )
            .await;
    }
    let stream = engine
        .jetstream()
        .get_stream(format!("{}-history", engine.namespace))
        .await
        .unwrap();
    until(history.len() as u64, async || {
        stream.get_info().await.unwrap().state.messages
    })
    .await;
}

#[tokio::test]
async fn a_file_of_events_is_published_whole_or_not_at_all_and_only_once() {
    let (engine, folder) = (Engine::start().await, Folder::default());
    let publish = async |name, content: &str| {
        let file = folder.file(name, content);
        engine
            .cli(&[
                "publish",
                "paid",
                "--file",
                &file,
                "--key-field=order",
                "--idempotency-key",
                name,
            ])
            .await
    };
    let said = publish("bad.jsonl", "{\"order\": 1}\n{\"n\": 2}\n{\n")
        .await
        .exits(2)
        .stderr;
    assert!(
        said.contains("bad.jsonl:2") && said.contains("bad.jsonl:3"),
        "{said}"
    );
    for _ in 0..2 {
        publish("good.csv", "\u{FEFF}order;n\r\n007;1,5\r\n8;2\r\n")
            .await
            .exits(0);
    }
    assert_has(
        &json!(pending(&engine).await),
        json!([{ "key": "007", "payload": { "n": 1.5 } }, { "key": "8" }]),
    );
}
