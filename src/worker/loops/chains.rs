//! Goes on with the handler chains that one batch was too small for.

use std::sync::Arc;

use futures_util::StreamExt;
use uuid::Uuid;

use super::POLL;
use crate::model::EventName;
use crate::worker::batch::{Batch, Input, Work};
use crate::worker::call::Call;
use crate::worker::{Done, Worker};

pub const TOPIC: &str = "chains";
const AT_ONCE: usize = 50;

struct Resume(EventName, Uuid);

impl Work for Resume {
    type Output = ();

    async fn apply(&self, batch: &mut Batch, _: &Call) -> Done {
        batch
            .events
            .push(Input::Resumed(self.0.clone(), self.1, None));
        Ok(())
    }
}

pub async fn run(worker: Arc<Worker>) -> Done {
    let mut wakes = worker.bus.wakes(TOPIC).await?;
    loop {
        let ready = worker.store.plain().await?.ready_chains(AT_ONCE).await?;
        if ready.is_empty() {
            let _ = tokio::time::timeout(POLL, wakes.next()).await;
        }
        let resumed = ready
            .into_iter()
            .filter_map(|(id, name)| Some(Resume(name.parse().ok()?, id)));
        worker.queue.submit_all(resumed.collect::<Vec<_>>()).await?;
    }
}
