//! Tells the worklists when a planned absence begins or ends. Who may do what goes by the clock
//! and does not wait for this.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use super::POLL;
use crate::worker::txn::Txn;
use crate::worker::{Done, Worker};

pub const TOPIC: &str = "absences";

async fn turn(worker: &Arc<Worker>) -> Done {
    let mut txn = Txn::write(worker, true).await?;
    let now = txn.now();
    let due = txn.db.absences(Some(now)).await?;
    for (agent, absence) in &due {
        let lasting = Some(absence).filter(|absence| absence.covers(now));
        txn.db.put_absence(agent, lasting, now).await?;
    }
    let substitutes = due.into_values().filter_map(|absence| absence.substitute);
    let affected = txn.org().affected_through(substitutes);
    txn.db.absences_changed(affected).await?;
    txn.commit().await
}

pub async fn run(worker: Arc<Worker>) -> Done {
    let mut wakes = worker.bus.wakes(TOPIC).await?;
    loop {
        let next = worker.store.plain().await?.next_turn().await?;
        match next.map(u64::try_from) {
            Some(Err(_)) => turn(&worker).await?,
            next => {
                let wait = next
                    .and_then(Result::ok)
                    .map_or(POLL, Duration::from_micros);
                let _ = tokio::time::timeout(wait.min(POLL), wakes.next()).await;
            }
        }
    }
}
