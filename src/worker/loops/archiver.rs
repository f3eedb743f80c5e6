//! Moves to the archive: the children of archived instances, the instances of archived versions,
//! and the trees that ended longer ago than `retention`.

use std::sync::Arc;

use super::pace::Pace;
use crate::model::{InstanceId, Time};
use crate::protocol::Settlement;
use crate::store::{Lead, Shelf};
use crate::worker::txn::Txn;
use crate::worker::{Done, Worker};

const AT_ONCE: usize = 250;
/// The most versions whose instances one batch looks for.
const VERSIONS: usize = 100;

/// One pass over `archiving`.
pub async fn follow_parents(worker: Arc<Worker>) -> Done {
    let (mut pace, mut after) = (Pace::new(), None);
    loop {
        let next = worker
            .store
            .plain()
            .await?
            .archiving(after, AT_ONCE)
            .await?;
        if next.is_empty() {
            pace.after_pass().await;
            return Ok(());
        }
        let (last, mut db) = (next.last().copied(), worker.store.begin().await?);
        let (moved, _) = db.archive_below(next, AT_ONCE).await?;
        db.commit().await?;
        if moved < AT_ONCE {
            after = last;
        }
        pace.after_batch(moved).await;
    }
}

/// One pass over the instances whose time may have come.
pub async fn retire(worker: Arc<Worker>) -> Done {
    let txn = Txn::read(&worker).await?;
    let (now, catalog) = (txn.now(), txn.catalog().clone());
    drop(txn);
    let mut pace = Pace::new();

    let versions = catalog
        .templates
        .values()
        .flat_map(|versions| versions.values());
    let archived: Vec<_> = versions.filter(|version| version.archived).collect();
    for some in archived.chunks(VERSIONS) {
        let lead = some
            .iter()
            .map(|version| Lead::of_version(&version.id))
            .collect();
        sweep(&worker, &mut pace, lead, now, &[Settlement::RollingBack]).await?;
    }
    if let Some(retention) = &worker.settings.retention {
        // A failed rollback is waiting for someone.
        let unless = [Settlement::RollingBack, Settlement::RollbackFailed];
        sweep(
            &worker,
            &mut pace,
            Lead::ended(),
            now.minus(retention),
            &unless,
        )
        .await?;
    }
    pace.after_pass().await;
    Ok(())
}

/// Archives the trees among `lead` that had ended `by` then.
async fn sweep(
    worker: &Worker,
    pace: &mut Pace,
    lead: Lead,
    by: Time,
    unless: &[Settlement],
) -> Done {
    let (lead, mut after) = ([lead], None);
    loop {
        let mut db = worker.store.begin().await?;
        let window = db.window(Shelf::Live, &lead, after, AT_ONCE).await?;
        let tops = db.lock_ended(&window.ids, by, unless).await?;
        let (moved, _) = db.archive(&tops, AT_ONCE).await?;
        db.commit().await?;
        pace.after_batch(moved).await;
        // Ids sort by the time of the start, and what began later has not ended earlier.
        after = window
            .until
            .filter(|id| began(*id).is_none_or(|began| began <= by));
        if after.is_none() {
            return Ok(());
        }
    }
}

fn began(id: InstanceId) -> Option<Time> {
    let (seconds, _) = id.0.get_timestamp()?.to_unix();
    Some(Time::from_micros(
        i64::try_from(seconds).ok()?.saturating_mul(1_000_000),
    ))
}
