//! Reads, versions, external values and titles.

use crate::support::*;

#[tokio::test]
async fn reads_can_be_optional_defaulted_renamed_and_consuming() {
    let first = json!(["fixed", { "data": "token", "as": "t", "consume": true, "config": { "unit": "kg" } }]);
    let second = json!([{ "data": "token", "optional": true }, { "data": "spare", "optional": true, "default": 5 }]);
    let flow = [
        task("a").with(json!({ "reads": first })),
        task("b").with(json!({ "reads": second })),
    ];
    let mut definition = template(
        &[
            "fixed integer",
            "token string input",
            "spare integer input optional",
        ],
        flow,
    );
    definition["data"]["fixed"]["default"] = json!(3);
    let engine = Engine::with(definition).await;
    let (id, clerk) = (
        engine.launch(json!({ "token": "once" })).await,
        engine.by("clerk-1"),
    );

    let context = clerk.begin(&id, "a").await;
    assert_eq!(context["inputs"], json!({ "fixed": 3, "t": "once" }));
    let described = json!([{ "name": "fixed", "type": "integer", "optional": false }, { "name": "t", "config": { "unit": "kg" } }]);
    assert_has(&context["parameters"]["inputs"], described);
    clerk.complete(&context, json!({})).await;
    assert_eq!(
        clerk.work(&id, "b", json!({})).await,
        json!({ "token": null, "spare": 5 })
    );
}

#[tokio::test]
async fn every_type_takes_its_own_values_and_no_others() {
    let cases = [
        ("integer", json!(i64::MAX), json!(u64::MAX)),
        ("float", json!(0.1 + 0.2), json!("0.3")),
        ("boolean", json!(false), json!(0)),
        ("string", json!("\0"), json!(1)),
        ("date", json!("2030-02-28T00:00:00Z"), json!("2030-02-30")),
        ("uri", json!("urn:isbn:0"), json!("/relative")),
        (
            "list:integer",
            json!([i64::MIN, (1_i64 << 53) + 1]),
            json!([1, "2"]),
        ),
        (
            "json",
            json!({ "n": (1_i64 << 53) + 1, "s": "\0" }),
            json!(null),
        ),
    ];
    let engine = Engine::start().await;
    for (kind, right, wrong) in cases {
        let data = [format!("x {kind} input"), format!("y {kind} output")];
        engine
            .deploy(template(
                &[&data[0], &data[1]],
                [set("copy", json!({ "y": "x" }))],
            ))
            .await;
        assert_eq!(
            engine
                .finishes(&engine.launch(json!({ "x": right })).await)
                .await["y"],
            right
        );
        engine
            .refused(
                "invalid_data",
                "instance.start",
                json!({ "template": "p", "inputs": { "x": wrong } }),
            )
            .await;
    }
}

#[tokio::test]
async fn any_text_survives_wherever_a_user_can_put_it() {
    const ODD: &str = "a\0'\"\\ %_ \u{1F30A}";
    let flow = [
        wait("w", "e", "s", json!({})),
        job("a").with(json!({ "reads": ["s"], "config": { ODD: ODD }, "retry": { "attempts": 2, "delay": "PT0S" } })),
        task("b").with(json!({ "title": "{s}" })),
    ];
    let engine =
        Engine::with(template(&["s string input public"], flow).with(json!({ "title": "{s}" })))
            .await;
    let started = engine
        .call(
            "instance.start",
            json!({ "template": "p", "key": ODD, "inputs": { "s": ODD } }),
        )
        .await;
    let id = text(&started["instance"]);
    engine
        .call(
            "event.publish",
            json!({ "name": "e", "key": ODD, "payload": ODD }),
        )
        .await;

    let first = engine.next_job("work").await;
    assert_has(
        &first,
        json!({ "inputs": { "s": ODD }, "config": { ODD: ODD } }),
    );
    engine
        .save(&first, json!({ "savepoint": ODD, "state": ODD }))
        .await;
    engine.fail(&first, ODD, true).await;
    let second = engine.next_job("work").await;
    assert_has(&second, json!({ "savepoint": ODD, "state": ODD }));
    engine.complete(&second, json!({})).await;

    let filter = json!({ "filter": { "path": "key", "op": "eq", "value": ODD } });
    assert_has(
        &json!(engine.all("instance.list", filter).await),
        json!([{ "key": ODD, "title": ODD }]),
    );
    assert_eq!(engine.get(id).await["data"]["s"], ODD);
    let list = engine.by("clerk-1").call("worklist.get", json!({})).await;
    assert_has(
        &list["changes"],
        json!([{ "item": { "key": ODD, "title": ODD } }]),
    );
}

#[tokio::test]
async fn integer_arithmetic_is_exact_and_overflow_is_an_incident() {
    let engine = Engine::with(template(
        &["n integer input output"],
        [set("s", json!({ "n": "n + 1" }))],
    ))
    .await;
    assert_eq!(
        engine
            .finishes(&engine.launch(json!({ "n": i64::MAX - 1 })).await)
            .await["n"],
        i64::MAX
    );
    engine
        .assert_states(
            &engine.launch(json!({ "n": i64::MAX })).await,
            json!({ "s": "failed" }),
        )
        .await;
}

#[tokio::test]
async fn every_write_is_a_version_and_external_ones_reach_no_node() {
    let flow = [
        task("a").with(json!({ "writes": ["x"] })),
        task("b").with(json!({ "reads": ["x"] })),
    ];
    let engine = Engine::with(template(&["x integer input", "other integer input"], flow)).await;
    let (id, clerk) = (
        engine.launch(json!({ "x": 1, "other": 0 })).await,
        engine.by("clerk-1"),
    );
    clerk.work(&id, "a", json!({ "x": 2 })).await;
    let external = |values| json!({ "instance": id, "values": values });
    engine
        .call("instance.set_external", external(json!({ "x": 3 })))
        .await;
    engine
        .refused(
            "invalid_data",
            "instance.set_external",
            external(json!({ "x": "4" })),
        )
        .await;
    clerk
        .refused(
            "forbidden",
            "instance.set_external",
            external(json!({ "x": 4 })),
        )
        .await;

    assert_eq!(clerk.work(&id, "b", json!({})).await, json!({ "x": 2 }));
    let versions = engine
        .all(
            "instance.data",
            json!({ "instance": id, "element": "x", "limit": 2 }),
        )
        .await;
    let expected = json!([
        { "value": 1, "node": null, "external": false },
        { "value": 2, "node": "a", "iteration": 1, "agent": "clerk-1", "external": false },
        { "value": 3, "node": null, "agent": "system", "external": true },
    ]);
    assert_has(&json!(versions), expected);
    assert_eq!(
        engine
            .all("instance.data", json!({ "instance": id }))
            .await
            .len(),
        4
    );
}

#[tokio::test]
async fn the_initiator_sees_only_public_data() {
    let engine = Engine::with(template(
        &["open string input public", "secret string input"],
        [task("a")],
    ))
    .await;
    let initiator = engine.by("manager-1");
    let id = initiator
        .launch(json!({ "open": "o", "secret": "s" }))
        .await;
    assert_eq!(initiator.get(&id).await["data"], json!({ "open": "o" }));
    assert_eq!(
        pluck(
            &initiator
                .all("instance.data", json!({ "instance": id }))
                .await,
            "/value"
        ),
        json!(["o"])
    );
    assert_eq!(
        engine.by("clerk-1").begin(&id, "a").await["public"],
        json!({ "open": "o" })
    );

    engine
        .by("clerk-2")
        .refused("forbidden", "instance.get", json!({ "instance": id }))
        .await;
    assert_eq!(
        engine
            .by("clerk-2")
            .all("instance.list", json!({}))
            .await
            .len(),
        0
    );
}

#[tokio::test]
async fn titles_follow_the_data_in_each_locale() {
    let title = json!({ "title": { "en": "Case {name}", "de": "Fall {name}" } });
    let flow = [
        task("a").with(json!({ "writes": ["name"] })),
        task("b").with(title.clone()),
    ];
    let engine = Engine::with(template(&["name string public"], flow).with(title)).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let title = async |locale| {
        engine
            .call("instance.get", json!({ "instance": id, "locale": locale }))
            .await["title"]
            .take()
    };
    assert_eq!(title("en").await, "Case ");

    clerk.work(&id, "a", json!({ "name": "7" })).await;
    assert_eq!(
        [title("en").await, title("de-CH").await],
        ["Case 7", "Fall 7"]
    );
    assert_eq!(
        pluck(
            &engine.all("instance.list", json!({ "locale": "de" })).await,
            "/title"
        ),
        json!(["Fall 7"])
    );
    let list = clerk.call("worklist.get", json!({ "locale": "de" })).await;
    assert_eq!(list["changes"][0]["item"]["title"], "Fall 7");
}
