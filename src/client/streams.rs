//! Publishing to the engine's streams, for callers that do not wait for a worker.

use async_nats::HeaderMap;
use async_nats::jetstream::{self, context::PublishErrorKind};
use serde::Serialize;

use super::{Client, Error, checked_operation, header_value, to_bytes};
use crate::model::EventName;
use crate::protocol::header;

impl Client {
    /// Queues a command and returns its idempotency key, under which `command.get` has the reply
    /// once a worker has handled it. Queued commands have no order among themselves.
    pub async fn queue(
        &self,
        operation: &str,
        arguments: &impl Serialize,
    ) -> Result<String, Error> {
        let subject = self.namespace.cmd(checked_operation(operation)?);
        self.store(subject, self.identity()?, arguments).await
    }

    /// Puts an event on the stream, as any other system would. NATS permissions decide who may.
    pub async fn emit(
        &self,
        name: &str,
        key: Option<&str>,
        payload: &impl Serialize,
    ) -> Result<(), Error> {
        let name: EventName = name.parse().map_err(Error::Invalid)?;
        let mut headers = HeaderMap::new();
        if let Some(key) = key {
            headers.insert(header::EVENT_KEY, header_value("an event key", key)?);
        }
        self.store(self.namespace.event(&name), headers, payload)
            .await
            .map(drop)
    }

    async fn store(
        &self,
        subject: String,
        mut headers: HeaderMap,
        body: &impl Serialize,
    ) -> Result<String, Error> {
        let (key, body) = (self.next_key(), to_bytes(body)?);
        headers.insert(header::IDEMPOTENCY_KEY, key.clone());
        self.persist(move |timeout| async move {
            let mut jetstream = jetstream::new(self.nats.clone());
            jetstream.set_timeout(timeout);
            let stored = async { jetstream.publish_with_headers(subject.clone(), headers, body.clone()).await?.await };
            stored.await.map_err(|error| match error.kind() {
                PublishErrorKind::MaxPayloadExceeded => self.too_large(&body),
                PublishErrorKind::StreamNotFound => Error::Unreachable(format!(
                    "expected a stream for {subject}, but there is none; start a worker once in this namespace"
                )),
                _ => Error::Unreachable(format!("expected NATS to store {subject}, but: {error}")),
            })
        })
        .await?;
        Ok(key.as_str().to_owned())
    }
}
