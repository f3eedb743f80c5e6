//! The one bounded queue in front of the committers.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit, mpsc, oneshot};

use super::{Batch, Wants, Work};
use crate::protocol::Access;
use crate::worker::call::{Answer, Call, unavailable};
use crate::worker::{About, Done};

const CAPACITY: usize = 4_096;
/// The most jobs in one batch.
const BATCH: usize = 256;
const SLOW: Duration = Duration::from_millis(20);

/// [`Work`] of any type.
pub(super) trait AnyWork: Send + Sync {
    fn is_alone(&self) -> bool;
    fn add_wants(&self, wants: &mut Wants);
    fn answer<'a>(&'a self, batch: &'a mut Batch, call: &'a Call) -> BoxFuture<'a, Done<Answer>>;
}

impl<W: Work> AnyWork for W {
    fn is_alone(&self) -> bool {
        W::ALONE
    }

    fn add_wants(&self, wants: &mut Wants) {
        self.wants(wants);
    }

    fn answer<'a>(&'a self, batch: &'a mut Batch, call: &'a Call) -> BoxFuture<'a, Done<Answer>> {
        self.apply(batch, call)
            .map(|output| Ok(Answer::of(Ok(output?))))
            .boxed()
    }
}

pub(super) struct Job {
    pub work: Box<dyn AnyWork>,
    pub call: Call,
    pub access: Access,
    pub about: Arc<About>,
    pub done: oneshot::Sender<Done<Answer>>,
}

pub struct Queue {
    sender: mpsc::Sender<Job>,
    receiver: Mutex<mpsc::Receiver<Job>>,
    /// Held by the committer that the next one lets finish first.
    turn: Semaphore,
}

impl Queue {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::channel(CAPACITY);
        Self {
            sender,
            receiver: Mutex::new(receiver),
            turn: Semaphore::new(1),
        }
    }

    /// An answer, even a refusal, has been committed. Dropping the future does not stop the work.
    pub async fn submit_for(&self, work: impl Work, call: Call, access: Access) -> Done<Answer> {
        let (done, answer) = oneshot::channel();
        let _ = self
            .sender
            .send(Job {
                work: Box::new(work),
                call,
                access,
                about: About::current(),
                done,
            })
            .await;
        answer
            .await
            .map_err(|_| unavailable("the worker is stopping"))?
    }

    /// For the engine's own work.
    pub async fn submit(&self, work: impl Work) -> Done {
        let answer = self.submit_for(work, Call::own(), Access::Anyone).await?;
        answer.refusal.map_or(Ok(()), |refusal| Err(refusal.into()))
    }

    /// Submits all at once, and returns the first trouble, if any, once all have been tried.
    pub async fn submit_all<W: Work>(&self, all: impl IntoIterator<Item = W>) -> Done {
        let submitted: Vec<_> = all.into_iter().map(|work| self.submit(work)).collect();
        futures_util::future::join_all(submitted)
            .await
            .into_iter()
            .collect()
    }

    pub fn length(&self) -> usize {
        self.sender.max_capacity() - self.sender.capacity()
    }

    /// Whatever is waiting. One large batch costs much less than two small ones, so a second begins
    /// beside the first only if it is full, or the first is slow. Hold the permit until the commit.
    pub(super) async fn take(&self) -> (Vec<Job>, Option<SemaphorePermit<'_>>) {
        let (mut jobs, mut receiver) = (Vec::new(), self.receiver.lock().await);
        receiver.recv_many(&mut jobs, BATCH).await;
        let mut turn = self.turn.try_acquire().ok();
        if turn.is_none() && jobs.len() < BATCH {
            turn = tokio::time::timeout(SLOW, self.turn.acquire())
                .await
                .ok()
                .and_then(Result::ok);
        }
        let room = BATCH - jobs.len();
        jobs.extend(std::iter::from_fn(|| receiver.try_recv().ok()).take(room));
        (jobs, turn)
    }
}
