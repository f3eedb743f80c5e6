//! Moves events from their stream into batches, in order and one batch at a time.

use std::sync::Arc;

use crate::worker::events::{Arrival, Arrivals};
use crate::worker::{Done, Worker};

const AT_ONCE: usize = 500;

pub async fn run(worker: Arc<Worker>) -> Done {
    let mut feed = worker.bus.events(AT_ONCE).await?;
    loop {
        let (messages, pulled): (Vec<_>, Vec<_>) = feed.next().await?.into_iter().unzip();
        let all = messages
            .into_iter()
            .map(|message| Arrival::of(message, None))
            .collect();
        worker.queue.submit(Arrivals { from: None, all }).await?;
        for pulled in pulled {
            pulled.done().await;
        }
    }
}
