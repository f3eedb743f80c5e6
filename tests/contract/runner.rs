//! The Rust client's job runner.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anabranch::client::{self, Error, Job, JobError, Runner};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::support::*;

/// A runner in the background.
struct Service {
    stop: CancellationToken,
    running: JoinHandle<Result<(), Error>>,
}

impl Service {
    fn start<F>(runner: Runner, handler: impl Fn(Job) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Value, JobError>> + Send + 'static,
    {
        let stop = CancellationToken::new();
        Self {
            running: tokio::spawn(runner.run(stop.clone().cancelled_owned(), handler)),
            stop,
        }
    }

    async fn stop(self) {
        self.stop.cancel();
        within("the runner to stop", self.running)
            .await
            .unwrap()
            .unwrap();
    }
}

fn one_job(fields: Value) -> Value {
    let job =
        job("a").with(json!({ "reads": ["n"], "writes": ["m"], "retry": { "delay": "PT0.05S" } }));
    template(&["n integer input", "m integer output"], [job.with(fields)])
}

async fn double(job: Job) -> Result<Value, JobError> {
    Ok(json!({ "m": job.input::<i64>("n")? * 2 }))
}

#[tokio::test]
async fn both_modes_do_every_job_and_leave_the_stream_empty() {
    for direct in [false, true] {
        let engine = Engine::start().await;
        let runner = engine.client().jobs("work");
        let service = Service::start(if direct { runner.direct() } else { runner }, double);
        engine.deploy(one_job(json!({}))).await;
        let started =
            futures_util::future::join_all((0..40).map(|n| engine.launch(json!({ "n": n })))).await;
        for (n, id) in started.iter().enumerate() {
            assert_eq!(engine.finishes(id).await["m"], n * 2);
        }
        service.stop().await;
        let stream = engine
            .jetstream()
            .get_stream(format!("{}-jobs", engine.namespace))
            .await
            .unwrap();
        until(0, async || stream.get_info().await.unwrap().state.messages).await;
    }
}

#[tokio::test]
async fn a_runner_keeps_to_its_limit_and_a_stop_finishes_the_jobs_in_hand() {
    let engine = Engine::with(one_job(json!({}))).await;
    futures_util::future::join_all((0..10).map(|n| engine.launch(json!({ "n": n })))).await;
    let (begun, gate) = (Arc::new(AtomicUsize::new(0)), Arc::new(Semaphore::new(0)));
    let shared = (begun.clone(), gate.clone());
    let service = Service::start(engine.client().jobs("work").concurrency(3), move |job| {
        let (begun, gate) = shared.clone();
        async move {
            begun.fetch_add(1, SeqCst);
            gate.acquire().await.unwrap().forget();
            double(job).await
        }
    });
    until(3, async || begun.load(SeqCst)).await;
    gate.add_permits(1);
    until(4, async || begun.load(SeqCst)).await;

    service.stop.cancel();
    gate.add_permits(10);
    service.stop().await;
    let finished = json!({ "filter": { "path": "status", "op": "eq", "value": "finished" } });
    assert_eq!(
        (
            begun.load(SeqCst),
            engine.all("instance.list", finished).await.len()
        ),
        (4, 4)
    );
}

#[tokio::test]
async fn heartbeats_carry_a_job_past_its_lease() {
    let engine = Engine::with(one_job(
        json!({ "lease": "PT2S", "retry": { "attempts": 1 } }),
    ))
    .await;
    let service = Service::start(engine.client().jobs("work"), async |job| {
        tokio::time::sleep(Duration::from_secs(3)).await;
        double(job).await
    });
    assert_eq!(
        engine
            .finishes(&engine.launch(json!({ "n": 1 })).await)
            .await["m"],
        2
    );
    service.stop().await;
}

#[tokio::test]
async fn each_way_to_fail_reaches_the_engine() {
    let engine = Engine::with(one_job(json!({}))).await;
    let service = Service::start(engine.client().jobs("work"), async |job| {
        match job.input("n")? {
            0 if job.attempt == 1 => {
                job.save((), 40).await?;
                Err(JobError::new("busy", "not now"))
            }
            0 => Ok(json!({ "m": job.state::<i64>()? })),
            1 => Err(JobError::new("declined", job.attempt).permanent()),
            2 => Ok(json!({ "m": job.input::<String>("n")? })),
            3 => Ok(json!({ "m": "text" })),
            _ => panic!("on purpose"),
        }
    });
    assert_eq!(
        engine
            .finishes(&engine.launch(json!({ "n": 0 })).await)
            .await["m"],
        40
    );
    let cases = [
        (1, "declined", "1"),
        (2, "service.bad_input", "`n`"),
        (3, "service.bad_output", "`m`"),
        (4, "service.panicked", "panic"),
    ];
    for (n, code, part) in cases {
        let failed = engine
            .node_reaches(&engine.launch(json!({ "n": n })).await, "a", "failed")
            .await;
        let error = &failed["nodes"]["a"]["error"];
        assert_eq!(error["code"], code);
        assert_says(text(&error["message"]), part);
    }
    service.stop().await;
}

#[tokio::test]
async fn signals_reach_the_handler() {
    let engine = Engine::with(one_job(json!({}))).await;
    let (report, mut reported) = tokio::sync::mpsc::unbounded_channel();
    let service = Service::start(engine.client().jobs("work"), move |job| {
        let report = report.clone();
        async move {
            report.send(None).unwrap();
            loop {
                let signal = job.signal().await;
                if signal.signal == client::Signal::Kill {
                    report.send(Some(json!("killed"))).unwrap();
                    return Ok(json!({ "m": 0 }));
                }
                job.answer(&signal, true).await?;
                report.send(signal.code).unwrap();
            }
        }
    });
    let id = engine.launch(json!({ "n": 1 })).await;
    within("the handler", reported.recv()).await;
    for (signal, heard) in [
        (json!({ "signal": "custom", "code": 7 }), json!(7)),
        (json!({ "signal": "kill" }), json!("killed")),
    ] {
        engine
            .call("activity.signal", activity(&id, "a").with(signal))
            .await;
        assert_eq!(within("a signal", reported.recv()).await, Some(Some(heard)));
    }
    service.stop().await;
    assert_eq!(
        engine.get(&id).await["nodes"]["a"]["error"]["code"],
        "engine.killed"
    );
}

#[tokio::test]
async fn a_runner_without_the_right_stops_and_leaves_the_job_to_others() {
    let engine = Engine::with(one_job(json!({}))).await;
    let id = engine.launch(json!({ "n": 1 })).await;
    let outsider = Service::start(
        engine.client().with_agent("clerk-1").unwrap().jobs("work"),
        double,
    );
    let outcome = within("the runner to give up", outsider.running)
        .await
        .unwrap();
    assert!(matches!(outcome, Err(Error::Refused(_))), "{outcome:?}");

    let service = Service::start(engine.client().jobs("work"), double);
    assert_eq!(engine.finishes(&id).await["m"], 2);
    service.stop().await;
}
