//! Deletes what is no longer needed.

use std::sync::Arc;

use uuid::Uuid;

use super::pace::Pace;
use crate::model::Time;
use crate::store::Perishable;
use crate::worker::{Done, Worker};

const AT_ONCE: usize = 2_000;
const DAY: f64 = 24.0 * 3_600.0;

/// Each kind of row, with the seconds for which it is kept past its time.
const KEPT: [(Perishable, f64); 4] = [
    (Perishable::Records, 7.0 * DAY),
    (Perishable::Events, 0.0),
    (Perishable::Rejections, 30.0 * DAY),
    (Perishable::Moves, 30.0 * DAY),
];
/// Longer than the stored replies and the status messages that may name one.
const BLOBS_KEPT: f64 = 8.0 * DAY;

async fn now(worker: &Worker) -> Done<Time> {
    Ok(Time::from_micros(
        worker.store.plain().await?.stamp(false).await?.now,
    ))
}

/// One pass over the rows that expire. The kinds take turns, so that a backlog holds up no other.
pub async fn rows(worker: Arc<Worker>) -> Done {
    let (now, mut pace) = (now(&worker).await?, Pace::new());
    loop {
        let (mut db, mut most) = (worker.store.plain().await?, 0);
        for (what, seconds) in KEPT {
            most = most.max(
                db.discard(what, now.plus_seconds(-seconds), AT_ONCE)
                    .await?,
            );
        }
        drop(db);
        pace.after_batch(most).await;
        if most < AT_ONCE {
            pace.after_pass().await;
            return Ok(());
        }
    }
}

/// One pass over all blobs.
pub async fn blobs(worker: Arc<Worker>) -> Done {
    let before = now(&worker).await?.plus_seconds(-BLOBS_KEPT);
    let (mut pace, mut next) = (Pace::new(), Some(Uuid::nil()));
    while let Some(after) = next {
        let mut db = worker.store.begin().await?;
        let deleted;
        (deleted, next) = db.discard_blobs(after, before, AT_ONCE).await?;
        db.commit().await?;
        pace.after_batch(deleted).await;
    }
    pace.after_pass().await;
    Ok(())
}
