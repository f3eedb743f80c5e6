//! Events for instances that wait, and instances for events that are kept, among few and many.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Instant;

use serde_json::json;

use super::load::{expect, flood, next};
use super::stage::Stage;
use crate::cli::demo::until;
use crate::cli::exit::{Exit, Outcome};

/// Any system would do this: no headers, and no client of ours.
async fn emit(stage: &Stage<'_>, numbers: Range<usize>) -> Outcome {
    let jetstream = async_nats::jetstream::new(stage.client.nats().clone());
    let emit = async |n: usize| {
        let body = json!({ "key": n, "n": n }).to_string();
        let sent = jetstream
            .publish(stage.namespace.event("paid"), body.into())
            .await;
        sent.map_err(Exit::failed)?
            .await
            .map(drop)
            .map_err(Exit::failed)
    };
    flood("publishing events", numbers, stage.in_flight(), emit)
        .await
        .map(drop)
}

async fn start(stage: &Stage<'_>, numbers: Range<usize>) -> Outcome {
    let start = async |n| {
        Ok(stage
            .client
            .start("waiting", json!({ "k": n }))
            .await
            .map(drop)?)
    };
    flood("starting instances", numbers, stage.in_flight(), start)
        .await
        .map(drop)
}

/// Runs `cause`, and returns how many of these instances finished in a second.
async fn finishes(
    stage: &Stage<'_>,
    numbers: Range<usize>,
    cause: impl Future<Output = Outcome>,
) -> Outcome<f64> {
    let (mut statuses, began) = (stage.statuses("waiting").await?, Instant::now());
    let listen = async {
        let mut seen = HashSet::new();
        while seen.len() < numbers.len() {
            let status = next("an event to be delivered", &mut statuses).await?;
            let outputs = json!(status.outputs);
            expect("the event's number", &outputs["got"], &outputs["k"])?;
            seen.insert(status.instance);
        }
        Ok(())
    };
    tokio::try_join!(cause, listen)?;
    Ok(numbers.len() as f64 / began.elapsed().as_secs_f64())
}

pub async fn run(stage: &Stage<'_>) -> Outcome {
    stage.deploy(json!({
        "name": "waiting",
        "data": { "k": { "type": "integer", "input": true, "output": true }, "got": { "type": "integer", "output": true } },
        "flow": [{ "id": "paid", "type": "wait", "event": "paid", "key": "k", "values": { "got": "event.n" } }],
    })).await?;
    let many = stage.size(1_000_000);
    let few = 10_000.min(many / 2);
    let mut first = 0;
    for count in [few, many] {
        start(stage, first..first + count).await?;
        // Spread over all the waits, not those that were written last.
        let chosen = first + (count - few) / 2..first + (count + few) / 2;
        let rate = finishes(stage, chosen.clone(), emit(stage, chosen)).await?;
        stage.report(
            format!("{few} events from the stream, among {count} waits"),
            rate,
            "events/s",
        )?;
        first += count;
    }
    for count in [few, many] {
        emit(stage, first..first + count).await?;
        // Events are taken in in order, so this waits for them all.
        let last = json!({ "name": "paid", "key": first + count - 1 });
        let is_kept =
            async || Ok(stage.client.call("event.pending", &last).await?["items"] != json!([]));
        until("the events to be kept", is_kept).await?;
        let chosen = first + (count - few) / 2..first + (count + few) / 2;
        let rate = finishes(stage, chosen.clone(), start(stage, chosen)).await?;
        stage.report(
            format!("{few} starts that take an event, among {count} kept"),
            rate,
            "events/s",
        )?;
        first += count;
    }
    Ok(())
}
