//! Bad requests get the right code and a message that names the cause, and change nothing.

use crate::support::*;

const NOBODY: &str = "00000000-0000-7000-8000-000000000000";

#[tokio::test]
async fn malformed_requests_are_refused_with_their_cause() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let cases: [(&str, &[u8], &str); 12] = [
        ("instance.start", b"{ not json", "JSON"),
        ("instance.start", b"\xff\xfe\0", "JSON"),
        ("instance.start", br#"{"template": "p"} more"#, "JSON"),
        ("instance.start", br#"["p"]"#, "object"),
        ("instance.start", b"", "template"),
        ("instance.start", br#"{"template": 5}"#, "template"),
        (
            "instance.start",
            br#"{"template": "p", "imputs": {}}"#,
            "`inputs`",
        ),
        ("instance.start", br#"{"template": "p q"}"#, "p q"),
        ("instance.strat", b"{}", "instance.start"),
        ("instance.get", br#"{"instance": "12"}"#, "UUID"),
        ("instance.list", br#"{"cursor": "\u0000?"}"#, "cursor"),
        ("event.publish", br#"{"name": "a.>"}"#, "name"),
    ];
    for (op, body, cause) in cases {
        let reply = engine.send(op, body).await;
        assert_eq!(
            reply["error"]["code"],
            "invalid_request",
            "{op} {}",
            body.escape_ascii()
        );
        assert_says(text(&reply["error"]["message"]), cause);
    }
    assert_eq!(
        engine.send("instance.list", "").await["result"]["items"],
        json!([])
    );
}

#[tokio::test]
async fn every_value_that_does_not_fit_is_listed() {
    let data = [
        "n integer input",
        "f float input",
        "s string input",
        "inner string",
    ];
    let engine = Engine::with(template(&data, [task("a")])).await;
    let inputs = json!({ "n": "5", "f": true, "inner": "x", "other": 1 });
    let error = engine
        .refused(
            "invalid_data",
            "instance.start",
            json!({ "template": "p", "inputs": inputs }),
        )
        .await;

    let mut names: Vec<_> = list(&error["details"]["problems"])
        .iter()
        .map(|p| text(&p["name"]))
        .collect();
    names.sort_unstable();
    assert_eq!(names, ["f", "inner", "n", "other", "s"]);
    assert_eq!(engine.all("instance.list", json!({})).await.len(), 0);
}

#[tokio::test]
async fn a_refused_completion_changes_nothing_and_the_session_goes_on() {
    let flow = [task("a").with(json!({ "writes": ["x", "y"] }))];
    let engine = Engine::with(template(&["x integer output", "y integer output"], flow)).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let context = clerk.begin(&id, "a").await;
    let before = (engine.get(&id).await, engine.history(&id).await);

    for outputs in [
        json!({ "x": 1, "y": 1.5 }),
        json!({ "x": 1, "y": 1, "z": 1 }),
        json!({ "x": 1 }),
        json!({ "y": 1 }),
    ] {
        clerk
            .refused(
                "invalid_data",
                "activity.complete",
                session(&context).with(json!({ "outputs": outputs })),
            )
            .await;
    }
    assert_eq!((engine.get(&id).await, engine.history(&id).await), before);
    clerk.complete(&context, json!({ "x": 2, "y": 3 })).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 2, "y": 3 }));
}

#[tokio::test]
async fn what_does_not_exist_is_said_so() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    engine
        .refused("not_found", "instance.start", json!({ "template": "q" }))
        .await;
    for op in ["instance.get", "instance.history"] {
        engine
            .refused("not_found", op, json!({ "instance": NOBODY }))
            .await;
    }
    clerk
        .refused("not_found", "activity.start", activity(NOBODY, "a"))
        .await;
    clerk
        .refused("not_found", "activity.start", activity(&id, "b"))
        .await;
    for unknown in ["", "nonsense", "\0", NOBODY] {
        clerk
            .refused(
                "session_ended",
                "activity.complete",
                json!({ "session": unknown }),
            )
            .await;
    }
}

#[tokio::test]
async fn managing_takes_an_admin() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let promotion = json!({ "agents": [{ "id": "clerk-1", "roles": ["admin"] }] });
    let deploy = json!({ "templates": [template(&[], [task("b")])] });
    let clerk = engine.by("clerk-1");
    clerk
        .refused("forbidden", "org.put", promotion.clone())
        .await;
    clerk.refused("forbidden", "template.deploy", deploy).await;
    engine
        .by("stranger")
        .refused("forbidden", "instance.start", json!({ "template": "p" }))
        .await;

    engine.call("org.put", promotion).await;
    assert_eq!(clerk.deploy(template(&[], [task("b")])).await["version"], 2);
}

#[tokio::test]
async fn past_a_limit_the_answer_is_too_large() {
    let engine = Engine::with(template(&["s string input"], [task("a")])).await;
    let start = |s: String| json!({ "template": "p", "inputs": { "s": s } });
    engine
        .refused("too_large", "instance.start", start("x".repeat(300_000)))
        .await;
    engine
        .key(&"k".repeat(201))
        .refused("too_large", "instance.start", start(String::new()))
        .await;
    engine
        .key(&"k".repeat(200))
        .call("instance.start", start(String::new()))
        .await;
}

#[tokio::test]
async fn one_bad_command_hurts_nobody_in_its_batch() {
    let engine = Engine::with(template(&["n integer input"], [task("a")])).await;
    let start = |n: usize| {
        let value = if n.is_multiple_of(3) {
            json!("wrong")
        } else {
            json!(n)
        };
        json!({ "template": "p", "key": format!("'\"\\ {n}"), "inputs": { "n": value } })
    };
    let outcomes =
        futures_util::future::join_all((0..90).map(|n| engine.attempt("instance.start", start(n))))
            .await;
    for (n, outcome) in outcomes.iter().enumerate() {
        assert_eq!(outcome.is_err(), n.is_multiple_of(3), "{n}: {outcome:?}");
    }
    assert_eq!(engine.all("instance.list", json!({})).await.len(), 60);
}
