//! Reading a worklist, and subscribing to it.

use uuid::Uuid;

use crate::model::{Code, Filter, Period, Refusal, Time, limits};
use crate::protocol::{
    self, GetWorklist, Subscribe, Subscribed, Unsubscribe, Update, WorkItem, page_size, read_cursor,
};
use crate::store::{News, Place, Subscription};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::{Read, Write};
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;
use crate::worker::worklist::{Changes, Cursor, Viewer};

/// Beyond these, the whole list is cheaper than its changes.
const REVISIONS: u64 = 2_000;
const NEWS_BYTES: i64 = 4 * 1024 * 1024;
const SUBSCRIPTIONS: usize = 1_000;

fn check(txn: &Txn, filter: Option<&Filter>, locale: Option<&str>) -> Result<(), Refusal> {
    Refusal::at_most("bytes in a locale", 100, locale.map_or(0, str::len))?;
    filter.map_or(Ok(()), |filter| {
        filter.check_paths(&WorkItem::FIELDS, &txn.org().vocabulary)
    })
}

/// None if only the whole list will do.
async fn changes(txn: &mut Txn, viewer: &Viewer, from: u64, to: u64) -> Done<Option<Changes>> {
    if from == 0 || to.checked_sub(from).is_none_or(|count| count > REVISIONS) {
        return Ok(None);
    }
    let Some(news) = txn.db.news(from, to, NEWS_BYTES).await? else {
        return Ok(None);
    };
    let mut changes = Changes::new();
    for news in news.iter().flat_map(|(_, news)| news) {
        match news {
            News::Items(items) => _ = viewer.follow(items, &mut changes),
            News::Reset => return Ok(None),
            News::Subscription(_) => {}
        }
    }
    Ok(Some(changes))
}

fn page(
    viewer: &Viewer,
    changes: Changes,
    (from, to): (u64, u64),
    after: Uuid,
    limit: usize,
) -> Update {
    let rest = changes.into_iter().filter(|(item, _)| *item > after);
    let page = PageSize::page(
        rest.map(|(after, change)| (Cursor::Changes { from, to, after }, change)),
        limit,
    );
    Update {
        next: page.next,
        ..viewer.update(from, to, page.items, None)
    }
}

impl Read for GetWorklist {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Update> {
        let (filter, locale) = (self.filter.as_ref(), self.locale.as_deref());
        check(txn, filter, locale)?;
        let (viewer, limit) = (
            Viewer::new(txn, &call.agent, filter, locale),
            page_size(self.limit)?,
        );
        let most_changes = self.limit.unwrap_or(limits::PAGE) as usize;
        let (to, after) = match read_cursor(self.cursor.as_deref())? {
            Some(Cursor::Whole { to, after }) => (to, after),
            Some(Cursor::Changes { from, to, after }) => {
                let changes = changes(txn, &viewer, from, to).await?.ok_or_else(|| {
                    Code::Conflict.because("expected a recent `cursor`, but its changes are no longer known; read the whole list again")
                })?;
                return Ok(page(&viewer, changes, (from, to), after, most_changes));
            }
            None => {
                let to = txn.db.revision().await?;
                let is_same_list = self
                    .epoch
                    .as_ref()
                    .is_none_or(|epoch| *epoch == viewer.epoch);
                let from = self.since.filter(|_| is_same_list).unwrap_or(0);
                if let Some(changes) = changes(txn, &viewer, from, to).await? {
                    return Ok(page(
                        &viewer,
                        changes,
                        (from, to),
                        Uuid::nil(),
                        most_changes,
                    ));
                }
                (to, Place::FIRST)
            }
        };
        let audiences = txn.audiences().await?;
        viewer.whole(txn, &audiences, to, after, limit).await
    }
}

async fn own_subscription(txn: &mut Txn, id: Uuid, call: &Call) -> Done<Subscription> {
    let found = txn.db.subscriptions(Some(&[id])).await?.pop();
    let own = found.filter(|found| found.agent == call.agent && found.expires > txn.now());
    Ok(own.ok_or_else(|| {
        Code::NotFound.because(format!(
            "`{}` has no subscription {id}; if it has expired, subscribe anew",
            call.agent
        ))
    })?)
}

impl Write for Subscribe {
    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<Subscribed> {
        check(txn, self.filter.as_ref(), self.locale.as_deref())?;
        let expires = txn
            .now()
            .plus(self.ttl.as_ref().unwrap_or(&Period::seconds(300)));
        let earlier = match self.subscription {
            Some(id) => own_subscription(txn, id, call).await?,
            None => {
                let count = txn.db.count_subscriptions(&call.agent, txn.now()).await?;
                Refusal::at_most("subscriptions of one agent", SUBSCRIPTIONS, count + 1)?;
                let agent = call.agent.clone();
                Subscription {
                    id: Uuid::new_v4(),
                    agent,
                    filter: None,
                    locale: None,
                    min_priority: None,
                    expires,
                }
            }
        };
        // A renewal keeps what it does not mention.
        let subscription = Subscription {
            filter: self.filter.clone().or(earlier.filter),
            locale: self.locale.clone().or(earlier.locale),
            min_priority: self.min_priority.or(earlier.min_priority),
            expires,
            ..earlier
        };
        txn.db.put_subscription(&subscription).await?;
        let subject = txn
            .worker
            .settings
            .namespace
            .worklist(&call.agent, subscription.id);
        Ok(Subscribed {
            subscription: subscription.id,
            subject,
            expires_at: expires,
        })
    }
}

impl Write for Unsubscribe {
    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<protocol::Done> {
        let subscription = own_subscription(txn, self.subscription, call).await?;
        txn.db
            .put_subscription(&Subscription {
                expires: Time::default(),
                ..subscription
            })
            .await?;
        Ok(protocol::Done {})
    }
}
