//! `instance.change` and `template.evolve`.

use crate::support::*;

pub fn insert(node: Value, place: &str, anchor: &str) -> Value {
    json!({ "op": "insert", "node": node, place: anchor })
}

pub fn change(instance: &str, changes: impl IntoIterator<Item = Value>) -> Value {
    json!({ "instance": instance, "changes": Vec::from_iter(changes) })
}

fn delete(node: &str) -> Value {
    json!({ "op": "delete", "node": node })
}

#[tokio::test]
async fn a_change_reaches_one_instance_and_outlives_the_workers() {
    let mut engine = Engine::with(template(&[], [task("a"), task("b")])).await;
    let (id, other) = (
        engine.launch(json!({})).await,
        engine.launch(json!({})).await,
    );
    let clerk = engine.by("clerk-1");
    clerk.work(&id, "a", json!({})).await;
    let extra = change(&id, [insert(task("extra"), "before", "b")]);

    let before = engine.get(&id).await;
    let tried = engine
        .call(
            "instance.change",
            extra.clone().with(json!({ "dry_run": true })),
        )
        .await;
    assert_eq!(
        pluck(list(&tried["definition"]["flow"]), "/id"),
        json!(["a", "extra", "b"])
    );
    assert_eq!(
        (engine.get(&id).await, &tried["seq"]),
        (before.clone(), &before["seq"])
    );

    let extra = extra.with(json!({ "if_seq": tried["seq"] }));
    let changed = engine.key("k").call("instance.change", extra.clone()).await;
    assert_eq!(
        engine.key("k").call("instance.change", extra.clone()).await,
        changed
    );
    engine.refused("conflict", "instance.change", extra).await;
    assert_eq!(clerk.offered().await, json!(["a", "extra"]));
    assert_has(
        &engine.get(&id).await,
        json!({ "template": "p@1", "modified": true, "seq": changed["seq"] }),
    );
    assert_eq!(engine.get(&other).await["modified"], false);

    engine.crash_and_restart().await;
    let own = engine.control("definition", &id).await;
    assert_has(
        &own,
        json!({ "definition": changed["definition"], "changes": [{ "before": "b" }] }),
    );
    engine
        .call("instance.change", change(&id, [delete("extra")]))
        .await;
    assert_eq!(
        engine.get(&id).await["modified"],
        false,
        "the changes have come to nothing"
    );
    clerk.work(&id, "b", json!({})).await;
    engine.finishes(&id).await;
}

#[tokio::test]
async fn each_refusal_says_what_is_in_the_way_and_changes_nothing() {
    let flow = [
        task("a"),
        task("w").with(json!({ "writes": ["x"] })),
        task("r").with(json!({ "reads": ["x"] })),
    ];
    let engine = Engine::with(template(&["x integer"], flow)).await;
    let id = engine.launch(json!({})).await;
    engine.by("clerk-1").begin(&id, "a").await;
    let before = engine.get(&id).await;
    for (code, operation, details) in [
        ("invalid_request", delete("nothing"), json!({ "index": 1 })),
        ("check_failed", delete("w"), json!({ "result": "failure" })),
        (
            "not_compliant",
            delete("a"),
            json!({ "reasons": [{ "node": "a" }] }),
        ),
    ] {
        let request = change(&id, [insert(task("n"), "after", "r"), operation]);
        assert_has(
            &engine.refused(code, "instance.change", request).await["details"],
            details,
        );
    }
    let supplied = |x: Value| change(&id, [delete("w")]).with(json!({ "values": { "x": x } }));
    engine
        .refused("invalid_data", "instance.change", supplied(json!("7")))
        .await;
    assert_eq!(
        (engine.get(&id).await, engine.count("amendments").await),
        (before, 0)
    );

    engine.call("instance.change", supplied(json!(7))).await;
    let versions = engine.all("instance.data", json!({ "instance": id })).await;
    assert_has(
        &json!(versions),
        json!([{ "element": "x", "value": 7, "agent": "system" }]),
    );
    engine
        .call(
            "instance.change",
            change(&id, [insert(task("n"), "after", "r")]),
        )
        .await;
}

#[tokio::test]
async fn a_change_brings_its_jobs_waits_timers_and_children() {
    let engine = Engine::with(template(&[], [job("j")])).await;
    let (id, stale) = (
        engine.launch(json!({})).await,
        engine.next_job("work").await,
    );
    engine
        .call("event.publish", json!({ "name": "early", "key": "k" }))
        .await;
    let flow = vec![
        wait("w", "early", "'k'", json!({})),
        timer("t", "PT0.1S"),
        call(
            "c",
            template(&[], [job("inner").with(json!({ "kind": "new" }))]),
        ),
    ];
    let replace = json!({ "op": "replace", "node": "j", "with": block("p", "parallel", [flow]) });
    let request = change(&id, [replace]);
    engine
        .refused("not_compliant", "instance.change", request.clone())
        .await;
    engine
        .call(
            "instance.change",
            request.with(json!({ "withdraw_jobs": true })),
        )
        .await;
    engine.consumer("new").await;
    engine
        .refused("session_ended", "activity.complete", session(&stale))
        .await;
    engine
        .complete(&engine.next_job("new").await, json!({}))
        .await;
    engine.finishes(&id).await;
}

#[tokio::test]
async fn of_a_change_and_a_completion_that_race_exactly_one_wins() {
    let engine = Engine::with(template(&[], [job("j"), task("a")])).await;
    for _ in 0..10 {
        let (id, job) = (
            engine.launch(json!({})).await,
            engine.next_job("work").await,
        );
        let request = change(&id, [delete("j")]).with(json!({ "withdraw_jobs": true }));
        let (changed, completed) = tokio::join!(
            engine.attempt("instance.change", request),
            engine.attempt("activity.complete", session(&job))
        );
        let nodes = engine.get(&id).await["nodes"].take();
        match (changed, completed) {
            (Ok(_), Err(error)) => {
                assert!(error["code"] == "session_ended" && nodes["j"].is_null())
            }
            (Err(error), Ok(_)) => {
                assert!(error["code"] == "not_compliant" && nodes["j"]["state"] == "completed")
            }
            both => panic!("{both:?}"),
        }
        assert_has(&nodes["a"], json!({ "state": "activated", "iteration": 1 }));
    }
}

#[tokio::test]
async fn rights_flags_and_locks_are_honoured() {
    let supervised = json!({ "supervisor": { "agent": "clerk-2" } });
    let engine = Engine::with(template(&[], [task("a")]).with(supervised)).await;
    let (id, supervisor) = (engine.launch(json!({})).await, engine.by("clerk-2"));
    let add = |node| change(&id, [insert(node, "after", "a")]);
    let evolve = json!({ "template": "p", "changes": [delete("a")] });
    engine
        .by("clerk-1")
        .refused("forbidden", "instance.change", add(task("n")))
        .await;
    supervisor
        .refused("forbidden", "instance.change", add(job("n")))
        .await;
    supervisor
        .refused("forbidden", "template.evolve", evolve.clone())
        .await;
    supervisor.call("instance.change", add(task("n"))).await;

    engine
        .call("template.lock", json!({ "template": "p" }))
        .await;
    supervisor
        .refused("locked", "instance.change", add(task("m")))
        .await;
    let status = json!({ "template": "p", "status": { "changeable": false, "derivable": false } });
    engine.call("template.set_status", status).await;
    engine
        .refused("invalid_state", "instance.change", add(task("m")))
        .await;
    engine
        .refused("invalid_state", "template.evolve", evolve)
        .await;
}

#[tokio::test]
async fn changes_and_derived_versions_keep_their_callees_versions() {
    let child = |node| template(&[], [task(node)]).with(json!({ "name": "child" }));
    let engine = Engine::with(child("first")).await;
    engine
        .deploy(template(&[], [task("a"), call("c", "child")]))
        .await;
    engine.deploy(child("second")).await;
    let evolve = |changes| json!({ "template": "p@1", "changes": changes });
    engine
        .refused(
            "check_failed",
            "template.evolve",
            evolve([insert(task("a"), "after", "a")]),
        )
        .await;
    for version in [2, 3] {
        let evolved = engine
            .call("template.evolve", evolve([insert(task("n"), "after", "c")]))
            .await;
        assert_has(
            &evolved,
            json!({ "id": format!("p@{version}"), "version": version }),
        );
    }
    assert_eq!(
        engine
            .call("template.get", json!({ "template": "p" }))
            .await["derived_from"],
        "p@1"
    );

    let id = engine.launch(json!({})).await;
    engine
        .call("instance.change", change(&id, [delete("a")]))
        .await;
    let child = &engine.children(&id, 1).await[0];
    assert_eq!(engine.get(child).await["template"], "child@1");
}
