//! Reading the caller's worklist, and keeping a copy of it right.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_nats::Subscriber;
use futures_util::{Stream, StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::mpsc::{self, Sender, UnboundedSender, unbounded_channel};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};
use uuid::Uuid;

use super::replica::{Replica, Step, WorklistChange};
use super::{Client, Code, Error, Refusal};
use crate::protocol::{GetWorklist, Push, Subscribe, Unsubscribe, Update, WorkItem};

/// How soon a new connection to NATS is noticed, and a failed request repeated.
const GLANCE: Duration = Duration::from_secs(1);

/// Which part of the caller's worklist to read or follow. Made by [`Client::worklist_with`].
#[must_use = "nothing is read until `read` or `live` is called"]
pub struct Worklist {
    client: Client,
    filter: Option<Value>,
    locale: Option<String>,
    min_priority: Option<i64>,
    interval: Duration,
}

impl Client {
    /// The caller's worklist, with options.
    pub fn worklist_with(&self) -> Worklist {
        Worklist {
            client: self.unkeyed(),
            filter: None,
            locale: None,
            min_priority: None,
            interval: Duration::from_secs(30),
        }
    }

    /// The caller's whole worklist, kept right for as long as it lives.
    pub async fn live_worklist(&self) -> Result<LiveWorklist, Error> {
        self.worklist_with().live().await
    }
}

impl Worklist {
    /// Only the items that fit this filter.
    pub fn filter(mut self, filter: Value) -> Self {
        self.filter = Some(filter);
        self
    }

    /// The language of the titles.
    pub fn locale(mut self, locale: &str) -> Self {
        self.locale = Some(locale.to_owned());
        self
    }

    /// Changes below this priority reach a live list only with a later push or check.
    pub fn min_priority(mut self, priority: i64) -> Self {
        self.min_priority = Some(priority);
        self
    }

    /// How often a live list renews its subscription and asks what it may have missed. 30 s by
    /// default, and between a second and a day.
    pub fn check_every(mut self, interval: Duration) -> Self {
        self.interval = interval.clamp(GLANCE, Duration::from_secs(24 * 3_600));
        self
    }

    /// Reads the list once, highest priority first.
    pub async fn read(self) -> Result<Vec<WorkItem>, Error> {
        let mut replica = Replica::default();
        replica.apply(self.fetch(None, None).await?);
        Ok(replica.items())
    }

    /// Subscribes and reads the list. A background task then keeps it right, through lost pushes,
    /// outages and an expired subscription.
    pub async fn live(self) -> Result<LiveWorklist, Error> {
        self.keep(State::default()).await
    }

    /// As [`Worklist::live`], for a copy that is kept elsewhere and has reached `revision`: the
    /// updates to apply to it. They end if the reader falls behind, or the engine refuses.
    pub(crate) async fn updates(
        self,
        epoch: &str,
        revision: u64,
    ) -> Result<impl Stream<Item = Update> + use<>, Error> {
        let (relay, updates) = mpsc::channel(16);
        let mut state = State {
            relay: Some(Some(relay)),
            ..State::default()
        };
        (state.replica.epoch, state.replica.revision) = (Some(epoch.to_owned()), revision);
        let live = self.keep(state).await?;
        Ok(stream::unfold(
            (updates, live),
            async |(mut updates, live)| Some((updates.recv().await?, (updates, live))),
        ))
    }

    async fn keep(self, state: State) -> Result<LiveWorklist, Error> {
        let (shared, stop) = (
            Arc::new(Shared(Mutex::new(state))),
            CancellationToken::new(),
        );
        let mut keeper = Keeper {
            list: self,
            shared: shared.clone(),
            subscription: None,
        };
        keeper.check().await?;
        Ok(LiveWorklist {
            shared,
            task: tokio::spawn(keeper.run(stop.clone())),
            stop: stop.drop_guard(),
        })
    }

    async fn page(&self, mut arguments: Value) -> Result<Update, Error> {
        arguments["filter"] = json!(self.filter);
        arguments["locale"] = json!(self.locale);
        arguments["limit"] = json!(1_000);
        self.client.send::<GetWorklist>(arguments).await
    }

    /// Adds the rest of its pages to an update. None if they are no longer to be had.
    async fn finish(&self, mut update: Update) -> Result<Option<Update>, Error> {
        while let Some(cursor) = update.next.take() {
            match self.page(json!({ "cursor": cursor })).await {
                Ok(page) if page.epoch == update.epoch => {
                    update.changes.extend(page.changes);
                    update.next = page.next;
                }
                Err(error) if error.code() != Some(Code::Conflict) => return Err(error),
                _ => return Ok(None),
            }
        }
        Ok(Some(update))
    }

    pub(crate) async fn fetch(
        &self,
        mut since: Option<u64>,
        epoch: Option<String>,
    ) -> Result<Update, Error> {
        loop {
            let first = self
                .page(json!({ "since": since.take(), "epoch": epoch }))
                .await?;
            if let Some(update) = self.finish(first).await? {
                return Ok(update);
            }
        }
    }
}

#[derive(Default)]
struct State {
    replica: Replica,
    listeners: Vec<UnboundedSender<Result<WorklistChange, Error>>>,
    /// Where updates go in place of the replica's items. Empty once its reader is given up.
    relay: Option<Option<Sender<Update>>>,
    /// Why the list is no longer kept.
    refusal: Option<Refusal>,
}

struct Shared(Mutex<State>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn apply(&self, update: Update) {
        let mut state = self.lock();
        if let Some(relay) = state.relay.take() {
            (state.replica.epoch, state.replica.revision) = (Some(update.epoch.clone()), update.to);
            state.relay = Some(relay.filter(|relay| relay.try_send(update).is_ok()));
            return;
        }
        for change in state.replica.apply(update) {
            state
                .listeners
                .retain(|listener| listener.send(Ok(change.clone())).is_ok());
        }
    }
}

/// A worklist that keeps itself right. Dropping it ends its subscription.
pub struct LiveWorklist {
    shared: Arc<Shared>,
    task: JoinHandle<()>,
    stop: DropGuard,
}

impl LiveWorklist {
    /// The items, highest priority first. It fails once the engine has refused to go on, as it
    /// does when the token has expired.
    pub fn items(&self) -> Result<Vec<WorkItem>, Error> {
        let state = self.shared.lock();
        match &state.refusal {
            Some(refusal) => Err(refusal.clone().into()),
            None => Ok(state.replica.items()),
        }
    }

    /// A listener: it hears `Added` for each item that is there now, and then every change. It
    /// ends with the list, or after the engine's refusal. Changes wait in memory until it is read.
    pub fn changes(&self) -> impl Stream<Item = Result<WorklistChange, Error>> + Unpin + use<> {
        let (listener, mut heard) = unbounded_channel();
        let mut state = self.shared.lock();
        if let Some(refusal) = &state.refusal {
            let _ = listener.send(Err(refusal.clone().into()));
        } else {
            for item in state.replica.items() {
                let _ = listener.send(Ok(WorklistChange::Added(item)));
            }
            state.listeners.push(listener);
        }
        stream::poll_fn(move |context| heard.poll_recv(context))
    }

    /// As dropping it, but waits until the engine has been told.
    pub async fn close(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}

struct Keeper {
    list: Worklist,
    shared: Arc<Shared>,
    subscription: Option<(Uuid, Subscriber)>,
}

impl Keeper {
    async fn subscribe(&mut self) -> Result<(), Error> {
        let list = &self.list;
        loop {
            let known = self.subscription.as_ref().map(|(id, _)| *id);
            let request = json!({
                "filter": list.filter,
                "locale": list.locale,
                "min_priority": list.min_priority,
                "ttl": format!("PT{}S", 4 * list.interval.as_secs()),
                "subscription": known,
            });
            match list.client.send::<Subscribe>(request).await {
                Err(error) if known.is_some() && error.code() == Some(Code::NotFound) => {
                    self.subscription = None;
                }
                Ok(new) if known.is_none() => {
                    let pushes = list.client.nats.subscribe(new.subject).await;
                    let pushes = pushes.map_err(|error| Error::Unreachable(error.to_string()))?;
                    self.subscription = Some((new.subscription, pushes));
                    return Ok(());
                }
                renewed => return renewed.map(drop),
            }
        }
    }

    async fn catch_up(&mut self) -> Result<(), Error> {
        let (since, epoch) = {
            let replica = &self.shared.lock().replica;
            (replica.revision, replica.epoch.clone())
        };
        self.shared
            .apply(self.list.fetch(Some(since), epoch).await?);
        Ok(())
    }

    async fn check(&mut self) -> Result<(), Error> {
        self.subscribe().await?;
        self.catch_up().await
    }

    async fn take(&mut self, push: Update) -> Result<(), Error> {
        let step = self.shared.lock().replica.judge(&push);
        let whole = match step {
            Step::Ignore => return Ok(()),
            Step::Apply => self.list.finish(push).await?,
            Step::Ask => None,
        };
        match whole {
            Some(update) => self.shared.apply(update),
            None => self.catch_up().await?,
        }
        Ok(())
    }

    /// Takes pushes until a check is due, or some may have been lost.
    async fn listen(&mut self) -> Result<(), Error> {
        let statistics = self.list.client.nats.statistics();
        let connections = statistics.connects.load(Relaxed);
        let due = Instant::now() + self.list.interval;
        while Instant::now() < due && statistics.connects.load(Relaxed) == connections {
            let Some((_, pushes)) = &mut self.subscription else {
                break;
            };
            let Ok(message) = timeout(GLANCE, pushes.next()).await else {
                continue;
            };
            match message.map(|message| serde_json::from_slice(&message.payload)) {
                Some(Ok(Push::Update(push))) => self.take(push).await?,
                Some(Ok(Push::Closed { .. })) | None => self.subscription = None,
                Some(Err(error)) => return Err(Error::unexpected(error)),
            }
        }
        Ok(())
    }

    async fn keep(&mut self) -> Refusal {
        let mut outcome = Ok(());
        loop {
            outcome = match outcome {
                Ok(()) => match self.listen().await {
                    Ok(()) => self.check().await,
                    failed => failed,
                },
                Err(Error::Refused(refusal))
                    if !matches!(refusal.code, Code::Unavailable | Code::Internal) =>
                {
                    return refusal;
                }
                Err(error) => {
                    tracing::warn!(%error, "the worklist may be out of date; trying on");
                    tokio::time::sleep(GLANCE).await;
                    self.check().await
                }
            };
        }
    }

    async fn run(mut self, stop: CancellationToken) {
        let refusal = stop.run_until_cancelled(self.keep()).await;
        {
            let mut state = self.shared.lock();
            for listener in std::mem::take(&mut state.listeners) {
                if let Some(refusal) = &refusal {
                    let _ = listener.send(Err(refusal.clone().into()));
                }
            }
            (state.refusal, state.relay) = (refusal, None);
        }
        // If this fails, the subscription expires.
        if let Some((subscription, _)) = self.subscription {
            let client = self.list.client.with_patience(GLANCE);
            let _ = client.request(&Unsubscribe { subscription }).await;
        }
    }
}
