//! A span for each traced command, sent to an OpenTelemetry collector as OTLP over HTTP, in JSON.
//! A collector that is slow or away costs spans, and never holds up a command.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::{Mutex, mpsc};
use tokio_util::sync::CancellationToken;
use ureq::http::{HeaderName, HeaderValue};
use url::Url;
use uuid::Uuid;

use super::About;
use crate::bus::Incoming;
use crate::model::Code;
use crate::protocol::{Operation, StartInstance, header};
use crate::worker::{Worker, web};

const WAITING: usize = 8_192;
const AT_ONCE: usize = 1_024;
const GATHER: Duration = Duration::from_millis(200);

/// Where spans go. It holds secrets, so it is not `Debug`.
#[derive(Clone)]
pub struct Collector {
    url: Url,
    headers: Vec<(HeaderName, HeaderValue)>,
    /// The share of the starts without a `traceparent` that begin a trace.
    ratio: f64,
}

impl Collector {
    /// A URL with no path gets the usual one.
    pub fn new(url: &str, headers: &[String], ratio: f64) -> Result<Self, String> {
        let url = url.parse().ok();
        let mut url: Url = url
            .filter(|url: &Url| ["http", "https"].contains(&url.scheme()))
            .ok_or(
                "expected `otlp_url` to be a URL such as http://127.0.0.1:4318, but it is not",
            )?;
        if url.path() == "/" {
            url.set_path("/v1/traces");
        }
        let header = |pair: &String| {
            let (name, value) = pair.split_once('=')?;
            Some((name.trim().parse().ok()?, value.trim().parse().ok()?))
        };
        let headers: Option<_> = headers.iter().map(header).collect();
        let headers =
            headers.ok_or("expected each of `otlp_headers` to be NAME=VALUE, but one is not")?;
        if !(0.0..=1.0).contains(&ratio) {
            return Err(format!(
                "expected `otlp_ratio` to be from 0 to 1, but found {ratio}"
            ));
        }
        Ok(Self {
            url,
            headers,
            ratio,
        })
    }

    /// Blocks, for a few seconds at most.
    pub(in crate::worker) fn post(&self, agent: &ureq::Agent, body: &Value) -> Result<(), String> {
        let mut request = agent
            .post(self.url.as_str())
            .content_type("application/json");
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        let mut response = request
            .send(body.to_string())
            .map_err(|error| error.to_string())?;
        // Only a connection that has been read to its end is used again.
        let _ = response.body_mut().read_to_vec();
        match response.status() {
            status if status.is_success() => Ok(()),
            status => Err(format!("the answer was {status}")),
        }
    }

    pub(in crate::worker) fn agent(&self) -> ureq::Agent {
        web::agent(&self.url)
    }
}

pub struct Span {
    trace: u128,
    parent: Option<u64>,
    id: u64,
    began: i128,
}

/// The trace and the span that a `traceparent` names, and whether it is sampled.
fn read(parent: &str) -> Option<(u128, u64, bool)> {
    let mut parts = parent.split('-');
    let mut hex = |digits| {
        let part = parts
            .next()
            .filter(|part| part.len() == digits && !part.starts_with('+'))?;
        u128::from_str_radix(part, 16).ok()
    };
    let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    (version != 0xFF && trace != 0 && span != 0).then_some((trace, span as u64, flags & 1 == 1))
}

fn chance() -> u64 {
    let (high, low) = Uuid::new_v4().as_u64_pair();
    high ^ low.rotate_left(32)
}

impl Span {
    /// Other commands begin no trace, which would take their instance out of the one it is in.
    pub fn begin(worker: &Worker, message: &Incoming) -> Option<Self> {
        let ratio = worker.settings.collector.as_ref()?.ratio;
        let (trace, parent) = match message.header(header::TRACEPARENT).and_then(read) {
            Some((trace, parent, true)) => (trace, Some(parent)),
            None if message.name() == StartInstance::NAME
                && (chance() as f64) < ratio * u64::MAX as f64 =>
            {
                (u128::from(chance()) << 64 | u128::from(chance()), None)
            }
            _ => return None,
        };
        let (id, began) = (chance() | 1, jiff::Timestamp::now().as_nanosecond());
        Some(Self {
            trace,
            parent,
            id,
            began,
        })
    }

    /// For the messages that follow from the command.
    pub fn traceparent(&self) -> String {
        format!("00-{:032x}-{:016x}-01", self.trace, self.id)
    }

    pub(super) fn end(
        self,
        worker: &Worker,
        operation: &'static str,
        took: Duration,
        code: Option<Code>,
    ) {
        let Ok(place) = worker.spans.sender.try_reserve() else {
            worker.metrics.lost_spans.inc();
            return;
        };
        let mut fields = About::fields();
        fields.retain(|(name, _)| !["operation", "trace"].contains(name));
        fields.push(("outcome", super::outcome(code)));
        place.send(Ended {
            span: self,
            operation,
            took,
            code,
            fields,
        });
    }
}

struct Ended {
    span: Span,
    operation: &'static str,
    took: Duration,
    code: Option<Code>,
    fields: Vec<(&'static str, String)>,
}

fn attribute(key: &str, value: &str) -> Value {
    json!({ "key": key, "value": { "stringValue": value } })
}

impl Ended {
    fn encoded(&self) -> Value {
        const SERVER: u8 = 2;
        const ERROR: u8 = 2;
        let Self { span, took, .. } = self;
        let fields = self
            .fields
            .iter()
            .map(|(name, value)| attribute(&format!("anabranch.{name}"), value));
        // Any other refusal is the engine working as it should.
        let is_error = matches!(self.code, Some(Code::Internal | Code::Unavailable));
        json!({
            "traceId": format!("{:032x}", span.trace),
            "spanId": format!("{:016x}", span.id),
            "parentSpanId": span.parent.map(|id| format!("{id:016x}")).unwrap_or_default(),
            "name": self.operation,
            "kind": SERVER,
            "startTimeUnixNano": span.began.to_string(),
            "endTimeUnixNano": (span.began + took.as_nanos() as i128).to_string(),
            "attributes": Value::from_iter(fields),
            "status": { "code": if is_error { ERROR } else { 0 } },
        })
    }
}

/// Spans on their way to the collector.
pub struct Spans {
    sender: mpsc::Sender<Ended>,
    receiver: Mutex<mpsc::Receiver<Ended>>,
}

impl Default for Spans {
    fn default() -> Self {
        let (sender, receiver) = mpsc::channel(WAITING);
        Self {
            sender,
            receiver: Mutex::new(receiver),
        }
    }
}

/// Runs until `drained`, and all spans are sent.
pub async fn export(worker: Arc<Worker>, drained: CancellationToken) {
    let Some(collector) = &worker.settings.collector else {
        return;
    };
    let resource = [
        attribute("service.name", &worker.pong.name),
        attribute("service.version", &worker.pong.version),
        attribute("service.namespace", &worker.settings.namespace.to_string()),
        attribute("service.instance.id", &worker.pong.worker),
    ];
    let (agent, mut waiting) = (collector.agent(), worker.spans.receiver.lock().await);
    loop {
        let mut spans = Vec::new();
        tokio::select! {
            biased;
            _ = waiting.recv_many(&mut spans, AT_ONCE) => {}
            () = drained.cancelled() => return,
        }
        let (count, collector, agent, resource) = (
            spans.len(),
            collector.clone(),
            agent.clone(),
            resource.clone(),
        );
        let posted = tokio::task::spawn_blocking(move || {
            let scope = json!({ "scope": { "name": "anabranch" }, "spans": Value::from_iter(spans.iter().map(Ended::encoded)) });
            let body = json!({ "resourceSpans": [{ "resource": { "attributes": resource }, "scopeSpans": [scope] }] });
            collector.post(&agent, &body)
        });
        if let Ok(Err(why)) = posted.await {
            worker.metrics.lost_spans.inc_by(count as u64);
            tracing::warn!("spans are lost, for `otlp_url` does not take them: {why}");
        }
        if count < AT_ONCE {
            let _ = tokio::time::timeout(GATHER, drained.cancelled()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_formed_parent_is_followed() {
        let parent = |version, trace: u128, flags| {
            read(&format!("{version}-{trace:032x}-{:016x}-{flags}", 2))
        };
        assert_eq!(parent("00", 1, "01"), Some((1, 2, true)));
        assert_eq!(parent("01", 1, "02-more"), Some((1, 2, false)));
        for wrong in [
            parent("ff", 1, "01"),
            parent("00", 0, "01"),
            parent("00", 1, "1"),
            parent("+0", 1, "01"),
            read(""),
        ] {
            assert_eq!(wrong, None);
        }
    }
}
