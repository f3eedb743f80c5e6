//! Templates that are large in one way: many children, many passes, many nodes.

use std::time::Instant;

use serde_json::{Value, json};

use super::jobs::{served, step};
use super::load::{Samples, beside, expect, next};
use super::stage::Stage;
use crate::cli::demo::until;
use crate::cli::exit::Outcome;
use crate::cli::output::bar;
use crate::protocol::Status;

fn parent(name: &str, child: Value) -> Value {
    let list = |role: &str| json!({ "type": "list", "of": "integer", role: true });
    let data = json!({ "n": { "type": "integer", "input": true, "output": true } });
    json!({
        "name": name,
        "data": { "numbers": list("input"), "results": list("output") },
        "flow": [{
            "id": "each",
            "type": "call",
            "template": { "name": format!("{name}-child"), "data": data, "flow": [child] },
            "for_each": { "data": "numbers", "as": "n" },
            "writes": [{ "data": "results", "as": "n" }],
        }],
    })
}

/// A small command of someone else's, to see whether it is held up.
pub async fn bystander<'s>(stage: &'s Stage<'s>) -> Outcome<impl AsyncFn() -> Outcome + 's> {
    stage
        .deploy(json!({ "name": "bystander", "flow": [] }))
        .await?;
    Ok(async || {
        expect(
            "the status",
            stage.client.start("bystander", ()).await?.status,
            Status::Finished,
        )
    })
}

pub async fn fan_out(stage: &Stage<'_>) -> Outcome {
    let most = stage.size(100_000).min(10_000);
    stage
        .deploy(parent(
            "fan",
            json!({ "id": "double", "type": "set", "values": { "n": "2 * n" } }),
        ))
        .await?;
    let mut statuses = stage.statuses("fan").await?;
    for count in [most / 10, most] {
        let (_bar, began) = (bar("running children", 1), Instant::now());
        stage
            .client
            .start("fan", json!({ "numbers": Vec::from_iter(0..count) }))
            .await?;
        let outputs = json!(next("the parent to finish", &mut statuses).await?.outputs);
        stage.report(
            format!("a for_each of {count} children"),
            began.elapsed().as_secs_f64(),
            "s",
        )?;
        expect(
            "the results",
            outputs,
            json!({ "results": Vec::from_iter((0..count).map(|n| 2 * n)) }),
        )?;
    }

    stage
        .deploy(parent(
            "held",
            json!({ "id": "rest", "type": "timer", "duration": "P1D" }),
        ))
        .await?;
    let id = stage
        .client
        .start("held", json!({ "numbers": Vec::from_iter(0..most) }))
        .await?
        .instance;
    let last = json!({ "limit": 1, "filter": { "and": [
        { "path": "parent", "op": "eq", "value": id },
        { "path": "outputs.n", "op": "eq", "value": most - 1 },
    ] } });
    until("the children to start", async || {
        Ok(stage.client.call("instance.list", &last).await?["items"] != json!([]))
    })
    .await?;
    let began = Instant::now();
    let abort = async {
        stage
            .client
            .call("instance.abort", &json!({ "instance": id }))
            .await?;
        until("the children to end", async || {
            Ok(stage.client.instance(id).await?.summary.ended_at.is_some())
        })
        .await
    };
    let ((), others) = beside(abort, bystander(stage).await?).await?;
    stage.report(
        format!("aborting a parent of {most} children"),
        began.elapsed().as_secs_f64(),
        "s",
    )?;
    stage.report_latency("other commands meanwhile", &others)
}

pub async fn long_loop(stage: &Stage<'_>) -> Outcome {
    let passes = stage.size(100_000).clamp(40, 10_000);
    let data = json!({ "n": { "type": "integer", "default": 0, "output": true } });
    let flow = json!([{ "id": "again", "type": "loop", "until": format!("n == {passes}"), "flow": [step("count")] }]);
    stage
        .deploy(json!({ "name": "long", "data": data, "flow": flow }))
        .await?;
    let (mut statuses, _bar) = (stage.statuses("long").await?, bar("running a loop", 1));
    let run = async {
        stage.client.start("long", ()).await?;
        next("the loop to end", &mut statuses).await
    };
    let finish = served(stage, true, run).await?;
    expect("the outputs", json!(finish.outputs), json!({ "n": passes }))?;

    let history = stage.client.history(finish.instance).await?;
    let steps = history
        .iter()
        .filter(|entry| entry.kind == "node.completed" && entry.node.as_deref() == Some("count"));
    let ends: Vec<_> = steps.map(|entry| entry.at.0).collect();
    expect("the number of passes", ends.len(), passes)?;
    let width = (passes / 4).min(200);
    for first in [10, passes - width] {
        let samples = Samples::default();
        for pair in ends[first - 1..first + width].windows(2) {
            samples.add(pair[1].duration_since(pair[0]).unsigned_abs());
        }
        stage.report(
            format!("a step in passes {first} to {}, p50", first + width),
            samples.quantile(0.5),
            "ms",
        )?;
    }
    Ok(())
}

pub async fn check(stage: &Stage<'_>) -> Outcome {
    const BLOCKS: usize = 1_000;
    let name = |block: usize| format!("v{block}");
    let block = |block: usize| {
        let (read, write) = (name(block), name(block + 1));
        let job = |id: &str, writes: &[&str]| json!({ "id": format!("{id}{block}"), "type": "job", "kind": "step", "reads": [read], "writes": writes });
        let branch =
            |id: &str, node: Value| json!({ "id": format!("{id}{block}"), "flow": [node] });
        let mut when = branch("yes", job("a", &[&write]));
        when["when"] = json!(format!("{read} > 0"));
        let choice = json!({ "id": format!("c{block}"), "type": "choice", "branches": [when, branch("no", job("b", &[&write]))] });
        json!({ "id": format!("p{block}"), "type": "parallel", "branches": [branch("l", choice), branch("r", job("d", &[]))] })
    };
    let element = |block| {
        (
            name(block),
            json!({ "type": "integer", "input": block == 0, "output": block == BLOCKS }),
        )
    };
    let data: Value = (0..=BLOCKS).map(element).collect();
    let request = json!({ "template": { "name": "large", "data": data, "flow": Vec::from_iter((0..BLOCKS).map(block)) } });
    let samples = Samples::default();
    for _ in 0..3 {
        let report = samples
            .time(stage.client.call("template.check", &request))
            .await?;
        expect("the checker's result", &report["result"], &json!("ok"))?;
    }
    stage.report(
        format!("checking {} nodes, p50", 5 * BLOCKS),
        samples.quantile(0.5),
        "ms",
    )
}
