//! `instance.repair`, on rows that the tests damage.

use crate::support::*;

fn busy(timer_duration: &str) -> Value {
    let open = [
        task("a"),
        job("j"),
        wait("w", "go", "'k'", json!({ "x": "event.x" })),
        timer("t", timer_duration),
    ];
    let flow = [block("all", "parallel", open.map(|node| vec![node]))];
    template(&["x integer output"], flow)
}

#[tokio::test]
async fn an_instance_whose_derived_rows_are_lost_comes_to_its_end() {
    let engine = Engine::with(busy("PT2S")).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let damage = "UPDATE instances SET due = NULL, jobs = '{}';
        DELETE FROM work_items; DELETE FROM waits; DELETE FROM terms; DELETE FROM listings";
    engine.sql(damage).await;
    let job = engine.next_job("work").await;
    let event = json!({ "name": "go", "key": "k", "payload": { "x": 5 } });
    engine.call("event.publish", event).await;
    assert_eq!(clerk.offered().await, json!([]));
    engine.assert_states(&id, json!({ "w": "activated" })).await;

    let repaired = engine.control("repair", &id).await;
    assert_has(&repaired, json!({ "status": "running", "republished": 1 }));
    for part in ["work item", "wait", "jobs", "search"] {
        assert_says(&repaired["found"].to_string(), part);
    }
    until(2, async || engine.heard(&engine.subject("job")).len()).await;
    assert_eq!(
        engine.heard(&engine.subject("job"))[1].0["session"],
        job["session"]
    );
    assert_eq!(clerk.offered().await, json!(["a"]));
    let running = json!({ "filter": { "path": "status", "op": "eq", "value": "running" } });
    assert_eq!(engine.all("instance.list", running).await.len(), 1);

    engine.node_reaches(&id, "t", "completed").await;
    clerk.work(&id, "a", json!({})).await;
    engine.complete(&job, json!({})).await;
    assert_eq!(engine.finishes(&id).await, json!({ "x": 5 }));
}

#[tokio::test]
async fn garbled_and_stray_rows_are_mended_and_sound_ones_left_alone() {
    let engine = Engine::with(busy("PT1H")).await;
    let (id, clerk) = (engine.launch(json!({})).await, engine.by("clerk-1"));
    let found = async || engine.control("repair", &id).await["found"].take();
    let history = engine.history(&id).await;
    assert_eq!(found().await, json!([]));
    assert_eq!(engine.history(&id).await, history);

    for (damage, part) in [
        ("UPDATE work_items SET body = 'x'", "work item of `a`"),
        ("UPDATE work_items SET audience = item", "work item of `a`"),
        ("UPDATE work_items SET item = gen_random_uuid()", "no node"),
        ("UPDATE waits SET slot = id", "wait of `w`"),
        ("UPDATE waits SET id = slot, body = ''", "no node"),
        ("UPDATE instances SET due = due + 1e12", "timer"),
        ("UPDATE instances SET status = 'finished'", "status"),
        ("UPDATE listings SET facts = '{}'", "search"),
        ("DELETE FROM terms", "search"),
    ] {
        engine.sql(damage).await;
        assert_says(&found().await.to_string(), part);
        assert_eq!(found().await, json!([]), "{damage}");
        assert_eq!(clerk.offered().await, json!(["a"]), "{damage}");
    }
    assert_eq!(
        engine.history(&id).await.last().unwrap()["type"],
        "instance.repaired"
    );
    engine.emit("go", json!({ "key": "k", "x": 1 })).await;
    engine.node_reaches(&id, "w", "completed").await;
}
