//! Who is calling.

mod keys;
mod source;
mod tokens;

pub use tokens::{TokenSettings, Tokens};

use crate::bus::Incoming;
use crate::model::{AgentId, Code, Refusal, Time};
use crate::protocol::header;

pub enum Auth {
    /// Callers are who they say they are.
    Trust,
    /// Callers are the `sub` of a signed token.
    Jwt(Box<Tokens>),
}

impl Auth {
    /// The admin that this mode brings with it.
    pub(super) fn own_admin(&self) -> Option<AgentId> {
        matches!(self, Self::Trust).then(AgentId::system)
    }

    pub(super) async fn caller(&self, message: &Incoming) -> Result<AgentId, Refusal> {
        match (self, message.header(header::AGENT)) {
            (Self::Trust, None) => Ok(AgentId::system()),
            (Self::Trust, Some(agent)) => agent.parse().map_err(|error| {
                Code::InvalidRequest.because(format!("in the header {}: {error}", header::AGENT))
            }),
            (Self::Jwt(tokens), _) => {
                let sent = message
                    .origin
                    .map_or(Time(jiff::Timestamp::now()), |origin| origin.at);
                tokens
                    .bearer(message.header(header::AUTHORIZATION), sent)
                    .await
            }
        }
    }

    /// Never returns.
    pub(super) async fn keep_fresh(&self) {
        match self {
            Self::Trust => std::future::pending().await,
            Self::Jwt(tokens) => tokens.keep_fresh().await,
        }
    }
}
