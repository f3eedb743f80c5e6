//! Starting instances, their flow and data, and reading them back.

use crate::support::*;

#[tokio::test]
async fn an_order_goes_through_a_task_an_event_and_a_job() {
    let review = task("review").with(json!({ "reads": ["amount"], "writes": ["approved"] }));
    let data = [
        "order string input public",
        "amount float input",
        "approved boolean output",
        "receipt string",
    ];
    let flow = [
        choice(
            "size",
            "amount > 1000",
            vec![review],
            vec![set("auto", json!({ "approved": "true" }))],
        ),
        wait(
            "paid",
            "payment.received",
            "order",
            json!({ "receipt": "event.receipt" }),
        ),
        job("ship").with(json!({ "reads": ["order", "receipt"] })),
    ];
    let engine =
        Engine::with(template(&data, flow).with(json!({ "title": "Order {order}" }))).await;

    let id = engine
        .launch(json!({ "order": "A-1", "amount": 1000.5 }))
        .await;
    let inputs = engine
        .by("clerk-1")
        .work(&id, "review", json!({ "approved": false }))
        .await;
    assert_eq!(inputs, json!({ "amount": 1000.5 }));
    engine
        .emit(
            "payment.received",
            json!({ "key": "A-1", "receipt": "R-1" }),
        )
        .await;
    let job = engine.next_job("work").await;
    assert_eq!(job["inputs"], json!({ "order": "A-1", "receipt": "R-1" }));
    engine.complete(&job, json!({})).await;

    let instance = engine.get(&id).await;
    assert_has(
        &instance,
        json!({
            "template": "p@1", "title": "Order A-1", "status": "finished", "initiator": "system",
            "nodes": { "auto": { "state": "skipped" }, "review": { "state": "completed", "agent": "clerk-1" } },
        }),
    );
    assert_eq!(
        instance["data"],
        json!({ "order": "A-1" }),
        "only public data shows"
    );
    assert!(text(&instance["ended_at"]).ends_with('Z'));

    let status = json!({ "instance": id, "status": "finished", "outputs": { "approved": false } });
    engine
        .hears(&engine.subject(&format!("status.p.{id}")), status)
        .await;
    let stream = engine
        .jetstream()
        .get_stream(format!("{}-status", engine.namespace))
        .await
        .unwrap();
    until(1, async || stream.get_info().await.unwrap().state.messages).await;
}

#[tokio::test]
async fn history_has_every_step_in_order_without_gaps() {
    let engine = Engine::with(template(&[], [task("a"), task("b")])).await;
    let id = engine.launch(json!({})).await;
    engine.by("clerk-1").work(&id, "a", json!({})).await;
    engine.by("clerk-2").work(&id, "b", json!({})).await;

    let history = engine
        .all("instance.history", json!({ "instance": id, "limit": 3 }))
        .await;
    let mut expected = vec![json!({ "type": "instance.started" })];
    for (node, agent) in [("a", "clerk-1"), ("b", "clerk-2")] {
        expected.push(json!({ "type": "node.activated", "node": node, "iteration": 1 }));
        expected.push(json!({ "type": "node.started", "node": node, "agent": agent }));
        expected.push(json!({ "type": "node.completed", "node": node, "agent": agent }));
    }
    expected.push(json!({ "type": "instance.finished" }));
    assert_eq!(pluck(&history, "/seq"), Value::from_iter(1..=8));
    assert_has(&json!(history), json!(expected));
}

#[tokio::test]
async fn parallel_branches_join_and_do_not_see_each_others_writes() {
    let branches = [
        vec![task("write").with(json!({ "writes": ["x"] }))],
        vec![task("first"), task("read").with(json!({ "reads": ["x"] }))],
    ];
    let flow = [
        block("both", "parallel", branches),
        task("after").with(json!({ "reads": ["x"] })),
    ];
    let engine = Engine::with(template(&["x integer input"], flow)).await;
    let (id, clerk) = (engine.launch(json!({ "x": 1 })).await, engine.by("clerk-1"));

    clerk.work(&id, "write", json!({ "x": 2 })).await;
    clerk.work(&id, "first", json!({})).await;
    clerk
        .refused("invalid_state", "activity.start", activity(&id, "after"))
        .await;
    assert_eq!(clerk.work(&id, "read", json!({})).await, json!({ "x": 1 }));
    assert_eq!(clerk.work(&id, "after", json!({})).await, json!({ "x": 2 }));
}

#[tokio::test]
async fn a_loop_reads_its_last_pass_and_counts_iterations() {
    let body = vec![
        task("a").with(json!({ "reads": ["n"] })),
        set("more", json!({ "n": "n + 1" })),
    ];
    let engine = Engine::with(template(
        &["n integer input output"],
        [repeat("again", "n >= 3", body)],
    ))
    .await;
    let (id, clerk) = (engine.launch(json!({ "n": 0 })).await, engine.by("clerk-1"));

    assert_eq!(clerk.work(&id, "a", json!({})).await, json!({ "n": 0 }));
    let stale = activity(&id, "a").with(json!({ "iteration": 1 }));
    clerk
        .refused("invalid_state", "activity.start", stale)
        .await;
    assert_eq!(clerk.work(&id, "a", json!({})).await, json!({ "n": 1 }));
    assert_eq!(clerk.work(&id, "a", json!({})).await, json!({ "n": 2 }));
    assert_has(
        &engine.get(&id).await,
        json!({ "outputs": { "n": 3 }, "nodes": { "a": { "iteration": 3 } } }),
    );
}

#[tokio::test]
async fn values_come_back_exactly() {
    let data = [
        "n integer input output",
        "s string input output",
        "d date input output",
        "j json input output",
    ];
    let engine = Engine::with(template(&data, [task("a")])).await;
    let values = json!({ "n": i64::MIN, "s": "'; \0 \u{1F30A}\r\n", "j": { "\0": [0.1, null] } });

    let id = engine
        .launch(
            values
                .clone()
                .with(json!({ "d": "2030-01-01T01:30:00+02:00" })),
        )
        .await;
    engine.by("clerk-1").work(&id, "a", json!({})).await;
    assert_eq!(
        engine.finishes(&id).await,
        values.with(json!({ "d": "2029-12-31T23:30:00Z" }))
    );
}

#[tokio::test]
async fn a_failing_expression_is_an_incident_of_its_own_instance() {
    let engine = Engine::with(template(
        &["n integer input output"],
        [set("s", json!({ "n": "10 / n" }))],
    ))
    .await;
    let (broken, sound) = (
        engine.launch(json!({ "n": 0 })).await,
        engine.launch(json!({ "n": 5 })).await,
    );

    let failed = json!({ "state": "failed", "error": { "code": "engine.expression" } });
    assert_has(
        &engine.get(&broken).await,
        json!({ "status": "running", "nodes": { "s": failed } }),
    );
    assert_eq!(engine.finishes(&sound).await, json!({ "n": 2 }));
}

#[tokio::test]
async fn a_business_key_is_unique_until_its_instance_ends() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let start = json!({ "template": "p", "key": "K-1" });

    let tries = (0..10).map(|_| engine.attempt("instance.start", start.clone()));
    let tries = futures_util::future::join_all(tries).await;
    let refusals = tries.iter().filter_map(|outcome| outcome.as_ref().err());
    assert_eq!(pluck(refusals, "/code"), json!(vec!["conflict"; 9]));

    engine.deploy(template(&[], [task("b")])).await;
    engine
        .refused("conflict", "instance.start", start.clone())
        .await;
    engine
        .deploy(template(&[], [task("a")]).with(json!({ "name": "q" })))
        .await;
    engine
        .call("instance.start", json!({ "template": "q", "key": "K-1" }))
        .await;

    let winner = tries.into_iter().find_map(Result::ok).unwrap();
    engine
        .by("clerk-1")
        .work(text(&winner["instance"]), "a", json!({}))
        .await;
    engine.call("instance.start", start).await;
}

#[tokio::test]
async fn the_list_pages_oldest_first() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let keys: Vec<_> = (0..7).map(|n| format!("K-{n}")).collect();
    for key in &keys {
        engine
            .call("instance.start", json!({ "template": "p", "key": key }))
            .await;
    }

    assert_eq!(
        list(&engine.call("instance.list", json!({ "limit": 3 })).await["items"]).len(),
        3
    );
    let all = engine.all("instance.list", json!({ "limit": 3 })).await;
    assert_eq!(pluck(&all, "/key"), json!(keys));
    assert_has(&all[0], json!({ "template": "p@1", "status": "running" }));
}
