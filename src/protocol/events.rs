//! Requests and results about events.

use serde_json::Value;

use super::HistoryEntry;
use crate::model::event::EventDefinition;
use crate::model::{EventName, InstanceId, Period, Time};

pub type DefineEvent = EventDefinition;

requests! {
    pub struct PublishEvent {
        pub name: EventName,
        /// By default, the payload's `key` field. A number counts as its text.
        pub key: Option<Value>,
        /// Any JSON, or a structured CloudEvent.
        #[serde(default)]
        pub payload: Value,
        /// How long it is kept if nothing waits for it. By default as defined, or 24 hours.
        pub ttl: Option<Period>,
    }

    pub struct UndefineEvent {
        pub name: EventName,
    }

    pub struct ListEvents {
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }

    pub struct ListPending {
        pub name: Option<EventName>,
        /// Only with `name`.
        pub key: Option<Value>,
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }
}

results! {
    pub struct EventInfo {
        pub name: String,
        /// The other fields of the definition.
        #[serde(flatten)]
        pub definition: crate::model::Values,
        pub defined_at: Time,
        /// The initiator of the instances that it starts.
        pub defined_by: String,
        /// Why its source is not being read.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub source_error: Option<String>,
    }

    /// A page of the events that have not reached a wait, oldest first.
    pub struct Pending {
        pub items: Vec<PendingEvent>,
        pub next: Option<String>,
        /// On the first page: up to 100 of the waits for that name and key.
        pub waits: Vec<OpenWait>,
    }

    pub struct PendingEvent {
        pub name: String,
        pub key: Option<String>,
        /// Null if it is larger than 256 KiB.
        pub payload: Value,
        pub at: Time,
        pub expires_at: Time,
        /// Why nothing has taken it.
        pub reason: String,
    }

    pub struct OpenWait {
        pub instance: InstanceId,
        /// The id of the wait, or of the catch.
        pub node: String,
        pub name: String,
        /// Null if it takes any key.
        pub key: Option<String>,
        #[serde(rename = "where", skip_serializing_if = "Option::is_none")]
        pub filter: Option<Value>,
    }

    /// Published for each history entry, if the workers are set to.
    pub struct HistoryMessage {
        pub instance: InstanceId,
        pub template: String,
        pub key: Option<String>,
        #[serde(flatten)]
        pub entry: HistoryEntry,
    }
}
