//! A request's circumstances, and its answer.

use serde::Serialize;
use serde_json::Value;
use uuid::Uuid;

use super::Trouble;
use crate::bus::Incoming;
use crate::model::{AgentId, Code, Refusal, Time, excerpt, limits, parse};
use crate::protocol::{Rejected, Reply, header};
use crate::store::{self, Key, Record, digest};

#[derive(Clone)]
pub struct Call {
    pub agent: AgentId,
    pub key: Option<Key>,
    pub trace: Option<String>,
    /// The message, if it came by a stream, where a refusal is recorded.
    pub queued: Option<Incoming>,
}

impl Call {
    /// For what the engine does by itself.
    pub fn own() -> Self {
        Self {
            agent: AgentId::system(),
            key: None,
            trace: None,
            queued: None,
        }
    }

    pub fn key_id(agent: &AgentId, key: &str) -> Uuid {
        digest(&[b"command", agent.as_bytes(), key.as_bytes()])
    }

    /// The idempotency key of a message that writes.
    pub fn key_of(message: &Incoming, agent: &AgentId) -> Result<Option<Key>, Refusal> {
        let id = match (given_key(message)?, message.origin) {
            (Some(key), _) => Self::key_id(agent, key),
            (None, Some(origin)) => digest(&[
                b"queued",
                &origin.sequence.to_be_bytes(),
                &origin.at.micros().to_be_bytes(),
            ]),
            (None, None) => return Ok(None),
        };
        // The same arguments may be spelled in another order, or with other spaces.
        let arguments =
            parse::from_slice::<Value>(arguments(message)).map(|value| value.to_string());
        let arguments = arguments
            .as_ref()
            .map_or(&message.body[..], |text| text.as_bytes());
        let fingerprint = digest(&[message.name().as_bytes(), arguments]);
        Ok(Some(Key { id, fingerprint }))
    }
}

/// The key that a message's sender chose.
pub fn given_key(message: &Incoming) -> Result<Option<&str>, Refusal> {
    let fallback = || message.origin.and(message.header(header::MESSAGE_ID));
    let key = message.header(header::IDEMPOTENCY_KEY);
    Refusal::at_most(
        "bytes in an idempotency key",
        limits::IDEMPOTENCY_KEY_BYTES,
        key.map_or(0, str::len),
    )?;
    Ok(key.or_else(fallback).filter(|key| !key.is_empty()))
}

/// An empty body stands for no arguments.
pub fn arguments(message: &Incoming) -> &[u8] {
    let body = message
        .body
        .strip_prefix(b"\xEF\xBB\xBF")
        .unwrap_or(&message.body);
    match body.trim_ascii() {
        b"" => b"{}",
        body => body,
    }
}

pub fn rejected(subject: &str, body: &[u8], at: Time, error: Refusal) -> Rejected {
    tracing::debug!(subject = excerpt(subject), code = %error.code, "rejected");
    let body = String::from_utf8_lossy(&body[..body.len().min(limits::TEXT_BYTES)]).into_owned();
    Rejected {
        subject: subject.to_owned(),
        at,
        error,
        body,
    }
}

/// A reply, ready to be sent and stored.
#[derive(Clone)]
pub struct Answer {
    pub body: String,
    pub refusal: Option<Refusal>,
}

impl Answer {
    pub fn of<T: Serialize>(outcome: Result<T, Refusal>) -> Self {
        let reply = Reply::from(outcome);
        match serde_json::to_string(&reply) {
            Ok(body) => Self {
                body,
                refusal: reply.error,
            },
            Err(error) => Code::Internal.because(error.to_string()).into(),
        }
    }

    /// What a request gets whose key has been used before.
    pub fn repeated(key: Key, record: &Record) -> Self {
        if record.key.fingerprint != key.fingerprint {
            return Code::Conflict
                .because("expected a new idempotency key, but this one was used for another operation or other arguments")
                .into();
        }
        let reply = serde_json::from_str::<Reply<serde::de::IgnoredAny>>(&record.reply);
        Self {
            body: record.reply.clone(),
            refusal: reply.ok().and_then(|reply| reply.error),
        }
    }

    pub fn code(&self) -> Option<Code> {
        self.refusal.as_ref().map(|refusal| refusal.code)
    }

    /// What to store under the key. Nothing, if another try may fare better.
    pub fn record(&self, key: Option<Key>) -> Option<Record> {
        let is_passing = matches!(
            self.code(),
            Some(Code::Unavailable | Code::Locked | Code::Unauthenticated | Code::Internal)
        );
        key.filter(|_| !is_passing).map(|key| Record {
            key,
            reply: self.body.clone(),
        })
    }
}

impl From<Refusal> for Answer {
    fn from(refusal: Refusal) -> Self {
        Self::of::<()>(Err(refusal))
    }
}

pub fn unavailable(why: &str) -> Refusal {
    Code::Unavailable.because(format!(
        "{why}; send the request again, with the same idempotency key"
    ))
}

pub fn internal(cause: impl std::fmt::Display) -> Refusal {
    tracing::error!("a request failed: {cause}");
    Code::Internal
        .because("the engine failed on this request and changed nothing; its log has the cause")
}

impl Trouble {
    /// What to tell the caller. The details of a fault go to the log.
    pub fn into_refusal(self) -> Refusal {
        match self {
            Self::Refused(refusal) => refusal,
            Self::Store(store::Error::Broken(cause)) => internal(cause),
            Self::Setting(cause) => internal(cause),
            Self::Store(error) => {
                tracing::warn!("{error}");
                unavailable("the database is away or busy")
            }
            Self::Bus(error) => {
                tracing::warn!("{error}");
                unavailable("JetStream did not answer")
            }
        }
    }
}
