//! What a worker tells those who run it: probes, metrics, the fields of log lines, and spans.

mod about;
mod http;
mod metrics;
mod traces;

use std::time::Instant;

pub use about::About;
pub use http::Front;
pub use metrics::Metrics;
pub use traces::{Collector, Span, Spans, export};

use super::{Worker, dispatch};
use crate::bus::Incoming;
use crate::engine::{Entry, Instance};
use crate::model::Code;

fn outcome(code: Option<Code>) -> String {
    code.map_or("ok".to_owned(), |code| code.to_string())
}

/// Counts, logs and traces an answer.
pub fn answered(
    worker: &Worker,
    message: &Incoming,
    began: Instant,
    span: Option<Span>,
    code: Option<Code>,
) {
    let (took, operation) = (began.elapsed(), dispatch::known(message.name()));
    worker.metrics.answered(operation, code, took);
    if let Some(span) = span {
        span.end(worker, operation, took, code);
    }
    tracing::debug!(
        target: "anabranch::commands",
        outcome = outcome(code),
        micros = took.as_micros() as u64,
        "answered"
    );
}

/// Counts and logs the nodes that failed in a commit. An error's message may hold users' data.
pub fn committed(worker: &Worker, instance: &Instance, entries: &[Entry]) {
    for entry in entries.iter().filter(|entry| entry.kind == "node.failed") {
        worker.metrics.node_failures.inc();
        tracing::info!(
            target: "anabranch::failures",
            template = %instance.source,
            instance = %instance.id,
            node = entry.node.as_deref(),
            caller = entry.agent.as_deref(),
            code = entry.details.as_ref().and_then(|details| details["error"]["code"].as_str()),
            "a node has failed"
        );
    }
}
