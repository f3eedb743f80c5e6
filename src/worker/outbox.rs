//! Sends what a commit left in the outbox. Its row stays until the streams have answered, so a
//! crash at any point here only has the messages sent again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde_json::value::to_raw_value;
use uuid::Uuid;

use super::call::internal;
use super::{Done, Worker, fit};
use crate::bus::Sent;
use crate::engine::{Entry, Instance, Message};
use crate::model::Time;
use crate::protocol::{HistoryMessage, Namespace};
use crate::store::{Outgoing, Receipt, Settled};

pub fn outgoing(message: Message, from: &Instance, names: &Namespace) -> Done<Outgoing> {
    let durable = !matches!(message, Message::Signal(..));
    let (subject, body, job) = match message {
        Message::Job(kind, context) => {
            let session = context
                .session
                .as_ref()
                .and_then(|session| session.parts().ok());
            let subject = names.job(&kind);
            (
                subject,
                to_raw_value(&context),
                session.map(|(id, secret)| (kind, id, secret)),
            )
        }
        Message::Status(template, status) => (
            names.status(&template, from.id),
            to_raw_value(&status),
            None,
        ),
        Message::Signal(node, signal) => {
            (names.signal(from.id, &node), to_raw_value(&signal), None)
        }
    };
    let (body, trace) = (body.map_err(internal)?, from.trace.clone());
    Ok(Outgoing {
        subject,
        body,
        durable,
        trace,
        job,
    })
}

/// The messages for the history stream. The last entry has the instance's `seq`.
pub fn history(
    entries: &[Entry],
    from: &Instance,
    at: Time,
    names: &Namespace,
) -> Done<Vec<Outgoing>> {
    let message = |(seq, entry): (u64, &Entry)| {
        let message = HistoryMessage {
            instance: from.id,
            template: from.source.to_string(),
            key: from.key.clone(),
            entry: entry.shown(seq, at),
        };
        Ok(Outgoing {
            subject: names.history(&from.source.template.name, from.id),
            body: to_raw_value(&message).map_err(internal)?,
            durable: true,
            trace: from.trace.clone(),
            job: None,
        })
    };
    (from.seq + 1 - entries.len() as u64..)
        .zip(entries)
        .map(message)
        .collect()
}

async fn publish(worker: &Worker, message: &Outgoing) -> Done<Option<Sent>> {
    let body = match message.body.get() {
        body if body.len() <= worker.bus.room() => Bytes::copy_from_slice(body.as_bytes()),
        body => Box::pin(fit::body(worker, body)).await?.into(),
    };
    let subject = message.subject.clone();
    if !message.durable {
        worker.bus.publish(subject, body).await?;
        return Ok(None);
    }
    Ok(Some(
        worker
            .bus
            .store(subject, body, message.trace.as_deref())
            .await?,
    ))
}

/// The message's number in its stream, if it has one.
async fn stored(answer: Done<Option<Sent>>) -> Done<u64> {
    match answer? {
        Some(sent) => Ok(sent.stored().await?),
        None => Ok(0),
    }
}

/// Returns once NATS has been handed the messages, so that what is sent next comes after them.
pub async fn send(worker: &Arc<Worker>, id: Uuid, messages: Vec<Outgoing>) {
    if messages.is_empty() || !worker.bus.is_connected() {
        return;
    }
    let mut answers = Vec::with_capacity(messages.len());
    let all = async {
        for message in &messages {
            answers.push(publish(worker, message).await);
        }
    };
    if tokio::time::timeout(Duration::from_secs(5), all)
        .await
        .is_err()
    {
        return tracing::warn!("NATS takes no messages; they stay in the outbox");
    }
    let own = worker.clone();
    worker.tasks.spawn(async move {
        let stored = futures_util::future::join_all(answers.into_iter().map(stored)).await;
        let mut settled = Settled {
            id,
            receipts: Vec::new(),
            rest: Vec::new(),
        };
        for (message, stored) in messages.into_iter().zip(stored) {
            match stored {
                Ok(sequence) => {
                    settled
                        .receipts
                        .extend(message.job.map(|(kind, instance, session)| {
                            (
                                kind,
                                Receipt {
                                    instance,
                                    session,
                                    sequence,
                                },
                            )
                        }))
                }
                Err(trouble) => {
                    if settled.rest.is_empty() {
                        tracing::warn!(
                            "a message for {} stays in the outbox: {trouble}",
                            message.subject
                        );
                    }
                    settled.rest.push(message);
                }
            }
        }
        let _ = own.settled.send(settled);
    });
}
