//! Wakes the instances that have letters, a few at a time, so that a large family cannot crowd out
//! other work. What this misses, the sweeper finds.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use tokio::sync::mpsc::UnboundedReceiver;

use crate::model::InstanceId;
use crate::worker::Worker;
use crate::worker::batch::Wake;

const AT_ONCE: usize = 100;
const REMEMBERED: usize = 100_000;

pub async fn run(worker: Arc<Worker>, mut post: UnboundedReceiver<Vec<InstanceId>>) {
    let (mut line, mut in_line) = (VecDeque::new(), HashSet::new());
    loop {
        let mut new = Vec::new();
        if line.is_empty() || !post.is_empty() {
            post.recv_many(&mut new, 1_000).await;
        }
        for id in new.into_iter().flatten() {
            if line.len() < REMEMBERED && in_line.insert(id) {
                line.push_back(id);
            }
        }
        let round: Vec<_> = line.drain(..line.len().min(AT_ONCE)).collect();
        for id in &round {
            in_line.remove(id);
        }
        if let Err(trouble) = worker
            .queue
            .submit_all(round.into_iter().map(Wake::ForMail))
            .await
        {
            tracing::warn!("delivering letters: {trouble}");
        }
    }
}
