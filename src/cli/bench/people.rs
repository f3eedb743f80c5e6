//! Tasks: pushes to many agents, a large role, and a long worklist.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::select_all;
use serde::Deserialize;
use serde_json::json;

use super::load::{Samples, expect, flood, lanes};
use super::stage::Stage;
use crate::cli::demo::until;
use crate::cli::exit::{Exit, Outcome};
use crate::client::InstanceId;
use crate::protocol::{GetWorklist, Status, Subscribe};

const AGENTS: usize = 1_000;
const SUBSCRIBED: usize = 200;
const TASKS_A_SECOND: usize = 200;

fn agent(number: usize) -> String {
    format!("agent-{number}")
}

/// A template whose one task goes to the first `size` agents.
async fn deploy(stage: &Stage<'_>, size: usize) -> Outcome<String> {
    let name = format!("first-{size}");
    stage.deploy(json!({ "name": name, "flow": [{ "id": "work", "type": "task", "assign": { "role": name } }] })).await?;
    Ok(name)
}

/// The instances that a push offers. Reading no more than that leaves the cores to the engine.
fn offered(push: &[u8]) -> Vec<InstanceId> {
    #[derive(Deserialize)]
    struct Push<'a> {
        #[serde(borrow)]
        changes: Vec<Change<'a>>,
    }
    #[derive(Deserialize)]
    struct Change<'a> {
        #[serde(borrow)]
        item: &'a serde_json::value::RawValue,
    }
    #[derive(Deserialize)]
    struct Item {
        instance: InstanceId,
    }
    let changes = serde_json::from_slice::<Push<'_>>(push)
        .map(|push| push.changes)
        .unwrap_or_default();
    changes
        .iter()
        .filter_map(|change| {
            Some(
                serde_json::from_str::<Item>(change.item.get())
                    .ok()?
                    .instance,
            )
        })
        .collect()
}

/// Each task is offered to `size` of the subscribed agents. Once one of them has heard of it, that
/// one starts and completes it.
async fn pushes(stage: &Stage<'_>, size: usize) -> Outcome {
    let template = deploy(stage, size).await?;
    let (mut subscriptions, mut listeners) = (Vec::new(), Vec::new());
    for number in 0..SUBSCRIBED {
        let client = stage.client.with_agent(&agent(number))?;
        let subscribed = client
            .request(&Subscribe {
                ttl: "PT2H".parse().ok(),
                ..Subscribe::default()
            })
            .await?;
        let pushes = client
            .nats()
            .subscribe(subscribed.subject)
            .await
            .map_err(Exit::failed)?;
        listeners.push(pushes.map(move |push| (number, push)));
        subscriptions.push((client, subscribed.subscription));
    }
    let heard = RefCell::new(HashMap::new());
    let listen = select_all(listeners).for_each(async |(number, push)| {
        for instance in offered(&push.payload) {
            heard
                .borrow_mut()
                .entry((number, instance))
                .or_insert_with(Instant::now);
        }
    });
    let (delays, began) = (Samples::default(), Instant::now());
    let task = async |n: usize| {
        tokio::time::sleep_until(
            (began + Duration::from_secs(1) * n as u32 / TASKS_A_SECOND as u32).into(),
        )
        .await;
        let (id, worker) = (stage.client.start(&template, ()).await?.instance, n % size);
        let replied = Instant::now();
        until("a push", async || {
            Ok(heard.borrow().contains_key(&(worker, id)))
        })
        .await?;
        delays.add(heard.borrow()[&(worker, id)].saturating_duration_since(replied));
        let client = &subscriptions[worker].0;
        client
            .complete(&client.start_task(id, "work").await?, ())
            .await?;
        expect(
            "the status",
            stage.client.instance(id).await?.summary.status,
            Status::Finished,
        )
    };
    let count = (stage.time().as_secs_f64() * TASKS_A_SECOND as f64) as usize;
    let rate = tokio::select! {
        rate = flood("pushing tasks", 0..count, 1_000, task) => rate?,
        () = listen => return Err(Exit::failed("the connection to NATS has ended")),
    };
    stage.report(
        format!("{SUBSCRIBED} subscribed, each task for {size}"),
        rate,
        "tasks/s",
    )?;
    stage.report_latency(
        &format!("from the reply to the push, each task for {size}"),
        &delays,
    )?;
    for (client, subscription) in subscriptions {
        client
            .call(
                "worklist.unsubscribe",
                &json!({ "subscription": subscription }),
            )
            .await?;
    }
    Ok(())
}

pub async fn run(stage: &Stage<'_>) -> Outcome {
    let roles = |number| {
        [1, 10, SUBSCRIBED, AGENTS]
            .into_iter()
            .filter(move |size| number < *size)
            .map(|size| format!("first-{size}"))
    };
    let agents: Vec<_> = (0..AGENTS)
        .map(|number| json!({ "id": agent(number), "roles": roles(number).collect::<Vec<_>>() }))
        .collect();
    stage
        .client
        .call("org.put", &json!({ "agents": agents }))
        .await?;
    pushes(stage, 10).await?;
    pushes(stage, SUBSCRIBED).await?;

    // By turns, so that neither gains from going first.
    let (templates, times) = (
        [deploy(stage, 1).await?, deploy(stage, AGENTS).await?],
        [Samples::default(), Samples::default()],
    );
    let by_turns = async |_| {
        for (template, times) in templates.iter().zip(&times) {
            times.time(stage.client.start(template, ())).await?;
        }
        Ok(())
    };
    lanes("offering tasks", stage.time() / 2, 1, by_turns).await?;
    stage.report(
        "a start that offers a task to 1 agent, p50",
        times[0].quantile(0.5),
        "ms",
    )?;
    stage.report(
        format!("a start that offers a task to {AGENTS} agents, p50"),
        times[1].quantile(0.5),
        "ms",
    )?;

    let open = stage.size(100_000).max(100);
    let start = async |_| Ok(stage.client.start(&templates[1], ()).await.map(drop)?);
    flood("opening tasks", 0..open, stage.in_flight(), start).await?;
    let client = stage.client.with_agent(&agent(0))?;
    let page = async |_| {
        expect(
            "the items of a page",
            client.request(&GetWorklist::default()).await?.changes.len(),
            100,
        )
    };
    let (_, pages) = lanes("reading a worklist", stage.time() / 2, 1, page).await?;
    stage.report_latency(&format!("the first page of {open} open tasks"), &pages)
}
