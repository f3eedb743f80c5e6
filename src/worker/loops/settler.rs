//! Removes from the outbox what NATS has acknowledged, many rows at a time.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio_util::sync::CancellationToken;

use crate::store::{Result, Settled};
use crate::worker::Worker;

const GATHER: Duration = Duration::from_millis(100);

async fn settle(worker: &Worker, rows: &[Settled]) -> Result {
    let mut db = worker.store.begin().await?;
    db.settle(rows).await?;
    db.commit().await
}

/// Runs until `sent`, and all that was sent is settled.
pub async fn run(
    worker: Arc<Worker>,
    mut settled: UnboundedReceiver<Settled>,
    sent: CancellationToken,
) {
    loop {
        let first = tokio::select! {
            biased;
            Some(first) = settled.recv() => first,
            () = sent.cancelled() => return,
        };
        let _ = tokio::time::timeout(GATHER, sent.cancelled()).await;
        let mut rows = vec![first];
        rows.extend(std::iter::from_fn(|| settled.try_recv().ok()));
        if let Err(error) = worker.store.guard(settle(&worker, &rows)).await {
            tracing::warn!("some messages will be sent again: {error}");
        }
    }
}
