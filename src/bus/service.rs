//! Requests, and the worker's entry among the NATS services.
//!
//! The `service` module of async-nats cannot send a body with the error headers, nor stop taking
//! requests without dropping those that are on their way.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_nats::Subscriber;
use futures_util::StreamExt;
use futures_util::stream::select_all;
use serde_json::json;

use super::{Bus, Incoming, Result, failed};
use crate::model::Code;
use crate::protocol::Pong;

const QUEUE_GROUP: &str = "q";

/// This worker's share of the requests.
pub struct Requests {
    nats: async_nats::Client,
    subscriber: Subscriber,
}

impl Requests {
    /// None once it is closed and has handed out all that it was sent.
    pub async fn next(&mut self) -> Option<Incoming> {
        let message = self.subscriber.next().await?;
        Some(Incoming::new(message, None))
    }

    /// Leaves the queue group without losing a request that is on its way.
    pub async fn close(&mut self) {
        // The client drops what arrives after a plain unsubscription. With a count of more than
        // nine digits it goes on listening, while the server reads no count and stops at once.
        let _ = self.subscriber.unsubscribe_after(u64::MAX).await;
        // The server's "no responders" comes after the last request.
        let last = self.nats.request(self.nats.new_inbox(), Default::default());
        let _ = tokio::time::timeout(Duration::from_secs(2), last).await;
        let _ = self.subscriber.unsubscribe().await;
    }
}

/// What `nats micro stats` shows.
#[derive(Default)]
pub struct Tally {
    requests: AtomicU64,
    errors: AtomicU64,
    nanos: AtomicU64,
}

impl Tally {
    pub fn add(&self, took: Duration, is_error: bool) {
        self.requests.fetch_add(1, Relaxed);
        self.errors.fetch_add(is_error.into(), Relaxed);
        self.nanos.fetch_add(took.as_nanos() as u64, Relaxed);
    }
}

/// Service clients expect a number, and by custom that of HTTP.
pub(super) fn error_number(code: Code) -> u16 {
    match code {
        Code::InvalidRequest => 400,
        Code::Unauthenticated => 401,
        Code::Forbidden | Code::WrongAgent => 403,
        Code::NotFound => 404,
        Code::Conflict | Code::InvalidState | Code::NotCompliant => 409,
        Code::SessionEnded => 410,
        Code::TooLarge => 413,
        Code::InvalidData | Code::CheckFailed => 422,
        Code::Locked => 423,
        Code::Unavailable => 503,
        Code::Internal | Code::Unknown => 500,
    }
}

impl Bus {
    pub async fn requests(&self) -> Result<Requests> {
        let subscribe = self
            .nats
            .queue_subscribe(self.namespace.rpc(">"), QUEUE_GROUP.to_owned());
        let subscriber = subscribe.await.map_err(failed)?;
        Ok(Requests {
            nats: self.nats.clone(),
            subscriber,
        })
    }

    /// Answers the discovery requests of the NATS service protocol, to inboxes that `may_reply`.
    pub async fn describe(
        &self,
        me: &Pong,
        tally: &Tally,
        may_reply: impl Fn(&str) -> bool,
    ) -> Result {
        let mut subscribers = Vec::new();
        for scope in [
            String::new(),
            format!(".{}", me.name),
            format!(".{}.{}", me.name, me.worker),
        ] {
            let subscribe = self.nats.subscribe(format!("$SRV.*{scope}"));
            subscribers.push(subscribe.await.map_err(failed)?);
        }
        let mut questions = select_all(subscribers);
        while let Some(question) = questions.next().await {
            let verb = question
                .subject
                .split('.')
                .nth(1)
                .unwrap_or_default()
                .to_lowercase();
            let inbox = question.reply.filter(|inbox| may_reply(inbox));
            let Some(inbox) = inbox.filter(|_| ["ping", "info", "stats"].contains(&verb.as_str()))
            else {
                continue;
            };
            let (requests, nanos) = (tally.requests.load(Relaxed), tally.nanos.load(Relaxed));
            let answer = json!({
                "type": format!("io.nats.micro.v1.{verb}_response"),
                "name": me.name,
                "id": me.worker,
                "version": me.version,
                "description": env!("CARGO_PKG_DESCRIPTION"),
                "started": me.started_at,
                "metadata": { "namespace": self.namespace.to_string() },
                "endpoints": [{
                    "name": "rpc",
                    "subject": self.namespace.rpc(">"),
                    "queue_group": QUEUE_GROUP,
                    "metadata": {},
                    "num_requests": requests,
                    "num_errors": tally.errors.load(Relaxed),
                    "last_error": "",
                    "processing_time": nanos,
                    "average_processing_time": nanos / requests.max(1),
                }],
            });
            self.publish(inbox.to_string(), answer.to_string().into())
                .await?;
        }
        Ok(())
    }
}
