//! The stated limits, and processes that would never end.

use crate::support::*;

#[tokio::test]
async fn a_template_past_a_limit_is_too_large() {
    let engine = Engine::start().await;
    let nested = |levels| {
        let wrap = |inner, n| repeat(&format!("l{n}"), "true", vec![inner]);
        template(&[], [(0..levels).fold(task("a"), wrap)])
    };
    let long = |nodes| template(&[], (0..nodes).map(|n| timer(&format!("t{n}"), "P1D")));
    let computing = |expression: String| {
        template(
            &["n integer output"],
            [set("s", json!({ "n": expression }))],
        )
    };
    let terms = vec![json!({ "path": "n", "op": "exists" }); 201];
    let cases = [
        (nested(25), "24"),
        (long(5_001), "5000"),
        (computing(format!("1{}", " ".repeat(4_096))), "expression"),
        (
            computing(format!("{}1{}", "(".repeat(1_000), ")".repeat(1_000))),
            "32",
        ),
        (
            template(
                &[],
                [wait("w", "e", "'k'", json!({})).with(json!({ "where": { "or": terms } }))],
            ),
            "200",
        ),
    ];
    for (template, limit) in cases {
        let error = engine
            .refused(
                "too_large",
                "template.deploy",
                json!({ "templates": [template] }),
            )
            .await;
        assert_says(text(&error["message"]), limit);
    }

    engine.deploy(nested(24)).await;
    let id = engine.launch(json!({})).await;
    engine.by("clerk-1").work(&id, "a", json!({})).await;
    engine.finishes(&id).await;
    engine.deploy(long(5_000)).await;
    engine
        .assert_states(
            &engine.launch(json!({})).await,
            json!({ "t0": "activated", "t4999": "pending" }),
        )
        .await;
}

#[tokio::test]
async fn a_value_or_state_past_a_limit_is_too_large_and_the_session_goes_on() {
    let engine = Engine::with(template(
        &["j json output"],
        [task("a").with(json!({ "writes": ["j"] }))],
    ))
    .await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let context = clerk.begin(&id, "a").await;
    let nested = |levels| (0..levels).fold(json!(1), |inner, _| json!([inner]));
    let long = "x".repeat(256 * 1024);
    for work in [
        json!({ "outputs": { "j": nested(65) } }),
        json!({ "outputs": { "j": long } }),
        json!({ "state": long }),
    ] {
        clerk
            .refused("too_large", "activity.save", session(&context).with(work))
            .await;
    }
    engine
        .refused("too_large", "instance.list", json!({ "limit": 1_001 }))
        .await;

    clerk.complete(&context, json!({ "j": nested(64) })).await;
    assert_eq!(engine.finishes(&id).await["j"], nested(64));
}

#[tokio::test]
async fn an_endless_loop_is_an_incident_of_its_own_instance() {
    let flow = [repeat(
        "forever",
        "n == 0",
        vec![set("s", json!({ "n": "n" }))],
    )];
    let engine = Engine::with(template(&["n integer input"], flow)).await;
    let (endless, sound) = tokio::join!(
        engine.launch(json!({ "n": 1 })),
        engine.launch(json!({ "n": 0 }))
    );
    engine.finishes(&sound).await;
    let stopped = engine
        .reaches(&endless, json!({ "status": "running", "incidents": 1 }))
        .await;
    assert_says(&stopped["nodes"].to_string(), "engine.step_limit");
}

#[tokio::test]
async fn a_value_that_doubles_for_ever_is_an_incident() {
    let flow = [repeat(
        "forever",
        "false",
        vec![set("double", json!({ "s": "s + s" }))],
    )];
    let engine = Engine::with(template(&["s string input"], flow)).await;
    engine
        .node_reaches(
            &engine.launch(json!({ "s": "x" })).await,
            "double",
            "failed",
        )
        .await;
}

#[tokio::test]
async fn too_many_children_are_an_incident_before_any_starts() {
    let each = call("each", template(&["n integer input"], []))
        .with(json!({ "for_each": { "data": "ns", "as": "n" } }));
    let engine = Engine::with(template(&["ns list:integer input"], [each])).await;
    let id = engine.launch(json!({ "ns": vec![0; 10_001] })).await;
    engine.node_reaches(&id, "each", "failed").await;
    assert_eq!(engine.all("instance.list", json!({})).await.len(), 1);
}

#[tokio::test]
async fn a_template_that_calls_itself_stops_at_the_depth_limit() {
    let engine = Engine::with(template(
        &[],
        [node("again", "call").with(json!({ "select": "'p'" }))],
    ))
    .await;
    engine.launch(json!({})).await;
    let stuck = json!({ "filter": { "path": "incidents", "op": "gt", "value": 0 } });
    until(1, async || {
        engine.all("instance.list", stuck.clone()).await.len()
    })
    .await;
    assert_eq!(engine.all("instance.list", json!({})).await.len(), 1 + 32);
}
