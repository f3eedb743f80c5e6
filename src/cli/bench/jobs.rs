//! seq5: five jobs in a row, each of which adds one to a number.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::load::{expect, lanes, patiently};
use super::stage::Stage;
use crate::cli::exit::Outcome;
use crate::client::{InstanceId, Job};

const STEPS: usize = 5;

pub fn step(id: &str) -> Value {
    json!({ "id": id, "type": "job", "kind": "step", "reads": ["n"], "writes": ["n"] })
}

/// Runs `main` beside a service for the jobs of [`step`].
pub async fn served<T>(
    stage: &Stage<'_>,
    direct: bool,
    main: impl Future<Output = Outcome<T>>,
) -> Outcome<T> {
    let done = CancellationToken::new();
    let runner = stage.client.jobs("step").concurrency(2 * stage.in_flight());
    let service = (if direct { runner.direct() } else { runner })
        .run(done.clone().cancelled_owned(), async |job: Job| {
            Ok(json!({ "n": job.input::<i64>("n")? + 1 }))
        });
    let main = async {
        let _stop = done.drop_guard_ref();
        main.await
    };
    let (outcome, service) = tokio::join!(main, service);
    service?;
    outcome
}

/// The finish can overtake the reply to the start, so either may come first.
enum Finish {
    Awaited(oneshot::Sender<Value>),
    Heard(Value),
}

pub struct Seq5<'s> {
    stage: &'s Stage<'s>,
    finishes: RefCell<HashMap<InstanceId, Finish>>,
}

impl<'s> Seq5<'s> {
    /// Runs `main`, which may run instances.
    pub async fn with<T>(
        stage: &'s Stage<'s>,
        direct: bool,
        main: impl AsyncFnOnce(&Self) -> Outcome<T>,
    ) -> Outcome<T> {
        let flow: Vec<_> = (1..=STEPS)
            .map(|number| step(&format!("s{number}")))
            .collect();
        let data = json!({ "n": { "type": "integer", "input": true, "output": true } });
        stage
            .deploy(json!({ "name": "seq5", "data": data, "flow": flow }))
            .await?;
        let seq5 = Self {
            stage,
            finishes: RefCell::default(),
        };
        let mut statuses = stage.statuses("seq5").await?;
        let listen = async {
            while let Some(status) = statuses.next().await {
                let (mut finishes, outputs) = (seq5.finishes.borrow_mut(), json!(status.outputs));
                match finishes.remove(&status.instance) {
                    Some(Finish::Awaited(waiter)) => _ = waiter.send(outputs),
                    _ => _ = finishes.insert(status.instance, Finish::Heard(outputs)),
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            outcome = served(stage, direct, main(&seq5)) => outcome,
            never = listen => never,
        }
    }

    pub async fn instance(&self, n: usize) -> Outcome {
        let id = self
            .stage
            .client
            .start("seq5", json!({ "n": n }))
            .await?
            .instance;
        let (waiter, finish) = oneshot::channel();
        let heard = self
            .finishes
            .borrow_mut()
            .insert(id, Finish::Awaited(waiter));
        let outputs = match heard {
            Some(Finish::Heard(outputs)) => {
                self.finishes.borrow_mut().remove(&id);
                outputs
            }
            _ => patiently("an instance to finish", async { finish.await.ok() }).await?,
        };
        expect("the outputs of seq5", outputs, json!({ "n": n + STEPS }))
    }

    /// Instances a second, with as many in flight as the stage has.
    pub async fn rate(&self, what: &str, time: Duration) -> Outcome<f64> {
        Ok(lanes(what, time, self.stage.in_flight(), async |lane| {
            self.instance(lane).await
        })
        .await?
        .0)
    }

    pub async fn warm_rate(&self) -> Outcome<f64> {
        self.rate("warming up", self.stage.time() / 2).await?;
        self.rate("seq5", self.stage.time()).await
    }
}

pub async fn seq5(stage: &Stage<'_>, direct: bool) -> Outcome {
    let (time, count) = (stage.time(), stage.in_flight());
    Seq5::with(stage, direct, async |seq5| {
        let instance = async |lane| seq5.instance(lane).await;
        seq5.rate("warming up", time / 2).await?;
        let (rate, loaded) = lanes("many in flight", time, count, &instance).await?;
        stage.report(format!("{count} in flight"), rate, "instances/s")?;
        stage.report_latency(&format!("an instance with {count} in flight"), &loaded)?;
        stage.report_latency(
            "an instance alone",
            &lanes("one in flight", time / 2, 1, &instance).await?.1,
        )
    })
    .await?;
    stage.report_memory("a worker's peak memory")?;
    if let Some(before) = stage.worker_seconds().filter(|_| direct) {
        let began = Instant::now();
        tokio::time::sleep(2 * time).await;
        let used = stage.worker_seconds().unwrap_or(f64::NAN) - before;
        stage.report(
            "an idle worker",
            100.0 * used / began.elapsed().as_secs_f64(),
            "% of a core",
        )?;
    }
    Ok(())
}

pub async fn steady(stage: &Stage<'_>) -> Outcome {
    let tenth = stage.share_of(Duration::from_secs(60));
    Seq5::with(stage, true, async |seq5| {
        for part in 1..=10 {
            let name = format!("seq5 up to second {:.0}", (tenth * part).as_secs_f64());
            stage.report(&name, seq5.rate(&name, tenth).await?, "instances/s")?;
        }
        Ok(())
    })
    .await?;
    stage.report_memory("a worker's peak memory")
}
