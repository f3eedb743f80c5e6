//! Events that come by request.

use serde_json::Value;

use crate::engine::{Event, key_text};
use crate::model::{Code, EventName, Period, Refusal, Time, depth, excerpt, limits};
use crate::protocol::{self, PublishEvent};
use crate::worker::Done;
use crate::worker::batch::{Batch, Work};
use crate::worker::call::Call;

const DAY_SECONDS: i32 = 24 * 3600;

/// Without `key`, the event has the payload's, if any.
pub fn event(
    name: EventName,
    key: Option<&Value>,
    payload: Value,
    at: Time,
    ttl: Option<&Period>,
) -> Result<Event, Refusal> {
    Refusal::at_most(
        "levels of nesting in an event",
        limits::VALUE_DEPTH,
        depth(&payload),
    )?;
    let key = key
        .or(payload.get("key"))
        .filter(|key| !key.is_null())
        .map(|key| {
            Refusal::at_most(
                "bytes in an event's key",
                limits::KEY_BYTES,
                key.as_str().map_or(0, str::len),
            )?;
            key_text(key).ok_or_else(|| {
                let found = excerpt(&key.to_string());
                Code::InvalidData.because(format!(
                    "expected a text or a number as the event's key, but found {found}"
                ))
            })
        });
    let (key, expires) = (
        key.transpose()?,
        at.plus(ttl.unwrap_or(&Period::seconds(DAY_SECONDS))),
    );
    Ok(Event {
        name,
        key,
        payload,
        at,
        expires,
        number: None,
    })
}

impl Work for PublishEvent {
    type Output = protocol::Done;

    async fn apply(&self, batch: &mut Batch, call: &Call) -> Done<protocol::Done> {
        let (name, agent) = (self.name.clone(), &call.agent);
        if !batch.txn.org().acts_as(agent, "publisher", &name) {
            return Err(Code::Forbidden
                .because(format!("expected an admin, or an agent with the role `publisher` or `publisher:{name}`, but `{agent}` is neither"))
                .into());
        }
        let event = event(
            name,
            self.key.as_ref(),
            self.payload.clone(),
            batch.txn.now(),
            self.ttl.as_ref(),
        )?;
        batch.events.push(event);
        Ok(protocol::Done {})
    }
}
