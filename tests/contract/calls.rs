//! Child instances: `call`, `for_each` and the tree.

use crate::support::*;

/// Has a job turn `n` into `m`.
fn child() -> Value {
    let flow = [job("compute").with(json!({ "reads": ["n"], "writes": ["m"] }))];
    template(&["n integer input", "m integer output"], flow).with(json!({ "name": "child" }))
}

/// A template of this name that gives `m` the value of an expression on `n`.
fn formula(name: &str, expression: &str) -> Value {
    template(
        &["n integer input", "m integer output"],
        [set("s", json!({ "m": expression }))],
    )
    .with(json!({ "name": name }))
}

fn each(callee: Value, limit: Option<u32>) -> Value {
    let fields = json!({ "for_each": { "data": "ns", "as": "n", "limit": limit }, "writes": [{ "data": "ms", "as": "m" }] });
    template(
        &["ns list:integer input", "ms list:integer output"],
        [call("each", callee).with(fields)],
    )
}

async fn square(engine: &Engine, job: &Value) {
    engine
        .complete(
            job,
            json!({ "m": job["inputs"]["n"].as_i64().unwrap().pow(2) }),
        )
        .await;
}

async fn tree(engine: &Engine, id: &str) -> Value {
    engine
        .call("instance.tree", json!({ "instance": id }))
        .await
}

#[tokio::test]
async fn a_call_feeds_its_child_and_takes_the_outputs_across_a_crash() {
    let mapping =
        json!({ "reads": [{ "data": "x", "as": "n" }], "writes": [{ "data": "y", "as": "m" }] });
    let mut engine = Engine::with(template(
        &["x integer input", "y integer output"],
        [call("c", child()).with(mapping)],
    ))
    .await;
    let id = engine.launch(json!({ "x": 7 })).await;
    let job = engine.next_job("work").await;
    assert_eq!(engine.get(text(&job["instance"])).await["parent"], id);

    square(&engine, &job).await;
    engine.crash_and_restart().await;
    assert_eq!(engine.finishes(&id).await, json!({ "y": 49 }));
    let child =
        json!({ "instance": job["instance"], "node": "c", "iteration": 1, "status": "finished" });
    assert_has(
        &tree(&engine, &id).await,
        json!({ "instance": id, "template": "p@1", "children": [child] }),
    );
}

#[tokio::test]
async fn a_reference_is_pinned_at_deploy() {
    let engine = Engine::start().await;
    let parent = template(
        &["n integer input", "m integer output"],
        [call("c", "f").with(json!({ "reads": ["n"], "writes": ["m"] }))],
    );
    let error = engine
        .refused(
            "check_failed",
            "template.deploy",
            json!({ "templates": [parent] }),
        )
        .await;
    assert_says(&error["details"].to_string(), "unknown_template");

    engine
        .call(
            "template.deploy",
            json!({ "templates": [parent, formula("f", "n + 1")] }),
        )
        .await;
    engine.deploy(formula("f", "n + 2")).await;
    assert_eq!(
        engine
            .finishes(&engine.launch(json!({ "n": 0 })).await)
            .await["m"],
        1
    );
}

#[tokio::test]
async fn select_names_the_callee_when_the_node_runs() {
    let select =
        node("c", "call").with(json!({ "select": "which", "reads": ["n"], "writes": ["m"] }));
    let engine = Engine::with(template(
        &["which string input", "n integer input", "m integer output"],
        [select],
    ))
    .await;
    let early = engine.launch(json!({ "which": "f", "n": 0 })).await;
    engine.node_reaches(&early, "c", "failed").await;

    engine.deploy(formula("f", "n + 1")).await;
    engine.deploy(formula("f", "n + 2")).await;
    engine.call("activity.retry", activity(&early, "c")).await;
    assert_eq!(engine.finishes(&early).await["m"], 2);
    assert_eq!(
        engine
            .finishes(&engine.launch(json!({ "which": "f@1", "n": 0 })).await)
            .await["m"],
        1
    );
}

#[tokio::test]
async fn for_each_keeps_to_its_limit_and_collects_in_input_order() {
    let engine = Engine::with(each(child(), Some(2))).await;
    let id = engine.launch(json!({ "ns": [3, 1, 4, 2] })).await;
    let mut jobs = [engine.next_job("work").await, engine.next_job("work").await];
    jobs.sort_by_key(|job| job["inputs"]["n"].as_i64());
    assert_eq!(pluck(&jobs, "/inputs/n"), json!([1, 3]));
    assert_eq!(list(&tree(&engine, &id).await["children"]).len(), 2);

    square(&engine, &jobs[0]).await;
    for _ in 0..2 {
        square(&engine, &engine.next_job("work").await).await;
    }
    square(&engine, &jobs[1]).await;
    assert_eq!(engine.finishes(&id).await, json!({ "ms": [9, 1, 16, 4] }));
}

#[tokio::test]
async fn an_empty_list_completes_at_once() {
    let engine = Engine::with(each(child(), None)).await;
    let id = engine.launch(json!({ "ns": [] })).await;
    assert_has(
        &engine.get(&id).await,
        json!({ "status": "finished", "outputs": { "ms": [] } }),
    );
}

#[tokio::test]
async fn an_aborted_child_fails_the_call_and_a_retry_runs_only_that_one() {
    let engine = Engine::with(each(child(), None)).await;
    let id = engine.launch(json!({ "ns": [2, 3] })).await;
    let (lost, kept) = (engine.next_job("work").await, engine.next_job("work").await);
    engine
        .call("instance.abort", json!({ "instance": lost["instance"] }))
        .await;
    square(&engine, &kept).await;
    let failed = engine.node_reaches(&id, "each", "failed").await;
    assert_eq!(
        failed["nodes"]["each"]["error"]["code"],
        "engine.child_aborted"
    );

    engine.call("activity.retry", activity(&id, "each")).await;
    let again = engine.next_job("work").await;
    assert_eq!(again["inputs"], lost["inputs"]);
    square(&engine, &again).await;
    assert_eq!(engine.finishes(&id).await, json!({ "ms": [4, 9] }));
}

#[tokio::test]
async fn a_cancelled_call_takes_its_child_along() {
    let embedded = template(&[], [task("inside")]);
    let guarded = scope(
        "s",
        vec![call("c", embedded)],
        json!([{ "id": "stopped", "event": "stop" }]),
    );
    let engine = Engine::with(template(&[], [guarded])).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    until(json!(["inside"]), async || clerk.offered().await).await;

    engine.emit("stop", json!({})).await;
    engine.finishes(&id).await;
    until(json!([]), async || clerk.offered().await).await;
    assert_eq!(tree(&engine, &id).await["children"][0]["status"], "aborted");
}

#[tokio::test]
async fn a_large_tree_is_paged_and_can_be_searched() {
    let engine = Engine::with(each(formula("f", "n * 2"), None)).await;
    let id = engine
        .launch(json!({ "ns": Value::from_iter(0..120) }))
        .await;
    assert_eq!(
        engine.finishes(&id).await["ms"],
        Value::from_iter((0..120).map(|n| n * 2))
    );

    let (mut indices, mut request) = (Vec::new(), json!({ "instance": id, "limit": 50 }));
    loop {
        let page = engine.call("instance.tree", request.clone()).await;
        assert!(list(&page["children"]).len() <= 50);
        indices.extend(
            list(&page["children"])
                .iter()
                .filter_map(|child| child["index"].as_u64()),
        );
        if page["next"].is_null() {
            break;
        }
        request["cursor"] = page["next"].clone();
    }
    indices.sort_unstable();
    assert_eq!(indices, Vec::from_iter(0..120));

    for (value, matches) in [(238, true), (239, false)] {
        let filter = json!({ "path": "outputs.m", "op": "eq", "value": value });
        assert_eq!(
            engine
                .call("instance.tree", json!({ "instance": id, "filter": filter }))
                .await["matches"],
            matches
        );
    }
}
