//! `anabranch demo`: the order process of `examples/`, on temporary servers with two workers.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::time::{Duration, Instant};

use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};

use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use super::exit::{Exit, Outcome};
use super::instances::print_history;
use super::output::say;
use super::servers::{Servers, Tethered};
use super::worker::Signals;
use crate::client::{Client, InstanceId, Job, WorkItem};
use crate::protocol::{Ping, Status};

const TEMPLATE: &str = include_str!("../../examples/order.yaml");
const CALL_FIRST: &str = include_str!("../../examples/changes/call_first.yaml");
const INVOICE: &str = include_str!("../../examples/changes/invoice.yaml");
const WORKERS: usize = 2;
const AT_ONCE: usize = 32;
/// A step that makes no progress for this long has failed.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Demo {
    /// How many orders to run. Every tenth is large enough to need an approval
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    orders: u32,
}

impl Demo {
    pub async fn run(self) -> Outcome {
        let mut signals = Signals::catch()?;
        say(format!(
            "Starting Postgres, NATS and {WORKERS} workers in a temporary folder ..."
        ))?;
        let servers = Servers::temporary().map_err(Exit::failed)?;
        let workers: std::io::Result<Vec<_>> =
            (0..WORKERS).map(|_| start_worker(&servers)).collect();
        let _workers = workers.map_err(Exit::failed)?;
        tokio::select! {
            outcome = self.play(&servers.nats.url) => outcome,
            () = signals.next() => Err(Exit::failed("interrupted")),
        }
    }

    async fn play(&self, nats_url: &str) -> Outcome {
        let client = Client::connect(nats_url).await?;
        let mut answered = BTreeSet::new();
        until("both workers to answer", async || {
            answered.insert(client.request(&Ping {}).await?.worker);
            Ok(answered.len() == WORKERS)
        })
        .await?;
        client
            .call(
                "org.put",
                &json!({ "agents": [{ "id": "manager-1", "roles": ["manager"] }] }),
            )
            .await?;
        client.deploy(&[example(TEMPLATE)?]).await?;
        say("Deployed examples/order.yaml.\n")?;

        let done = CancellationToken::new();
        let shipping =
            client
                .jobs("shipping")
                .concurrency(AT_ONCE)
                .run(done.cancelled(), async |job: Job| {
                    Ok(json!({ "tracking": format!("T-{}", job.input::<String>("order_id")?) }))
                });
        let (orders, shipped) = tokio::join!(
            async {
                let _stop = done.drop_guard_ref();
                self.run_orders(&client).await
            },
            shipping
        );
        shipped?;

        say(format!(
            "\nThe history of order {}, which was put aside, changed, migrated and taken up again:\n",
            order_id(0)
        ))?;
        print_history(client.history(orders?[0]).await?)?;
        say(
            "\nThese servers now stop and their data goes. To run a process of your own:\n\n  \
             make install       # once, in a checkout\n  \
             anabranch dev      # leave it running, and in another terminal:\n  \
             anabranch deploy examples/order.yaml\n  \
             anabranch start order --key A-1 order_id=A-1 amount=250\n  \
             anabranch show A-1",
        )
    }

    async fn run_orders(&self, client: &Client) -> Outcome<Vec<InstanceId>> {
        let (began, numbers) = (Instant::now(), 0..self.orders);
        let orders = step("orders started", numbers.clone(), async |n| {
            let amount = if n.is_multiple_of(10) { 2_500.0 } else { 80.0 };
            Ok(client
                .start(
                    "order",
                    json!({ "order_id": order_id(n), "amount": amount }),
                )
                .await?
                .instance)
        })
        .await?;

        let manager = client.with_agent("manager-1")?;
        let tasks = manager.worklist().await?;
        step(
            "approvals begun and suspended",
            tasks.iter(),
            async |task| {
                let context = manager.start_task(task.instance, &task.node).await?;
                Ok(manager
                    .suspend(&context, json!({ "note": "Asked for a reference." }), ())
                    .await?)
            },
        )
        .await?;

        change_and_migrate(client, &orders).await?;
        let served = CancellationToken::new();
        let invoicing = client.jobs("invoicing").concurrency(AT_ONCE);
        let invoicing = invoicing.run(served.cancelled(), async |job: Job| {
            Ok(json!({ "invoice": format!("I-{}", job.input::<String>("order_id")?) }))
        });
        let finishing = async {
            let _stop = served.drop_guard_ref();
            self.finish_orders(client, &orders, &tasks).await
        };
        let (finished, invoiced) = tokio::join!(finishing, invoicing);
        invoiced?;
        finished?;
        say(format!(
            "\nThat took {:.1} s.",
            began.elapsed().as_secs_f64()
        ))?;
        Ok(orders)
    }

    async fn finish_orders(
        &self,
        client: &Client,
        orders: &[InstanceId],
        tasks: &[WorkItem],
    ) -> Outcome {
        let (manager, numbers) = (client.with_agent("manager-1")?, 0..self.orders);
        // The large orders are not waiting for theirs yet, so the engine keeps those events.
        step("payment events published", numbers.clone(), async |n| {
            Ok(client
                .emit(
                    "payment.received",
                    Some(&order_id(n)),
                    &json!({ "receipt": format!("R-{n}") }),
                )
                .await?)
        })
        .await?;

        step(
            "approvals resumed and completed",
            tasks.iter(),
            async |task| {
                let context = manager.resume_task(task.instance, &task.node).await?;
                Ok(manager
                    .complete(&context, json!({ "approved": true }))
                    .await?)
            },
        )
        .await?;

        let is_offered = async || Ok(!manager.worklist().await?.is_empty());
        until("the inserted task", is_offered).await?;
        step(
            "inserted task done",
            manager.worklist().await?.iter(),
            async |task| {
                let context = manager.start_task(task.instance, &task.node).await?;
                Ok(manager.complete(&context, ()).await?)
            },
        )
        .await?;

        step(
            "orders invoiced and shipped",
            numbers.zip(orders),
            async |(n, &id)| {
                let finished =
                    async || Ok(client.instance(id).await?.summary.status == Status::Finished);
                until(&format!("order {} to finish", order_id(n)), finished).await?;
                let outputs = json!(client.instance(id).await?.outputs);
                let noted = outputs["note"].is_string() == n.is_multiple_of(10);
                let billed = outputs["invoice"] == format!("I-{}", order_id(n));
                if noted && billed && outputs["tracking"] == format!("T-{}", order_id(n)) {
                    return Ok(());
                }
                Err(Exit::failed(format!(
                    "order {} finished with the wrong outputs: {outputs}",
                    order_id(n)
                )))
            },
        )
        .await
        .map(drop)
    }
}

fn example(text: &str) -> Outcome<Value> {
    super::input::parse(text, None).map_err(|broken| Exit::failed(broken.message))
}

/// Inserts a step into the first order, and moves every order to a second version.
async fn change_and_migrate(client: &Client, orders: &[InstanceId]) -> Outcome {
    let changed = orders.iter().take(1);
    step("order given a step of its own", changed, async |&order| {
        Ok(client
            .change(order, example(CALL_FIRST)?, &Default::default())
            .await?)
    })
    .await?;
    let second = client.evolve("order@1", example(INVOICE)?).await?.id;
    let migration = client
        .migrate("order@1", &second, &Default::default())
        .await?;
    let migration = super::migrate::wait_for(client, migration).await?;
    if migration.migrated != orders.len() as u64 {
        let (all, migrated) = (orders.len(), migration.migrated);
        return Err(Exit::failed(format!(
            "expected {all} orders to migrate, but {migrated} did"
        )));
    }
    say(format!(
        "{:>6} running orders migrated to {second}, which invoices them",
        migration.migrated
    ))
}

fn order_id(n: u32) -> String {
    format!("A-{}", n + 1)
}

fn start_worker(servers: &Servers) -> std::io::Result<Tethered> {
    let mut worker = Tethered::command(std::env::current_exe()?);
    // None of the user's settings may reach it, from the environment or from a file.
    worker.env_clear().current_dir("/").stdout(Stdio::null());
    worker
        .env("ANABRANCH_NATS_URL", &servers.nats.url)
        .env("ANABRANCH_DATABASE_URL", &servers.postgres.url);
    Tethered::spawn(worker.args(["worker", "--auth=trust", "--log=error"]))
}

/// Does `work` on every item, several at a time, under a progress bar.
async fn step<I, T>(
    what: &'static str,
    items: impl ExactSizeIterator<Item = I>,
    work: impl AsyncFn(I) -> Outcome<T>,
) -> Outcome<Vec<T>> {
    let bar = super::output::bar(what, items.len());
    let results = stream::iter(items)
        .map(|item| work(item))
        .buffered(AT_ONCE)
        .inspect(|_| bar.inc(1));
    let results: Outcome<Vec<T>> = results.try_collect().await;
    bar.finish_and_clear();
    let results = results?;
    say(format!("{:>6} {what}", results.len()))?;
    Ok(results)
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> Outcome<bool>) -> Outcome {
    let began = Instant::now();
    while !holds().await? {
        if began.elapsed() > PATIENCE {
            return Err(Exit::failed(format!("waited a minute for {what}, in vain")));
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
    Ok(())
}
