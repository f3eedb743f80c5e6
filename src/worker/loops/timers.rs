//! Wakes the instances whose time has come.

use std::sync::Arc;
use std::time::Duration;

use super::POLL;
use crate::worker::batch::Wake;
use crate::worker::{Done, Worker};

const AT_ONCE: usize = 200;

pub async fn run(worker: Arc<Worker>) -> Done {
    loop {
        let (due, next) = worker.store.plain().await?.claim_due(AT_ONCE).await?;
        if due.is_empty() {
            // What is overdue here is locked by someone else.
            let wait = next.map_or(POLL, |micros| {
                Duration::from_micros(micros.max(2_000) as u64)
            });
            let _ = tokio::time::timeout(wait.min(POLL), worker.alarm.notified()).await;
        } else {
            worker
                .queue
                .submit_all(due.into_iter().map(Wake::ForTimer))
                .await?;
        }
    }
}
