//! What the streams hold.

use futures_util::TryStreamExt;

use super::{Bus, Result, failed};

impl Bus {
    /// The messages in each stream that workers read.
    pub async fn backlog(&self) -> Result<Vec<(&'static str, u64)>> {
        let mut counts = Vec::new();
        for (label, name) in [
            ("commands", self.namespace.commands_stream()),
            ("events", self.namespace.events_stream()),
        ] {
            let stream = self.jetstream.get_stream(name).await.map_err(failed)?;
            counts.push((label, stream.cached_info().state.messages));
        }
        Ok(counts)
    }

    /// The unacknowledged jobs of each kind.
    pub async fn job_backlog(&self) -> Result<Vec<(String, u64)>> {
        let stream = self
            .jetstream
            .get_stream_no_info(self.namespace.jobs_stream());
        let consumers = stream.await.map_err(failed)?.consumers();
        let counts =
            consumers.map_ok(|kind| (kind.name, kind.num_pending + kind.num_ack_pending as u64));
        counts.try_collect().await.map_err(failed)
    }
}
