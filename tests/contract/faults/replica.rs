//! The clerk's worklist, kept by pushes and the protocol's rules alone.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures_util::StreamExt;
use tokio::task::JoinSet;

use super::load::CLERK;
use super::sender::{Command, Sender};
use crate::support::*;

#[derive(Clone, Default)]
pub struct List {
    pub items: BTreeMap<String, Value>,
    epoch: Value,
    revision: Option<u64>,
}

impl List {
    /// Applies an update and its further pages.
    async fn apply(&mut self, sender: &Sender, mut update: Value) {
        if update["from"] == 0 {
            self.items.clear();
        }
        (self.epoch, self.revision) = (update["epoch"].take(), update["to"].as_u64());
        loop {
            for change in list(&update["changes"]) {
                let item = &change["item"];
                match text(&change["type"]) {
                    "remove" => self.items.remove(text(item)),
                    _ => self
                        .items
                        .insert(text(&item["item"]).to_owned(), item.clone()),
                };
            }
            if update["next"].is_null() {
                return;
            }
            update = sender
                .read(CLERK, "worklist.get", json!({ "cursor": update["next"] }))
                .await;
        }
    }

    /// Of a new list, that is a fresh read.
    pub async fn catch_up(&mut self, sender: &Sender) {
        let since = json!({ "since": self.revision, "epoch": self.epoch });
        self.apply(sender, sender.read(CLERK, "worklist.get", since).await)
            .await;
    }
}

pub struct Replica {
    pub list: Arc<Mutex<List>>,
    _follower: JoinSet<()>,
}

impl Replica {
    pub async fn follow(sender: &Sender) -> Self {
        let subscribe = Command::new(
            "subscribe".to_owned(),
            "worklist.subscribe",
            json!({ "ttl": "PT1H" }),
        );
        let subscribed = sender
            .command(Command {
                agent: CLERK,
                ..subscribe
            })
            .await;
        let subject = text(&subscribed["subject"]).to_owned();
        let mut pushes = sender.caller.nats.subscribe(subject).await.unwrap();
        let (shown, mut follower) = (Arc::<Mutex<List>>::default(), JoinSet::new());
        let (list, sender) = (shown.clone(), sender.clone());
        follower.spawn(async move {
            let mut own = List::default();
            own.catch_up(&sender).await;
            while let Some(push) = pushes.next().await {
                let push: Value = serde_json::from_slice(&push.payload).unwrap();
                if push["epoch"] != own.epoch || push["from"].as_u64() > own.revision {
                    own.catch_up(&sender).await;
                } else if push["to"].as_u64() > own.revision {
                    own.apply(&sender, push).await;
                }
                shown.lock().unwrap().clone_from(&own);
            }
        });
        Self {
            list,
            _follower: follower,
        }
    }
}
