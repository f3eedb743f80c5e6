//! Finding and governing deployed templates: lists, graphs, flags and locks.

use crate::support::*;

fn named(name: &str, flow: impl IntoIterator<Item = Value>) -> Value {
    template(&[], flow).with(json!({ "name": name }))
}

fn flags(template: &str, status: Value) -> Value {
    json!({ "template": template, "status": status })
}

async fn listed(caller: &Caller, request: Value) -> Value {
    pluck(&caller.all("template.list", request).await, "/id")
}

#[tokio::test]
async fn the_list_is_filtered_paged_and_shows_only_what_the_caller_may_read() {
    let engine = Engine::with(named("a", [task("one")])).await;
    engine.deploy(named("a", [job("two")])).await;
    let closed = json!({ "starters": { "role": "manager" }, "attributes": { "area": "hr" } });
    engine.deploy(named("b", []).with(closed)).await;
    let retire = flags("a@1", json!({ "startable": false }));
    engine.call("template.set_status", retire).await;

    let all = engine.all("template.list", json!({ "limit": 2 })).await;
    assert_eq!(pluck(&all, "/id"), json!(["a@1", "a@2", "b@1"]));
    assert_eq!(pluck(&all, "/definition"), json!([null, null, null]));
    let clerk = engine.by("clerk-1");
    assert_eq!(listed(&clerk, json!({})).await, json!(["a@1", "a@2"]));
    assert_eq!(
        listed(&clerk, json!({ "startable": true })).await,
        json!(["a@2"])
    );
    for (path, value, expected) in [
        ("status.startable", json!(false), "a@1"),
        ("definition.flow.*.type", json!("job"), "a@2"),
        ("definition.attributes.area", json!("hr"), "b@1"),
    ] {
        let request = json!({ "filter": { "path": path, "op": "eq", "value": value } });
        assert_eq!(listed(&engine, request).await, json!([expected]));
    }
    let typo = json!({ "filter": { "not": { "path": "nmae", "op": "exists" } } });
    let error = engine
        .refused("invalid_request", "template.list", typo)
        .await;
    assert_says(text(&error["message"]), "filter.not.path");
}

#[tokio::test]
async fn flags_govern_starts_and_which_version_a_name_means() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    engine.deploy(template(&[], [task("b")])).await;
    let set =
        async |version, status| (engine.call("template.set_status", flags(version, status))).await;
    let status = set("p@2", json!({ "outdated": true })).await;
    assert_has(&status, json!({ "outdated": true, "startable": true }));
    let id = engine.launch(json!({})).await;
    assert_eq!(engine.get(&id).await["template"], "p@1");

    set("p@1", json!({ "startable": false })).await;
    // Whichever worker takes the start has seen the change.
    for _ in 0..6 {
        (engine.refused(
            "invalid_state",
            "instance.start",
            json!({ "template": "p" }),
        ))
        .await;
    }
    engine.by("clerk-1").work(&id, "a", json!({})).await;
    let by_clerk = flags("p@1", json!({ "startable": true }));
    (engine
        .by("clerk-1")
        .refused("forbidden", "template.set_status", by_clerk))
    .await;
}

#[tokio::test]
async fn a_version_stays_callable_while_a_startable_one_calls_it() {
    let engine = Engine::with(named("child", [])).await;
    engine.deploy(template(&[], [call("c", "child")])).await;
    let op = "template.set_status";
    for status in [json!({ "callable": false }), json!({ "outdated": true })] {
        let error = engine
            .refused("invalid_state", op, flags("child", status))
            .await;
        assert_says(text(&error["message"]), "p@1");
    }
    engine
        .call(op, flags("p", json!({ "startable": false })))
        .await;
    engine
        .call(op, flags("child", json!({ "callable": false })))
        .await;
    (engine.refused(
        "invalid_state",
        op,
        flags("p", json!({ "startable": true })),
    ))
    .await;

    let caller = json!({ "templates": [named("q", [call("c", "child@1")])] });
    engine
        .refused("invalid_state", "template.deploy", caller)
        .await;
    let both = json!({ "templates": [named("child", []), named("q", [call("c", "child")])] });
    engine
        .refused("invalid_state", "template.deploy", both)
        .await;
    let select = node("c", "call").with(json!({ "select": "'child@1'" }));
    engine.deploy(template(&[], [select])).await;
    let failed = json!({ "nodes": { "c": { "error": { "code": "engine.bad_call" } } } });
    engine
        .reaches(&engine.launch(json!({})).await, failed)
        .await;
}

#[tokio::test]
async fn a_lock_keeps_others_out_until_it_is_released_or_expires() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let admin = json!({ "agents": [{ "id": "ann", "roles": ["admin"] }] });
    engine.call("org.put", admin).await;
    let (ann, p) = (engine.by("ann"), json!({ "template": "p" }));
    let running = engine.launch(json!({})).await;
    for _ in 0..2 {
        assert_eq!(ann.call("template.lock", p.clone()).await["agent"], "ann");
    }
    assert_eq!(
        engine.call("template.get", p.clone()).await["lock"]["agent"],
        "ann"
    );

    for op in [
        "instance.start",
        "template.lock",
        "template.unlock",
        "template.archive",
    ] {
        engine.key(op).refused("locked", op, p.clone()).await;
    }
    (engine.refused("locked", "template.set_status", flags("p", json!({})))).await;
    ann.launch(json!({})).await;
    engine.by("clerk-1").work(&running, "a", json!({})).await;

    ann.call("template.unlock", p.clone()).await;
    let again = engine.key("instance.start");
    again.call("instance.start", p.clone()).await;

    let ttl = |ttl| p.clone().with(json!({ "ttl": ttl }));
    ann.refused("too_large", "template.lock", ttl("P2D")).await;
    ann.call("template.lock", ttl("PT0.2S")).await;
    until(true, async || {
        engine.attempt("instance.start", p.clone()).await.is_ok()
    })
    .await;
}

#[tokio::test]
async fn an_embedded_template_is_read_on_its_own_and_has_its_parents_status() {
    let engine = Engine::with(template(&[], [call("c", named("inner", [task("a")]))])).await;
    let status = json!({ "changeable": false });
    (engine.refused(
        "invalid_request",
        "template.set_status",
        flags("p/c", status.clone()),
    ))
    .await;
    engine
        .call("template.set_status", flags("p", status.clone()))
        .await;

    let inner = json!({ "template": "p/c" });
    let expected = json!({ "id": "p@1/c", "status": status, "definition": { "name": "inner" } });
    assert_has(&engine.call("template.get", inner.clone()).await, expected);
    let graph = engine.call("template.graph", inner).await;
    assert_eq!(
        pluck(list(&graph["nodes"]), "/id"),
        json!([":start", "a", ":finish"])
    );
}

#[tokio::test]
async fn a_graph_has_an_instances_states_and_comes_in_pages_if_it_is_large() {
    let title = json!({ "title": "x".repeat(300) });
    let flow = (0..2_000).map(|n| node(&format!("n{n}"), "task").with(title.clone()));
    let engine = Engine::with(template(&[], flow)).await;
    let mut request = json!({ "instance": engine.launch(json!({})).await });
    (engine
        .by("clerk-1")
        .refused("forbidden", "template.graph", request.clone()))
    .await;
    engine
        .refused("invalid_request", "template.graph", json!({}))
        .await;

    let (mut nodes, mut edges, mut pages) = (Vec::new(), 0, 0);
    while pages == 0 || !request["cursor"].is_null() {
        let page = engine.call("template.graph", request.clone()).await;
        nodes.extend_from_slice(list(&page["nodes"]));
        (edges, pages) = (edges + list(&page["edges"]).len(), pages + 1);
        request["cursor"] = page["next"].clone();
    }
    assert_eq!((nodes.len(), edges, pages), (2_002, 2_001, 2));
    assert_eq!(
        pluck(&nodes[1..3], "/state"),
        json!(["activated", "pending"])
    );
}

#[tokio::test]
async fn the_tree_counts_each_versions_instances() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let mut ids = Vec::new();
    for _ in 0..3 {
        ids.push(engine.launch(json!({})).await);
    }
    engine.control("abort", &ids[0]).await;
    engine.control("abort", &ids[1]).await;
    engine.control("archive", &ids[1]).await;
    engine.deploy(template(&[], [task("b")])).await;

    let first =
        json!({ "id": "p@1", "instances": 3, "open_instances": 1, "archived_instances": 1 });
    let versions = json!([first, { "id": "p@2", "instances": 0 }]);
    let tree = engine.call("template.tree", json!({ "name": "p" })).await;
    assert_has(&tree, json!({ "versions": versions, "next": null }));
    engine
        .refused("not_found", "template.tree", json!({ "name": "q" }))
        .await;
}
