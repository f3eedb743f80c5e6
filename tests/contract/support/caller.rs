//! Raw requests, with no help from the crate's own client.

use async_nats::{HeaderMap, Message};
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::schemas::validate;
use super::{With, list, text, within};

/// Someone who sends requests: a connection and a set of headers.
#[derive(Clone)]
pub struct Caller {
    pub nats: async_nats::Client,
    pub namespace: String,
    pub(super) headers: HeaderMap,
}

impl Caller {
    pub fn header(&self, name: &str, value: &str) -> Self {
        let mut caller = self.clone();
        let name: async_nats::HeaderName = name.parse().unwrap();
        caller
            .headers
            .insert(name, value.parse::<async_nats::HeaderValue>().unwrap());
        caller
    }

    pub fn by(&self, agent: &str) -> Self {
        self.header("Anabranch-Agent", agent)
    }

    pub fn key(&self, key: &str) -> Self {
        self.header("Idempotency-Key", key)
    }

    /// `rest` under this namespace and protocol version.
    pub fn subject(&self, rest: &str) -> String {
        format!("{}.v1.{rest}", self.namespace)
    }

    pub fn jetstream(&self) -> async_nats::jetstream::Context {
        let mut jetstream = async_nats::jetstream::new(self.nats.clone());
        jetstream.set_timeout(super::PATIENCE);
        jetstream
    }

    /// Sends any bytes and returns the whole reply.
    pub async fn send(&self, op: &str, body: impl Into<Vec<u8>>) -> Value {
        let subject = self.subject(&format!("rpc.{op}"));
        let request =
            self.nats
                .request_with_headers(subject, self.headers.clone(), body.into().into());
        let message = request
            .await
            .unwrap_or_else(|error| panic!("{op}: {error}"));
        read_reply(op, &message)
    }

    /// The result, or the error object.
    pub async fn attempt(&self, op: &str, arguments: Value) -> Result<Value, Value> {
        let mut reply = self.send(op, arguments.to_string()).await;
        if reply["ok"] == true {
            validate(&format!("operations/{op}.request"), &arguments);
            Ok(reply["result"].take())
        } else {
            Err(reply["error"].take())
        }
    }

    /// The result of a request that must succeed.
    pub async fn call(&self, op: &str, arguments: Value) -> Value {
        let outcome = self.attempt(op, arguments).await;
        outcome.unwrap_or_else(|error| panic!("{op} was refused: {error:#}"))
    }

    /// The error of a request that must be refused with `code`.
    pub async fn refused(&self, code: &str, op: &str, arguments: Value) -> Value {
        match self.attempt(op, arguments.clone()).await {
            Err(error) if error["code"] == code => error,
            other => panic!("expected {code} for {op} {arguments:.300}, but found {other:#?}"),
        }
    }

    /// The items of every page.
    pub async fn all(&self, op: &str, mut arguments: Value) -> Vec<Value> {
        let mut items = Vec::new();
        loop {
            let page = self.call(op, arguments.clone()).await;
            items.extend_from_slice(list(&page["items"]));
            if page["next"].is_null() {
                return items;
            }
            arguments = arguments.with(json!({ "cursor": page["next"] }));
        }
    }

    /// Publishes to a stream, such as on `cmd.instance.start`, and waits until it is stored.
    pub async fn publish(&self, rest: &str, body: impl Into<Vec<u8>>) {
        let (jetstream, headers) = (self.jetstream(), self.headers.clone());
        let sent = jetstream.publish_with_headers(self.subject(rest), headers, body.into().into());
        sent.await.unwrap().await.unwrap();
    }

    /// Puts an event on the stream.
    pub async fn emit(&self, name: &str, payload: Value) {
        self.publish(&format!("event.{name}"), payload.to_string())
            .await;
    }

    /// Queues a command. What it returns can be awaited for the whole reply.
    pub async fn queue(&self, op: &str, arguments: Value) -> impl Future<Output = Value> + use<> {
        let inbox = self.nats.new_inbox();
        let mut replies = self.nats.subscribe(inbox.clone()).await.unwrap();
        let caller = self.header("Anabranch-Reply-To", &inbox);
        caller
            .publish(&format!("cmd.{op}"), arguments.to_string())
            .await;
        let op = op.to_owned();
        async move {
            read_reply(
                &op,
                &within("a command's reply", replies.next()).await.unwrap(),
            )
        }
    }
}

fn read_reply(op: &str, message: &Message) -> Value {
    let reply: Value = serde_json::from_slice(&message.payload).unwrap();
    validate("messages/reply", &reply);
    let marked = message
        .headers
        .as_ref()
        .is_some_and(|h| h.get("Nats-Service-Error").is_some());
    if reply["ok"] == true {
        validate(&format!("operations/{op}.result"), &reply["result"]);
        assert!(!marked, "a success has the service error header: {reply}");
    } else {
        assert!(!text(&reply["error"]["message"]).is_empty());
        assert!(marked, "a refusal lacks the service error header: {reply}");
    }
    reply
}
