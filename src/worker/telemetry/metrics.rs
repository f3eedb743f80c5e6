//! Prometheus metrics. Counters are this worker's own. Gauges of the whole deployment are read
//! from the servers when somebody asks, and are left out while a server is away.

use std::fmt;
use std::time::Duration;

use prometheus_client::encoding::{EncodeLabelValue, LabelValueEncoder, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::model::Code;
use crate::worker::{Done, Worker};

/// For this long, another scrape costs the servers nothing.
const FRESH: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Label {
    Name(&'static str),
    Code(Code),
}

impl EncodeLabelValue for Label {
    fn encode(&self, encoder: &mut LabelValueEncoder) -> fmt::Result {
        use fmt::Write;
        match self {
            Self::Name(name) => encoder.write_str(name),
            Self::Code(code) => write!(encoder, "{code}"),
        }
    }
}

type Labels<const N: usize> = [(&'static str, Label); N];

pub struct Metrics {
    commands: Family<Labels<2>, Counter>,
    latency: Family<Labels<1>, Histogram>,
    batch_size: Histogram,
    batch_time: Histogram,
    pub node_failures: Counter,
    pub lost_spans: Counter,
    pub leading: Gauge,
    deployment: Mutex<Option<(Instant, String)>>,
}

fn seconds() -> Histogram {
    Histogram::new([
        0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0,
    ])
}

impl Default for Metrics {
    fn default() -> Self {
        Self {
            commands: Family::default(),
            latency: Family::new_with_constructor(seconds),
            batch_size: Histogram::new(exponential_buckets(1.0, 2.0, 9)),
            batch_time: seconds(),
            node_failures: Counter::default(),
            lost_spans: Counter::default(),
            leading: Gauge::default(),
            deployment: Mutex::default(),
        }
    }
}

impl Metrics {
    pub(super) fn answered(&self, operation: &'static str, code: Option<Code>, took: Duration) {
        self.count(operation, code.map_or(Label::Name("ok"), Label::Code));
        let latency = self
            .latency
            .get_or_create(&[("operation", Label::Name(operation))]);
        latency.observe(took.as_secs_f64());
    }

    /// These take no time, and would make an overloaded worker look fast.
    pub fn shed(&self, operation: &'static str) {
        self.count(operation, Label::Code(Code::Unavailable));
    }

    fn count(&self, operation: &'static str, outcome: Label) {
        let labels = [("operation", Label::Name(operation)), ("outcome", outcome)];
        self.commands.get_or_create(&labels).inc();
    }

    pub fn batch(&self, jobs: usize, took: Duration) {
        self.batch_size.observe(jobs as f64);
        self.batch_time.observe(took.as_secs_f64());
    }
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: impl Into<f64>) {
    registry.register(name, help, ConstGauge::new(value.into()));
}

fn encoded(fill: impl FnOnce(&mut Registry)) -> String {
    let (mut registry, mut page) = (Registry::with_prefix("anabranch"), String::new());
    fill(&mut registry);
    // Writing to a string cannot fail.
    let _ = text::encode_registry(&mut page, &registry);
    page
}

fn own(worker: &Worker, to: &mut Registry) {
    let own = &worker.metrics;
    to.register(
        "commands",
        "Requests and queued commands answered",
        own.commands.clone(),
    );
    to.register(
        "command_seconds",
        "From arrival at the worker to the answer",
        own.latency.clone(),
    );
    to.register(
        "batch_size",
        "Commands and other work in one transaction",
        own.batch_size.clone(),
    );
    to.register(
        "batch_seconds",
        "The time of one such transaction",
        own.batch_time.clone(),
    );
    to.register(
        "node_failures",
        "Nodes that failed, caught or not",
        own.node_failures.clone(),
    );
    to.register(
        "lost_spans",
        "Spans that did not reach the collector",
        own.lost_spans.clone(),
    );
    to.register("leader", "Whether this worker leads", own.leading.clone());
    gauge(
        to,
        "queue_length",
        "Work that waits for a transaction",
        worker.queue.length() as f64,
    );
    gauge(
        to,
        "database_up",
        "Whether Postgres answers",
        worker.store.is_up(),
    );
    gauge(
        to,
        "nats_up",
        "Whether NATS is connected",
        worker.bus.is_connected(),
    );
}

async fn of_database(worker: &Worker) -> Done<String> {
    let found = worker.store.plain().await?.arrears().await?;
    Ok(encoded(|to| {
        gauge(
            to,
            "outbox_lag_seconds",
            "The age of the oldest unsent message",
            found.outbox_seconds,
        );
        gauge(
            to,
            "timer_lag_seconds",
            "How late the most overdue timer is",
            found.timer_seconds,
        );
        gauge(
            to,
            "incidents",
            "Failed nodes of unended instances",
            found.incidents as f64,
        );
    }))
}

async fn of_streams(worker: &Worker) -> Done<String> {
    let (streams, kinds) = (Family::<_, Gauge>::default(), Family::<_, Gauge>::default());
    for (stream, count) in worker.bus.backlog().await? {
        streams
            .get_or_create(&[("stream", stream)])
            .set(count.cast_signed());
    }
    for (kind, count) in worker.bus.job_backlog().await? {
        kinds
            .get_or_create(&[("kind", kind)])
            .set(count.cast_signed());
    }
    Ok(encoded(|to| {
        to.register("backlog", "Messages that wait for a worker", streams);
        to.register(
            "job_backlog",
            "Jobs that no service has acknowledged",
            kinds,
        );
    }))
}

async fn if_up(is_up: bool, reading: impl Future<Output = Done<String>>) -> String {
    if !is_up {
        return String::new();
    }
    let read = timeout(PATIENCE, reading).await;
    read.ok().and_then(Result::ok).unwrap_or_default()
}

/// In the OpenMetrics text format.
pub async fn page(worker: &Worker) -> String {
    let mut kept = worker.metrics.deployment.lock().await;
    let deployment = match &*kept {
        Some((at, text)) if at.elapsed() < FRESH => text,
        _ => {
            let (database, streams) = tokio::join!(
                if_up(worker.store.is_up(), of_database(worker)),
                if_up(worker.bus.is_connected(), of_streams(worker))
            );
            &kept.insert((Instant::now(), database + &streams)).1
        }
    };
    encoded(|registry| own(worker, registry)) + deployment + "# EOF\n"
}
