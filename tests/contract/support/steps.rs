//! The steps that most tests take.

use async_nats::jetstream::consumer::PullConsumer;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::schemas::validate;
use super::{Caller, Engine, With, activity, eventually, has, list, pluck, session, text};

impl Caller {
    /// Deploys one template and returns its entry in the result.
    pub async fn deploy(&self, template: Value) -> Value {
        let mut result = self
            .call("template.deploy", json!({ "templates": [template] }))
            .await;
        validate("template", &template);
        result["templates"][0].take()
    }

    /// Starts an instance of `p` and returns its id.
    pub async fn launch(&self, inputs: Value) -> String {
        let result = self
            .call(
                "instance.start",
                json!({ "template": "p", "inputs": inputs }),
            )
            .await;
        text(&result["instance"]).to_owned()
    }

    pub async fn get(&self, instance: &str) -> Value {
        self.call("instance.get", json!({ "instance": instance }))
            .await
    }

    pub async fn history(&self, instance: &str) -> Vec<Value> {
        self.all("instance.history", json!({ "instance": instance }))
            .await
    }

    /// Waits until the instance has the fields of `expected`, and returns it.
    pub async fn reaches(&self, instance: &str, expected: Value) -> Value {
        eventually(async || match self.get(instance).await {
            found if has(&found, &expected) => Ok(found),
            found => Err(format!("expected {expected} within {found:#}")),
        })
        .await
    }

    pub async fn node_reaches(&self, instance: &str, node: &str, state: &str) -> Value {
        self.reaches(instance, json!({ "nodes": { node: { "state": state } } }))
            .await
    }

    /// Waits for the finish and returns the outputs.
    pub async fn finishes(&self, instance: &str) -> Value {
        self.reaches(instance, json!({ "status": "finished" }))
            .await["outputs"]
            .take()
    }

    /// Calls `instance.<op>` with no further arguments.
    pub async fn control(&self, op: &str, instance: &str) -> Value {
        self.call(&format!("instance.{op}"), json!({ "instance": instance }))
            .await
    }

    /// Waits until the instance has `count` children, and returns their ids.
    pub async fn children(&self, instance: &str, count: usize) -> Vec<String> {
        eventually(async || {
            let tree = self.control("tree", instance).await;
            let ids = list(&tree["children"]).iter();
            let ids: Vec<_> = ids.map(|one| text(&one["instance"]).to_owned()).collect();
            let found = ids.len();
            (found == count)
                .then_some(ids)
                .ok_or(format!("{found} children"))
        })
        .await
    }

    /// Starts a task and returns its context.
    pub async fn begin(&self, instance: &str, node: &str) -> Value {
        self.call("activity.start", activity(instance, node)).await
    }

    pub async fn complete(&self, context: &Value, outputs: Value) -> Value {
        self.call(
            "activity.complete",
            session(context).with(json!({ "outputs": outputs })),
        )
        .await
    }

    /// `work` has any of `outputs`, `state` and `savepoint`.
    pub async fn save(&self, context: &Value, work: Value) {
        self.call("activity.save", session(context).with(work))
            .await;
    }

    /// Fails an activity with this code. With `retry`, a job that has attempts left comes again.
    pub async fn fail(&self, context: &Value, code: &str, retry: bool) {
        let failure = json!({ "error": { "code": code, "message": "It failed." }, "retry": retry });
        self.call("activity.fail", session(context).with(failure))
            .await;
    }

    /// Accepts a published job and returns its new context.
    pub async fn accept(&self, job: &Value) -> Value {
        self.call("activity.accept", session(job)).await
    }

    /// The history entries of one type on one node.
    pub async fn entries(&self, instance: &str, kind: &str, node: &str) -> Vec<Value> {
        let mut history = self.history(instance).await;
        history.retain(|entry| entry["type"] == kind && entry["node"] == node);
        history
    }

    /// Asserts the present states of nodes: `json!({ "a": "completed" })`.
    pub async fn assert_states(&self, instance: &str, expected: Value) {
        let nodes = self.get(instance).await["nodes"].take();
        let names = expected.as_object().expect("states by node").keys();
        let found: Value = names
            .map(|name| (name, nodes[name]["state"].clone()))
            .collect();
        assert_eq!(found, expected, "{nodes:#}");
    }

    /// Uploads and finishes a blob, and returns a `file` value that names it.
    pub async fn upload(&self, content: &[u8]) -> Value {
        let mut blob = Value::Null;
        for chunk in content.chunks(400_000) {
            blob = self
                .call(
                    "blob.write",
                    json!({ "blob": blob, "data": STANDARD.encode(chunk) }),
                )
                .await["blob"]
                .take();
        }
        self.call("blob.finish", json!({ "blob": blob })).await;
        json!({ "blob": blob, "name": "scan.bin", "media_type": "application/octet-stream", "size": content.len() })
    }

    pub async fn download(&self, blob: &Value) -> Vec<u8> {
        let (mut content, mut offset) = (Vec::new(), json!(0));
        while !offset.is_null() {
            let mut chunk = self
                .call("blob.read", json!({ "blob": blob, "offset": offset }))
                .await;
            content.extend(STANDARD.decode(text(&chunk["data"])).unwrap());
            offset = chunk["next"].take();
        }
        content
    }

    /// Starts and completes a task, and returns the inputs that it was given.
    pub async fn work(&self, instance: &str, node: &str, outputs: Value) -> Value {
        let mut context = self.begin(instance, node).await;
        self.complete(&context, outputs).await;
        context["inputs"].take()
    }

    /// The items on every page of the caller's worklist, in its order.
    pub async fn items(&self, mut arguments: Value) -> Vec<Value> {
        let mut items = Vec::new();
        loop {
            let page = self.call("worklist.get", arguments.clone()).await;
            items.extend(
                list(&page["changes"])
                    .iter()
                    .map(|change| change["item"].clone()),
            );
            if page["next"].is_null() {
                return items;
            }
            arguments["cursor"] = page["next"].clone();
        }
    }

    /// The nodes on the caller's worklist, in its order.
    pub async fn offered(&self) -> Value {
        pluck(&self.items(json!({})).await, "/node")
    }

    /// Subscribes to the caller's worklist, and returns the subject.
    pub async fn subscribe(&self, arguments: Value) -> String {
        text(&self.call("worklist.subscribe", arguments).await["subject"]).to_owned()
    }

    pub async fn consumer(&self, kind: &str) -> PullConsumer {
        let stream = format!("{}-jobs", self.namespace);
        self.jetstream()
            .get_consumer_from_stream(kind, stream)
            .await
            .unwrap()
    }
}

impl Engine {
    /// The first context that was published for a node. It stays in the stream.
    pub async fn job_of(&self, instance: &str, node: &str) -> Value {
        let subject = self.subject("job");
        self.hears(&subject, activity(instance, node)).await.0
    }

    /// Pulls and acknowledges the next new job of a kind, and returns its context.
    pub async fn next_job(&self, kind: &str) -> Value {
        let consumer = self.consumer(kind).await;
        eventually(async || {
            let mut batch = consumer.fetch().max_messages(1).messages().await.unwrap();
            let message = batch
                .next()
                .await
                .ok_or(format!("no `{kind}` job"))?
                .unwrap();
            message.double_ack().await.unwrap();
            let context: Value = serde_json::from_slice(&message.payload).unwrap();
            let new = self
                .taken
                .lock()
                .unwrap()
                .insert(text(&context["session"]).to_owned());
            new.then_some(context)
                .ok_or("only a repeated job".to_owned())
        })
        .await
    }
}
