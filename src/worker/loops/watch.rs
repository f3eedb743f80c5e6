//! Runs the store's watch on a thread of its own, where busy committers cannot silence it.

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};

use crate::worker::{Done, Trouble, Worker};

/// Dropping the result stops it.
pub fn start(worker: &Arc<Worker>) -> Done<DropGuard> {
    let (worker, stop) = (worker.clone(), CancellationToken::new());
    let guard = stop.clone().drop_guard();
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let started = runtime.enable_all().build().and_then(|runtime| {
        std::thread::Builder::new()
            .spawn(move || runtime.block_on(stop.run_until_cancelled(worker.store.watch())))
    });
    started
        .map_err(|error| Trouble::Setting(format!("expected to start a thread, but: {error}")))?;
    Ok(guard)
}
