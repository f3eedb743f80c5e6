//! The background loops, one to a file. Each may be stopped at any moment.

pub mod absences;
mod archiver;
mod auditor;
pub mod chains;
mod cleaner;
pub mod leader;
pub mod migrator;
mod mover;
mod pace;
mod postman;
pub mod pusher;
pub mod settler;
mod sweeper;
mod timers;
mod topology;
pub mod watch;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::retry::Pauses;
use super::{Done, Trouble, Worker};
use crate::model::InstanceId;
use crate::store::Error;

/// How often a loop looks for work that nobody has told it of.
pub const POLL: Duration = Duration::from_secs(1);

/// Runs a loop again whenever it returns, after a pause if it failed.
pub async fn forever<F: Future<Output = Done>>(what: &str, mut run: impl FnMut() -> F) {
    let mut pauses = Pauses::patient();
    loop {
        let began = Instant::now();
        let outcome = AssertUnwindSafe(run()).catch_unwind().await;
        if began.elapsed() > Duration::from_secs(10) {
            pauses = Pauses::patient();
        }
        match outcome {
            Ok(Ok(())) => {}
            // In the same words for every loop, so that the log has them once.
            Ok(Err(Trouble::Store(error @ (Error::Away(_) | Error::Unsure(_))))) => {
                pauses.after("waiting for the database", &error).await;
            }
            Ok(Err(trouble)) => pauses.after(what, &trouble).await,
            Err(_) => pauses.after(what, &"it broke down").await,
        }
    }
}

fn spawn<F>(
    loops: &mut JoinSet<()>,
    worker: &Arc<Worker>,
    what: &'static str,
    run: fn(Arc<Worker>) -> F,
) where
    F: Future<Output = Done> + Send + 'static,
{
    let worker = worker.clone();
    loops.spawn(async move { forever(what, || worker.store.guard(run(worker.clone()))).await });
}

/// Starts the loops that every worker runs. Dropping the set stops them.
pub fn start(worker: &Arc<Worker>, post: mpsc::UnboundedReceiver<Vec<InstanceId>>) -> JoinSet<()> {
    let mut loops = JoinSet::new();
    loops.spawn(postman::run(worker.clone(), post));
    loops.spawn(leader::run(worker.clone()));
    let own = worker.clone();
    loops.spawn(async move { own.settings.auth.keep_fresh().await });
    spawn(&mut loops, worker, "firing timers", timers::run);
    spawn(&mut loops, worker, "migrating", migrator::run);
    spawn(&mut loops, worker, "sweeping", sweeper::run);
    spawn(
        &mut loops,
        worker,
        "reading sources",
        super::events::sources::run,
    );
    spawn(&mut loops, worker, "checking the streams", topology::run);
    spawn(
        &mut loops,
        worker,
        "describing the service",
        |worker: Arc<Worker>| async move {
            let is_inbox = |subject: &str| worker.settings.is_inbox(subject);
            Ok(worker
                .bus
                .describe(&worker.pong, &worker.tally, is_inbox)
                .await?)
        },
    );
    loops
}

/// Starts the loops of which one is enough. Two at once, as during a takeover, do no harm.
fn start_leading(worker: &Arc<Worker>) -> JoinSet<()> {
    let mut loops = JoinSet::new();
    spawn(&mut loops, worker, "moving events", mover::run);
    spawn(&mut loops, worker, "handling events", chains::run);
    spawn(&mut loops, worker, "pushing worklists", pusher::run);
    spawn(&mut loops, worker, "following absences", absences::run);
    spawn(&mut loops, worker, "looking for lost jobs", auditor::run);
    spawn(&mut loops, worker, "archiving", archiver::retire);
    spawn(
        &mut loops,
        worker,
        "archiving children",
        archiver::follow_parents,
    );
    spawn(&mut loops, worker, "deleting old rows", cleaner::rows);
    spawn(&mut loops, worker, "deleting unused blobs", cleaner::blobs);
    loops
}
