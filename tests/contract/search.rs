//! Filters on instances, through the index, SQL and the evaluator.

use futures_util::future::join_all;

use crate::support::*;

fn test(path: &str, op: &str, value: impl Into<Value>) -> Value {
    json!({ "path": path, "op": op, "value": value.into() })
}

async fn keys(caller: &Caller, filter: Value) -> String {
    let found = (caller.all("instance.list", json!({ "filter": filter, "limit": 2 }))).await;
    found.iter().map(|one| text(&one["key"])).collect()
}

async fn start(caller: &Caller, key: impl ToString, inputs: Value) -> String {
    let request = json!({ "template": "p", "key": key.to_string(), "inputs": inputs });
    text(&caller.call("instance.start", request).await["instance"]).to_owned()
}

#[tokio::test]
async fn a_search_follows_each_change_of_an_instance() {
    let flow = [task("a").with(json!({ "writes": ["v"] })), task("b")];
    let engine = Engine::with(template(&["v json input public"], flow)).await;
    let long = "long ".repeat(200);
    let mut ids = Vec::new();
    for (key, v) in [
        json!(1),
        json!(1.0),
        json!("a\0b"),
        json!(long),
        json!([1, 2]),
    ]
    .iter()
    .enumerate()
    {
        ids.push(start(&engine, key, json!({ "v": v })).await);
    }
    assert_eq!(keys(&engine, test("data.v", "eq", 1)).await, "01");
    let clerk = engine.by("clerk-1");
    clerk.work(&ids[0], "a", json!({ "v": "Zürich" })).await;
    engine.control("suspend", &ids[1]).await;
    clerk
        .fail(&clerk.begin(&ids[4], "a").await, "no", false)
        .await;

    for (filter, expected) in [
        (test("data.v", "eq", 1), "1"),
        (test("data.v", "eq", "Zürich"), "0"),
        (test("data.v", "ilike", "ZÜ%"), "0"),
        (test("data.v", "eq", "a\0b"), "2"),
        (test("data.v", "eq", long.as_str()), "3"),
        (json!({ "not": test("data.v", "like", "long%") }), "0124"),
        (test("data.v.1", "gt", 1), "4"),
        (test("status", "eq", "running"), "0234"),
        (test("incidents", "gt", 0), "4"),
        (test("template", "like", "p@%"), "01234"),
        (test("instance", "in", vec![&*ids[3], &*ids[1]]), "13"),
        (test("nodes.b.state", "eq", "activated"), "0"),
        (
            json!({ "or": [test("key", "eq", "3"), test("status", "eq", "suspended")] }),
            "13",
        ),
        (test("key", "eq", "0' OR '1'='1"), ""),
    ] {
        assert_eq!(keys(&engine, filter.clone()).await, expected, "{filter}");
    }
}

#[tokio::test]
async fn rare_matches_are_found_across_many_windows() {
    let data = ["n integer input public", "even boolean input public"];
    let engine = Engine::with(template(&data, [])).await;
    for chunk in Vec::from_iter(0..600).chunks(50) {
        let inputs = |n: i32| json!({ "n": n, "even": n % 2 == 0 });
        join_all(
            chunk
                .iter()
                .map(|n| start(&engine, format!("{n},"), inputs(*n))),
        )
        .await;
    }
    let rare = json!({ "or": [test("data.n", "lt", 1), test("data.n", "gt", 597)] });
    let even =
        json!({ "and": [test("status", "eq", "finished"), test("data.even", "eq", true), rare] });
    assert_eq!(keys(&engine, even).await, "0,598,");
    let all = engine.all("instance.list", json!({ "limit": 170 })).await;
    assert_eq!(all.len(), 600);
    assert!(all.is_sorted_by(|a, b| text(&a["instance"]) < text(&b["instance"])));
}

#[tokio::test]
async fn a_caller_finds_only_what_they_may_read() {
    let engine = Engine::with(template(&["n integer input"], [task("a")])).await;
    start(&engine.by("clerk-1"), "a", json!({ "n": 1 })).await;
    let supervised = json!({ "supervisor": { "role": "manager" } });
    engine
        .deploy(template(&[], [task("a")]).with(supervised))
        .await;
    start(&engine.by("clerk-2"), "b", json!({})).await;
    for (agent, expected) in [
        ("clerk-1", "a"),
        ("clerk-2", "b"),
        ("manager-1", "b"),
        ("system", "ab"),
    ] {
        assert_eq!(
            keys(&engine.by(agent), Value::Null).await,
            expected,
            "{agent}"
        );
    }
    let private = test("data.n", "eq", 1);
    assert_eq!(keys(&engine.by("clerk-1"), private).await, "");
}

#[tokio::test]
async fn named_keys_are_defined_replaced_and_removed() {
    let engine = Engine::with(template(&["unit string input public"], [task("a")])).await;
    let units = json!({ "units": [{ "id": "sales" }, { "id": "north", "parent": "sales" }] });
    engine.call("org.put", units).await;
    for (key, unit) in ["north", "sales", "other"].iter().enumerate() {
        start(&engine, key, json!({ "unit": unit })).await;
    }
    let filter = json!({ "detect": { "in": "sales", "status": "running" } });
    for (check, expected) in [("class", "01"), ("equal", "1")] {
        let key = json!({ "in": { "location": "data.unit", "check": check } });
        engine.call("filter.define", json!({ "keys": key })).await;
        assert_eq!(keys(&engine, filter.clone()).await, expected);
    }

    let broken = json!({ "keys": { "in": null, "risk": { "check": "threshlist" } } });
    engine
        .refused("invalid_data", "filter.define", broken)
        .await;
    assert_eq!(keys(&engine, filter.clone()).await, "1");
    let removed = engine
        .call("filter.define", json!({ "keys": { "in": null } }))
        .await;
    assert_eq!(removed, json!({ "keys": {} }));
    let request = json!({ "filter": filter });
    let error = engine
        .refused("invalid_request", "instance.list", request)
        .await;
    assert_says(text(&error["message"]), "filter.detect.in");
}

#[tokio::test]
async fn an_ordinary_step_writes_nothing_for_searches() {
    let flow = [task("a").with(json!({ "writes": ["private"] })), task("b")];
    let engine = Engine::with(template(
        &["n integer input public", "private integer"],
        flow,
    ))
    .await;
    let id = start(&engine, "K", json!({ "n": 1 })).await;
    let mut database = engine.database().await;
    let mut rows = async || -> Vec<String> {
        let versions = "SELECT xmin::text FROM listings UNION ALL SELECT xmin::text FROM terms";
        sqlx::query_scalar(versions)
            .fetch_all(&mut database)
            .await
            .unwrap()
    };
    let (before, clerk) = (rows().await, engine.by("clerk-1"));
    clerk.work(&id, "a", json!({ "private": 2 })).await;
    assert_eq!(rows().await, before);
    clerk.work(&id, "b", json!({})).await;
    assert_ne!(rows().await, before);
}

#[tokio::test]
async fn a_deep_tree_comes_in_pages_and_each_marks_the_way_to_a_match() {
    let each = |name: &str, reads: Value, callee| {
        let each = json!({ "for_each": { "data": "ns", "as": name }, "reads": reads });
        [call("c", callee).with(each)]
    };
    let (ns, i) = ("ns list:integer input", "i integer input public");
    let leaf = template(&[i, "j integer input public"], []);
    let middle = template(&[ns, i], each("j", json!(["i"]), leaf));
    let engine = Engine::with(template(&[ns], each("i", json!(["ns"]), middle))).await;
    let id = engine.launch(json!({ "ns": [0, 1] })).await;
    engine.finishes(&id).await;

    fn shape(tree: &Value) -> String {
        let below: String = list(&tree["children"]).iter().map(shape).collect();
        let mark = if tree["matches"] == true { "*" } else { "" };
        format!("({}{mark}{below})", tree["index"].as_u64().unwrap_or(9))
    }
    let filter = json!({ "detect": { "data.i": 1, "data.j": 0 } });
    let mut request = json!({ "instance": id, "filter": filter, "limit": 2 });
    for expected in ["(9*(0(0)))", "(9*(0(1))(1*))", "(9*(1*(0*)(1)))"] {
        let page = engine.call("instance.tree", request.clone()).await;
        assert_eq!(shape(&page), expected);
        request["cursor"] = page["next"].clone();
    }
    assert_eq!(request["cursor"], Value::Null);
    request["cursor"] = engine.launch(json!({ "ns": [] })).await.into();
    engine
        .refused("invalid_request", "instance.tree", request)
        .await;
}
