//! Makes the streams and the jobs' consumers again if NATS has lost them.

use std::sync::Arc;
use std::time::Duration;

use crate::worker::{Done, Worker};

const INTERVAL: Duration = Duration::from_secs(5);

impl Worker {
    pub(super) async fn ensure_topology(&self) -> Done {
        self.bus
            .ensure_streams(self.settings.replicas, self.settings.history_stream)
            .await?;
        self.ensure_job_kinds().await
    }

    /// Makes sure that every kind of job has its consumer.
    pub(in crate::worker) async fn ensure_job_kinds(&self) -> Done {
        let kinds = self.store.plain().await?.job_kinds().await?;
        Ok(self.bus.ensure_job_kinds(&kinds).await?)
    }
}

pub async fn run(worker: Arc<Worker>) -> Done {
    let mut reconnections = worker.bus.reconnections();
    loop {
        if worker.bus.is_connected() {
            worker.ensure_topology().await?;
        }
        let _ = tokio::time::timeout(INTERVAL, reconnections.changed()).await;
    }
}
