//! Follows the revisions and pushes what they mean to each subscription. It stores nothing of its
//! own: when it starts, it tells every subscriber the current revision, and those behind ask.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use uuid::Uuid;

use super::POLL;
use crate::model::json_size;
use crate::protocol::Push;
use crate::store::{News, Place, Subscription};
use crate::worker::call::internal;
use crate::worker::txn::Txn;
use crate::worker::worklist::{Changes, Effect, Viewer};
use crate::worker::{Done, Worker};

pub const TOPIC: &str = "worklists";

/// Beyond this, whole lists are cheaper than catching up.
const BACKLOG_BYTES: i64 = 16 * 1024 * 1024;
/// The most changes that wait for a push.
const PENDING: usize = 500;
/// The items in the push of a whole list. The client asks for the rest.
const FIRST_PAGE: usize = 100;
/// How many revisions the database remembers.
const REMEMBERED: u64 = 5_000;

struct Follower {
    subscription: Subscription,
    viewer: Viewer,
    /// The revision that the last push led to.
    from: u64,
    changes: Changes,
    owed: Owed,
}

#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Owed {
    Nothing,
    Changes,
    Whole,
}

#[derive(Default)]
struct Pusher {
    followers: HashMap<Uuid, Follower>,
    /// The revision that has been followed.
    at: Option<u64>,
    /// News before this revision have been removed.
    forgotten: u64,
}

impl Pusher {
    /// Takes on subscriptions, new or known, each with the revision from which a new one follows.
    async fn add(
        &mut self,
        txn: &mut Txn,
        subscriptions: Vec<(Subscription, u64)>,
        owed: Owed,
    ) -> Done {
        if subscriptions.is_empty() {
            return Ok(());
        }
        let agents: Vec<_> = subscriptions.iter().map(|(each, _)| &*each.agent).collect();
        let personals = txn.db.personals(&agents).await?;
        for (subscription, from) in subscriptions {
            let Subscription {
                agent,
                filter,
                locale,
                ..
            } = &subscription;
            let mut viewer = Viewer::new(txn, agent, filter.as_ref(), locale.as_deref());
            viewer.personals = personals.get(&**agent).cloned().unwrap_or_default();
            match self.followers.get_mut(&subscription.id) {
                Some(known) => {
                    let is_other_list = known.viewer.epoch != viewer.epoch;
                    known.owed = known
                        .owed
                        .max(if is_other_list { Owed::Whole } else { owed });
                    (known.subscription, known.viewer) = (subscription, viewer);
                }
                None => {
                    let follower = Follower {
                        subscription,
                        viewer,
                        from,
                        changes: Changes::new(),
                        owed,
                    };
                    self.followers.insert(follower.subscription.id, follower);
                }
            }
        }
        Ok(())
    }

    /// Brings the subscriptions and viewers that the news concerns up to date.
    async fn refresh(&mut self, txn: &mut Txn, news: &[(u64, Vec<News>)]) -> Done {
        let (mut named, mut agents, mut everyone) = (HashMap::new(), HashSet::new(), false);
        for (revision, news) in news {
            for news in news {
                match news {
                    News::Subscription(id) => _ = named.entry(*id).or_insert(*revision),
                    News::Personal(agent, _) => _ = agents.insert(agent),
                    News::Reset | News::ResetFor(_) => everyone = true,
                    News::Items(_) => {}
                }
            }
        }
        let known = self
            .followers
            .values()
            .filter(|follower| everyone || agents.contains(&follower.subscription.agent));
        let mut stale: Vec<_> = known
            .map(|known| (known.subscription.clone(), known.from))
            .collect();
        if !named.is_empty() {
            let ids: Vec<_> = named.keys().copied().collect();
            for subscription in txn.db.subscriptions(Some(&ids)).await? {
                let from = named[&subscription.id];
                stale.push((subscription, from));
            }
        }
        self.add(txn, stale, Owed::Nothing).await
    }

    /// Catches up with the revisions up to `to`.
    async fn follow(&mut self, txn: &mut Txn, to: u64) -> Done {
        let (news, owed) = match self.at.replace(to) {
            Some(at) if at == to => return Ok(()),
            Some(at) => (txn.db.news(at, to, BACKLOG_BYTES).await?, Owed::Whole),
            None => (None, Owed::Changes),
        };
        let Some(news) = news else {
            let all = txn.db.subscriptions(None).await?;
            return self
                .add(txn, all.into_iter().map(|each| (each, to)).collect(), owed)
                .await;
        };
        self.refresh(txn, &news).await?;
        for follower in self.followers.values_mut() {
            let from = follower.from;
            let unseen = news.iter().filter(|(revision, _)| *revision > from);
            for news in unseen.flat_map(|(_, news)| news) {
                if follower.owed == Owed::Whole {
                    break;
                }
                match follower.viewer.follow(news, &mut follower.changes) {
                    Effect::Reset => follower.owed = Owed::Whole,
                    Effect::Changed(priority)
                        if Some(priority) >= follower.subscription.min_priority
                            || follower.changes.len() > PENDING =>
                    {
                        follower.owed = Owed::Changes;
                    }
                    Effect::Changed(_) | Effect::None => {}
                }
            }
        }
        Ok(())
    }

    /// Sends what is owed, and returns how long it may sleep.
    async fn round(&mut self, worker: &Arc<Worker>) -> Done<Duration> {
        let mut txn = Txn::read(worker).await?;
        let (to, now) = (txn.db.revision().await?, txn.now());
        self.follow(&mut txn, to).await?;

        let subject = |subscription: &Subscription| {
            worker
                .settings
                .namespace
                .worklist(&subscription.agent, subscription.id)
        };
        let (mut pushes, mut closed, mut audiences) = (Vec::new(), Vec::new(), None);
        for (id, follower) in self
            .followers
            .extract_if(|_, follower| follower.subscription.expires <= now)
        {
            pushes.push((
                subject(&follower.subscription),
                Push::Closed { closed: true },
            ));
            closed.push(id);
        }
        for follower in self
            .followers
            .values_mut()
            .filter(|follower| follower.owed != Owed::Nothing)
        {
            let (viewer, changes) = (&follower.viewer, std::mem::take(&mut follower.changes));
            let mut update = if follower.owed == Owed::Whole {
                let audiences = match &audiences {
                    Some(audiences) => audiences,
                    None => audiences.insert(txn.audiences().await?),
                };
                viewer
                    .whole(&mut txn, audiences, to, Place::FIRST, FIRST_PAGE)
                    .await?
            } else {
                viewer.update(follower.from, to, changes.into_values().collect(), None)
            };
            if json_size(&update) > worker.bus.room() {
                // The gap makes the client ask.
                update = viewer.update(to, to, Vec::new(), None);
            }
            (follower.from, follower.owed) = (to, Owed::Nothing);
            pushes.push((subject(&follower.subscription), Push::Update(update)));
        }
        drop(txn);

        for (subject, push) in pushes {
            worker
                .bus
                .publish(subject, serde_json::to_vec(&push).map_err(internal)?.into())
                .await?;
        }
        if !closed.is_empty() {
            worker
                .store
                .plain()
                .await?
                .remove_subscriptions(&closed, now)
                .await?;
        }
        if to > self.forgotten + REMEMBERED + 500 {
            let old = std::mem::replace(&mut self.forgotten, to - REMEMBERED)..self.forgotten;
            worker.store.plain().await?.forget_news(old).await?;
        }
        let next = self
            .followers
            .values()
            .map(|follower| follower.subscription.expires)
            .min();
        let wait =
            next.map(|next| Duration::from_micros((next.micros() - now.micros()).cast_unsigned()));
        Ok(wait.map_or(POLL, |wait| wait.min(POLL)))
    }
}

/// Returns when the connection to NATS was broken, since pushes may have been lost.
pub async fn run(worker: Arc<Worker>) -> Done {
    let mut reconnections = worker.bus.reconnections();
    let (mut wakes, mut pusher) = (worker.bus.wakes(TOPIC).await?, Pusher::default());
    loop {
        let wait = pusher.round(&worker).await?;
        tokio::select! {
            _ = reconnections.changed() => return Ok(()),
            _ = tokio::time::timeout(wait, wakes.next()) => {}
        }
        while let Some(Some(_)) = wakes.next().now_or_never() {}
    }
}
