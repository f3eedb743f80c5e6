//! Many instances at rest: migrating them, searching them, and working beside them.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::jobs::Seq5;
use super::load::{beside, expect, flood, lanes};
use super::shapes::bystander;
use super::stage::Stage;
use crate::cli::exit::Outcome;
use crate::cli::output::bar;
use crate::protocol::NodeState;

fn rest(id: &str) -> Value {
    json!({ "id": id, "type": "timer", "duration": "P1Y" })
}

fn template(name: &str, flow: Value) -> Value {
    json!({ "name": name, "data": { "n": { "type": "integer", "input": true, "public": true } }, "flow": flow })
}

pub async fn migration(stage: &Stage<'_>) -> Outcome {
    let (client, count) = (&stage.client, stage.size(100_000));
    let task =
        |id| json!({ "id": id, "type": "task", "assign": { "initiator": true }, "reads": ["n"] });
    stage
        .deploy(template("moving", json!([task("review"), task("sign")])))
        .await?;
    let sample = client.start("moving", json!({ "n": 0 })).await?.instance;
    let start = async |n| Ok(client.start("moving", json!({ "n": n })).await.map(drop)?);
    flood("starting instances", 1..count, stage.in_flight(), start).await?;
    stage
        .deploy(template(
            "moving",
            json!([task("audit"), task("review"), task("sign")]),
        ))
        .await?;
    stage.report_memory("a worker's peak memory before")?;

    let (bar, began) = (bar("migrating", count), Instant::now());
    let migrate = async {
        let mut request = client
            .call(
                "migration.start",
                &json!({ "from": "moving@1", "to": "moving@2" }),
            )
            .await?;
        request["limit"] = json!(1);
        loop {
            let progress = client.call("migration.get", &request).await?;
            bar.set_position(progress["migrated"].as_u64().unwrap_or_default());
            if progress["done"] == true {
                return expect("the number migrated", &progress["migrated"], &json!(count));
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    let ((), others) = beside(migrate, bystander(stage).await?).await?;
    let took = began.elapsed();
    drop(bar);
    let audit = client
        .instance(sample)
        .await?
        .nodes
        .get("audit")
        .map(|node| node.state);
    expect("the new task's state", audit, Some(NodeState::Activated))?;
    stage.report(
        format!("migrating {count} instances"),
        took.as_secs_f64(),
        "s",
    )?;
    stage.report_latency("other commands meanwhile", &others)?;
    stage.report_memory("a worker's peak memory after")
}

pub async fn stored(stage: &Stage<'_>) -> Outcome {
    let (client, count) = (&stage.client, stage.size(1_000_000));
    // Most have finished. One in a hundred is of another template and still runs.
    stage.deploy(template("common", json!([]))).await?;
    stage
        .deploy(template("rare", json!([rest("rest")])))
        .await?;
    Seq5::with(stage, true, async |seq5| {
        stage.report("seq5 at first", seq5.warm_rate().await?, "instances/s")?;
        let start = async |n: usize| {
            let template = if n.is_multiple_of(100) {
                "rare"
            } else {
                "common"
            };
            Ok(client
                .start_with_key(template, &format!("key-{n}"), json!({ "n": n }))
                .await
                .map(drop)?)
        };
        let rate = flood("starting instances", 0..count, stage.in_flight(), start).await?;
        stage.report(format!("storing {count} instances"), rate, "instances/s")?;
        stage.report(
            format!("seq5 with {count} stored"),
            seq5.warm_rate().await?,
            "instances/s",
        )
    })
    .await?;
    let rare = count.div_ceil(100).min(100);
    for (path, value, expected) in [
        ("template", json!("rare@1"), rare),
        ("status", json!("running"), rare),
        ("key", json!(format!("key-{}", count - 1)), 1),
        ("data.n", json!(count - 1), 1),
    ] {
        let request = json!({ "filter": { "path": path, "op": "eq", "value": value } });
        let page = async |_| {
            let items = client.call("instance.list", &request).await?["items"]
                .as_array()
                .map(Vec::len);
            expect("the items of a page", items, Some(expected))
        };
        let (_, pages) = lanes("searching", stage.time() / 5, 1, page).await?;
        stage.report_latency(&format!("a page by {path}"), &pages)?;
    }
    Ok(())
}
