//! What one scenario runs on: its workers, its namespace, and its figures.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::process::Stdio;
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use serde_json::{Value, json};
use uuid::Uuid;

use super::load::Samples;
use super::{Bench, Figure, Scenario};
use crate::cli::demo::until;
use crate::cli::exit::{Exit, Outcome};
use crate::cli::output;
use crate::cli::servers::Tethered;
use crate::client::Client;
use crate::link::Link;
use crate::protocol::{Namespace, Ping, StatusMessage};
use crate::worker::{self, Auth, Settings};

pub struct Stage<'b> {
    pub client: Client,
    pub namespace: Namespace,
    options: &'b Bench,
    scenario: Scenario,
    link: Link,
    settings: Settings,
    workers: Vec<Tethered>,
    figures: RefCell<Vec<Figure>>,
    is_quiet: bool,
}

fn start(
    arguments: &[&str],
    link: &Link,
    database: &str,
    namespace: &Namespace,
) -> std::io::Result<Tethered> {
    let mut program = Tethered::command(std::env::current_exe()?);
    // None of the user's other settings may reach it, from the environment or from a file.
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("ANABRANCH_"))
    {
        program.env_remove(name);
    }
    let files = [
        ("CREDS", &link.credentials),
        ("CA", &link.ca),
        ("CERT", &link.certificate),
        ("KEY", &link.key),
    ];
    for (name, path) in files {
        if let Some(path) = path {
            program.env(format!("ANABRANCH_NATS_{name}"), std::path::absolute(path)?);
        }
    }
    program
        .current_dir("/")
        .stdout(Stdio::null())
        .env("ANABRANCH_NATS_URL", &link.url)
        .env("ANABRANCH_DATABASE_URL", database)
        .env("ANABRANCH_NAMESPACE", namespace.to_string());
    Tethered::spawn(program.args(arguments).args(["--auth=trust", "--log=warn"]))
}

impl<'b> Stage<'b> {
    pub async fn new(
        options: &'b Bench,
        scenario: Scenario,
        link: Link,
        database: String,
        is_quiet: bool,
    ) -> Outcome<Self> {
        let name = format!("bench_{:012x}", Uuid::new_v4().as_u64_pair().1 >> 16);
        let namespace = name.parse().map_err(Exit::failed)?;
        let client = Client::over(&link).await?.with_namespace(&name)?;
        let workers =
            (0..options.workers).map(|_| start(&["worker"], &link, &database, &namespace));
        Ok(Self {
            workers: workers.collect::<Result<_, _>>().map_err(Exit::failed)?,
            link: link.clone(),
            settings: Settings::new(link, database, namespace.clone(), Auth::Trust),
            figures: RefCell::default(),
            client,
            namespace,
            options,
            scenario,
            is_quiet,
        })
    }

    /// Another process of the program in this namespace. It stops when it is dropped.
    pub fn start_program(&self, arguments: &[&str]) -> Outcome<Tethered> {
        start(arguments, &self.link, "", &self.namespace).map_err(Exit::failed)
    }

    pub async fn ready(&self) -> Outcome {
        let mut answered = BTreeSet::new();
        until("every worker to answer", async || {
            answered.insert(self.client.request(&Ping {}).await?.worker);
            Ok(answered.len() == self.workers.len())
        })
        .await
    }

    /// Stops the workers and removes the namespace.
    pub async fn clear(self) -> Outcome<Vec<Figure>> {
        drop(self.workers);
        let left = |error| {
            Exit::failed(format!(
                "the namespace `{}` could not be removed: {error}",
                self.namespace
            ))
        };
        worker::erase(&self.settings).await.map_err(left)?;
        Ok(self.figures.into_inner())
    }

    /// This run's share of a full size.
    pub fn size(&self, full: usize) -> usize {
        ((full as f64 * self.options.scale / 100.0) as usize).max(10)
    }

    pub fn time(&self) -> Duration {
        Duration::from_secs_f64(self.options.seconds)
    }

    pub fn share_of(&self, full: Duration) -> Duration {
        full.mul_f64(self.options.scale / 100.0)
    }

    pub fn in_flight(&self) -> usize {
        self.options.in_flight.into()
    }

    pub fn report(&self, name: impl ToString, value: f64, unit: &'static str) -> Outcome {
        let (scenario, name, value) = (
            self.scenario,
            name.to_string(),
            (value * 100.0).round() / 100.0,
        );
        if !self.is_quiet {
            let decimals = if value < 100.0 { 2 } else { 0 };
            output::say(format!(
                "{:10} {name:62} {value:>9.decimals$} {unit}",
                output::value(&json!(scenario))
            ))?;
        }
        self.figures.borrow_mut().push(Figure {
            scenario,
            name,
            value,
            unit,
        });
        Ok(())
    }

    pub fn report_latency(&self, name: &str, samples: &Samples) -> Outcome {
        self.report(format!("{name}, p50"), samples.quantile(0.5), "ms")?;
        self.report(format!("{name}, p99"), samples.quantile(0.99), "ms")
    }

    fn of_worker(&self, file: &str) -> Option<String> {
        std::fs::read_to_string(format!("/proc/{}/{file}", self.workers.first()?.id())).ok()
    }

    /// The most that the first worker has held so far.
    pub fn report_memory(&self, name: &str) -> Outcome {
        self.workers
            .first()
            .map_or(Ok(()), |worker| self.report_memory_of(worker, name))
    }

    /// Only Linux tells.
    pub fn report_memory_of(&self, process: &Tethered, name: &str) -> Outcome {
        let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()));
        let kilobytes = status.ok().and_then(|status| {
            status
                .split_once("VmHWM:")?
                .1
                .split_whitespace()
                .next()?
                .parse::<f64>()
                .ok()
        });
        kilobytes.map_or(Ok(()), |kilobytes| {
            self.report(name, kilobytes / 1024.0, "MB")
        })
    }

    /// The processor time of the first worker so far. Only Linux tells, in hundredths of a second.
    pub fn worker_seconds(&self) -> Option<f64> {
        let stat = self.of_worker("stat")?;
        let ticks = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        ticks
            .map(|ticks| Some(ticks.parse::<f64>().ok()? / 100.0))
            .sum()
    }

    pub async fn deploy(&self, template: Value) -> Outcome {
        self.client.deploy(&[template]).await?;
        Ok(())
    }

    /// The status messages of a template's instances, from now on.
    pub async fn statuses(
        &self,
        template: &str,
    ) -> Outcome<impl Stream<Item = StatusMessage> + Unpin + use<>> {
        let subscribe = self
            .client
            .nats()
            .subscribe(self.namespace.status(template, "*"));
        let messages = subscribe.await.map_err(Exit::failed)?;
        Ok(messages.filter_map(|message| {
            std::future::ready(serde_json::from_slice(&message.payload).ok())
        }))
    }
}
