//! Savepoints, resets, and reading contexts.

use crate::support::*;

/// A task that has saved `x` = 1, 2, 3 under `one`, `two` and `three`.
async fn with_savepoints() -> (Engine, String, Value) {
    let flow = [task("a").with(json!({ "writes": ["x"] }))];
    let engine = Engine::with(template(&["x integer output public"], flow)).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let context = clerk.begin(&id, "a").await;
    for (name, n) in [("one", 1), ("two", 2), ("three", 3)] {
        clerk
            .save(
                &context,
                json!({ "savepoint": name, "outputs": { "x": n }, "state": { "at": n } }),
            )
            .await;
    }
    (engine, id, context)
}

#[tokio::test]
async fn savepoints_are_listed_in_order_and_a_name_used_again_is_overwritten() {
    let (engine, id, context) = with_savepoints().await;
    let clerk = engine.by("clerk-1");
    let named = |name| session(&context).with(json!({ "savepoint": name }));
    let expected =
        json!({ "names": ["one", "two", "three"], "outputs": { "x": 2 }, "state": { "at": 2 } });
    assert_has(
        &clerk.call("activity.savepoints", named("two")).await,
        expected,
    );
    clerk
        .refused("not_found", "activity.savepoints", named("four"))
        .await;

    clerk
        .save(
            &context,
            json!({ "savepoint": "three", "outputs": { "x": 30 } }),
        )
        .await;
    let expected = json!({ "names": ["one", "two", "three"], "outputs": { "x": 30 } });
    assert_has(
        &clerk.call("activity.savepoints", named("three")).await,
        expected,
    );
    assert!(
        engine.get(&id).await["data"]["x"].is_null(),
        "saved work is the activity's own"
    );
}

#[tokio::test]
async fn a_reset_to_a_savepoint_drops_what_came_after_it() {
    let (engine, id, context) = with_savepoints().await;
    let clerk = engine.by("clerk-1");
    clerk.save(&context, json!({ "outputs": { "x": 4 } })).await;
    clerk
        .refused(
            "not_found",
            "activity.reset",
            session(&context).with(json!({ "to": "four" })),
        )
        .await;
    clerk
        .call(
            "activity.reset",
            session(&context).with(json!({ "to": "two" })),
        )
        .await;
    engine.assert_states(&id, json!({ "a": "suspended" })).await;

    let resumed = clerk.call("activity.resume", activity(&id, "a")).await;
    assert_has(
        &resumed,
        json!({ "savepoint": "two", "outputs": { "x": 2 }, "state": { "at": 2 } }),
    );
    assert_eq!(
        clerk.call("activity.savepoints", session(&resumed)).await["names"],
        json!(["one", "two"])
    );
}

#[tokio::test]
async fn a_plain_reset_offers_the_task_afresh() {
    let (engine, id, context) = with_savepoints().await;
    let clerk = engine.by("clerk-1");
    clerk.call("activity.reset", session(&context)).await;
    clerk
        .refused("session_ended", "activity.save", session(&context))
        .await;

    let fresh = json!({ "resumed": false, "savepoint": null, "outputs": {}, "state": null });
    assert_has(&engine.by("clerk-2").begin(&id, "a").await, fresh);
}

#[tokio::test]
async fn reading_a_context_changes_nothing() {
    let (engine, id, context) = with_savepoints().await;
    let (clerk, before) = (engine.by("clerk-1"), engine.history(&id).await);
    let by_session = clerk.call("activity.context", session(&context)).await;
    assert_has(
        &by_session,
        json!({ "session": context["session"], "savepoint": "three", "outputs": { "x": 3 } }),
    );
    assert_has(
        &clerk.call("activity.context", activity(&id, "a")).await,
        json!({ "session": null, "node": "a" }),
    );

    assert_eq!(engine.history(&id).await, before);
    clerk.complete(&context, json!({})).await;
}

#[tokio::test]
async fn contexts_come_for_a_list_and_for_completed_iterations() {
    let body = vec![task("a").with(json!({ "reads": ["n"], "writes": ["n"] }))];
    let engine = Engine::with(template(
        &["n integer input"],
        [repeat("again", "n > 100", body)],
    ))
    .await;
    let (id, clerk) = (engine.launch(json!({ "n": 0 })).await, engine.by("clerk-1"));
    for n in [10, 20] {
        clerk.work(&id, "a", json!({ "n": n })).await;
    }

    let pass = |n| activity(&id, "a").with(json!({ "iteration": n }));
    let asked = json!({ "activities": [pass(1), pass(2), activity(&id, "b"), activity(&id, "a")] });
    let expected = json!([
        { "ok": true, "result": { "inputs": { "n": 0 }, "outputs": { "n": 10 } } },
        { "ok": true, "result": { "inputs": { "n": 10 }, "outputs": { "n": 20 } } },
        { "ok": false, "error": { "code": "not_found" } },
        { "ok": true, "result": { "iteration": 3, "inputs": { "n": 20 }, "outputs": {} } },
    ]);
    assert_has(
        &engine.call("activity.context", asked).await["items"],
        expected,
    );

    let error = engine
        .by("manager-1")
        .attempt("activity.context", activity(&id, "a"))
        .await
        .unwrap_err();
    assert!(
        matches!(text(&error["code"]), "wrong_agent" | "forbidden"),
        "{error}"
    );
}
