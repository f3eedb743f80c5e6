//! Requests and results about events.

use serde_json::Value;

use crate::model::{EventName, Period};

requests! {
    pub struct PublishEvent {
        pub name: EventName,
        /// By default, the payload's `key` field. A number counts as its text.
        pub key: Option<Value>,
        #[serde(default)]
        pub payload: Value,
        /// How long it is kept if nothing waits for it. 24 hours by default.
        pub ttl: Option<Period>,
    }
}
