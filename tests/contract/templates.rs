//! Checking, deploying and reading templates.

use crate::support::*;

#[tokio::test]
async fn versions_count_up_and_equal_content_makes_none() {
    let engine = Engine::start().await;
    let (first, second) = (template(&[], [task("a")]), template(&[], [task("b")]));

    assert_has(
        &engine.deploy(first.clone()).await,
        json!({ "id": "p@1", "version": 1, "created": true }),
    );
    assert_has(
        &engine.deploy(first).await,
        json!({ "id": "p@1", "created": false }),
    );
    assert_has(
        &engine.deploy(second).await,
        json!({ "id": "p@2", "created": true }),
    );

    for (reference, version, node) in [("p", 2, "b"), ("p@1", 1, "a")] {
        let found = engine
            .call("template.get", json!({ "template": reference }))
            .await;
        assert_has(
            &found,
            json!({ "version": version, "definition": { "flow": [task(node)] } }),
        );
        let started = engine
            .call("instance.start", json!({ "template": reference }))
            .await;
        assert_eq!(
            engine.get(text(&started["instance"])).await["nodes"][node]["state"],
            "activated"
        );
    }
    engine
        .refused("not_found", "template.get", json!({ "template": "p@3" }))
        .await;
}

#[tokio::test]
async fn equal_deploys_at_once_make_one_version() {
    let engine = Engine::start().await;
    let deploys = (0..10).map(|_| engine.deploy(template(&[], [job("a")])));
    let results = futures_util::future::join_all(deploys).await;
    assert_eq!(pluck(&results, "/id"), json!(vec!["p@1"; 10]));
    assert_eq!(
        results
            .iter()
            .filter(|result| result["created"] == true)
            .count(),
        1
    );
}

#[tokio::test]
async fn the_checker_lists_every_finding_and_stores_nothing() {
    let engine = Engine::start().await;
    let mut no_default = choice("c", "true", vec![], vec![]);
    no_default["branches"][1]["when"] = json!("false");
    let flow = [
        task("a"),
        task("a"),
        task("b").with(json!({ "reads": ["nothing"] })),
        set("s", json!({ "n": "1 +" })),
        no_default,
    ];
    let report = engine
        .call(
            "template.check",
            json!({ "template": template(&["n integer"], flow) }),
        )
        .await;

    assert_eq!(report["result"], "failure");
    let codes = pluck(list(&report["findings"]), "/code");
    for code in [
        "duplicate_id",
        "unknown_data",
        "bad_expression",
        "no_default_branch",
    ] {
        assert!(
            list(&codes).contains(&json!(code)),
            "{code} is not in {codes}"
        );
    }

    let sound = json!({ "template": template(&[], [task("a")]) });
    assert_eq!(engine.call("template.check", sound).await["result"], "ok");
    engine
        .refused("not_found", "template.get", json!({ "template": "p" }))
        .await;
}

#[tokio::test]
async fn a_deploy_is_all_or_none() {
    let engine = Engine::start().await;
    let broken = template(&[], [task("a"), task("a")]).with(json!({ "name": "q" }));
    let both = json!({ "templates": [template(&[], [task("a")]), broken] });

    let error = engine
        .refused("check_failed", "template.deploy", both)
        .await;
    assert_eq!(error["details"]["result"], "failure");
    engine
        .refused("not_found", "template.get", json!({ "template": "p" }))
        .await;
}

#[tokio::test]
async fn an_unknown_field_is_named_with_its_place_and_the_nearest_one() {
    let engine = Engine::start().await;
    let typo = template(&[], [task("a"), task("b").with(json!({ "raeds": [] }))]);
    let error = engine
        .refused(
            "invalid_request",
            "template.deploy",
            json!({ "templates": [typo] }),
        )
        .await;
    for part in ["flow[1]", "raeds", "`reads`"] {
        assert_says(text(&error["message"]), part);
    }
}
