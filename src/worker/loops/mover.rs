//! Moves events from their stream into batches, in order and one batch at a time. The feed's
//! position commits with them, so an event that is delivered again is passed over.

use std::sync::Arc;

use serde_json::Value;

use crate::bus::{Incoming, Origin};
use crate::engine::Event;
use crate::model::{Code, Refusal, parse};
use crate::protocol::header;
use crate::store::{Key, Position, Record, digest};
use crate::worker::batch::{Batch, Wants, Work};
use crate::worker::call::{Call, arguments, given_key, rejected};
use crate::worker::operations::events::event;
use crate::worker::{Done, Worker};

const FEED: &str = "events";
const AT_ONCE: usize = 500;

struct Arrival {
    message: Incoming,
    position: Position,
    /// With its identity.
    event: Result<(Event, Option<Key>), Refusal>,
}

fn read(message: &Incoming, origin: Origin) -> Result<(Event, Option<Key>), Refusal> {
    let name = message
        .name()
        .parse()
        .map_err(|error| Code::InvalidRequest.because(error))?;
    let key = message.header(header::EVENT_KEY).map(Value::from);
    let event = event(
        name,
        key.as_ref(),
        parse::from_slice(arguments(message))?,
        origin.at,
        None,
    )?;
    let identity =
        given_key(message)?.map(|key| digest(&[b"event", event.name.as_bytes(), key.as_bytes()]));
    Ok((
        event,
        identity.map(|id| Key {
            id,
            fingerprint: id,
        }),
    ))
}

struct Arrivals(Vec<Arrival>);

impl Work for Arrivals {
    type Output = ();

    fn wants(&self, wants: &mut Wants) {
        wants.feeds.push(FEED.to_owned());
        let identities = self
            .0
            .iter()
            .filter_map(|arrival| arrival.event.as_ref().ok()?.1);
        wants.rows.keys.extend(identities.map(|key| key.id));
    }

    async fn apply(&self, batch: &mut Batch, _: &Call) -> Done {
        let mut reached = batch.feeds.get(FEED).copied().unwrap_or_default();
        for Arrival {
            message,
            position,
            event,
        } in &self.0
        {
            if !position.is_after(reached) {
                continue;
            }
            reached = *position;
            match event {
                Ok((_, Some(key))) if batch.records.contains_key(&key.id) => {}
                Ok((event, identity)) => {
                    if let Some(key) = *identity {
                        batch.remember(Record {
                            key,
                            reply: String::new(),
                        });
                    }
                    batch.events.push(event.clone());
                }
                Err(refusal) => {
                    let row = rejected(
                        &message.subject,
                        &message.body,
                        batch.txn.now(),
                        refusal.clone(),
                    );
                    batch.writes.rejected.push(row);
                }
            }
        }
        batch.feeds.insert(FEED.to_owned(), reached);
        Ok(batch.txn.db.move_feed(FEED, reached).await?)
    }
}

pub async fn run(worker: Arc<Worker>) -> Done {
    let mut feed = worker.bus.events(AT_ONCE).await?;
    loop {
        let (messages, pulled): (Vec<_>, Vec<_>) = feed.next().await?.into_iter().unzip();
        let arrival = |message: Incoming| {
            let origin = message.origin?;
            let position = Position {
                sequence: origin.sequence.cast_signed(),
                stored_at: origin.at.micros(),
            };
            Some(Arrival {
                event: read(&message, origin),
                message,
                position,
            })
        };
        worker
            .queue
            .submit(Arrivals(messages.into_iter().filter_map(arrival).collect()))
            .await?;
        for pulled in pulled {
            pulled.done().await;
        }
    }
}
