//! Who is calling.

use crate::bus::Incoming;
use crate::model::{AgentId, Code, Refusal};
use crate::protocol::header;

pub enum Auth {
    /// Callers are who they say they are.
    Trust,
}

impl Auth {
    /// The admin that this mode brings with it.
    pub(super) fn own_admin(&self) -> Option<AgentId> {
        match self {
            Self::Trust => Some(AgentId::system()),
        }
    }

    pub(super) fn caller(&self, message: &Incoming) -> Result<AgentId, Refusal> {
        match (self, message.header(header::AGENT)) {
            (Self::Trust, None) => Ok(AgentId::system()),
            (Self::Trust, Some(agent)) => agent.parse().map_err(|error| {
                Code::InvalidRequest.because(format!("in the header {}: {error}", header::AGENT))
            }),
        }
    }
}
