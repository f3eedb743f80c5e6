//! The Rust client's requests.

use std::time::Duration;

use anabranch::client::{Code, Error, Status};
use futures_util::TryStreamExt;

use crate::support::*;

#[tokio::test]
async fn a_task_is_done_with_typed_values() {
    let engine = Engine::start().await;
    let (client, flow) = (
        engine.client(),
        [task("a").with(json!({ "reads": ["n"], "writes": ["x", "y"] }))],
    );
    let deployed = client
        .deploy(&[template(
            &["n integer input", "x integer output", "y string output"],
            flow,
        )])
        .await;
    assert_eq!(deployed.unwrap().templates[0].id, "p@1");
    let id = client
        .start_with_key("p", "K-1", json!({ "n": i64::MAX }))
        .await
        .unwrap()
        .instance;

    let clerk = client.with_agent("clerk-1").unwrap();
    assert_eq!(
        clerk.worklist().await.unwrap()[0].key.as_deref(),
        Some("K-1")
    );
    let first = clerk.start_task(id, "a").await.unwrap();
    clerk
        .savepoint(
            &first,
            "half",
            json!({ "x": first.input::<i64>("n").unwrap() }),
            (),
        )
        .await
        .unwrap();
    clerk.suspend(&first, (), [1, 2]).await.unwrap();
    assert_eq!(
        clerk.complete(&first, ()).await.unwrap_err().code(),
        Some(Code::SessionEnded)
    );

    let second = clerk.resume_task(id, "a").await.unwrap();
    assert_eq!(
        (second.output("x"), second.state()),
        (Ok(Some(i64::MAX)), Ok(Some([1, 2])))
    );
    clerk
        .complete(&second, json!({ "y": "done" }))
        .await
        .unwrap();
    assert_eq!(
        client.instance(id).await.unwrap().summary.status,
        Status::Finished
    );
    assert_eq!(
        client.history(id).await.unwrap().pop().unwrap().kind,
        "instance.finished"
    );
}

#[tokio::test]
async fn a_request_waits_for_a_worker_and_takes_effect_once() {
    let mut engine = Engine::with(template(&[], [task("a")])).await;
    let client = engine.client();
    engine.stop_workers(Signal::SIGTERM).await;
    let impatient = client.with_patience(Duration::ZERO).start("p", ()).await;
    assert!(
        matches!(impatient, Err(Error::Unreachable(_))),
        "{impatient:?}"
    );

    let keyed = client.with_idempotency_key("k").unwrap();
    let (started, ()) = tokio::join!(keyed.start("p", ()), engine.add_workers(1));
    assert_eq!(started.unwrap(), keyed.start("p", ()).await.unwrap());
    assert_eq!(engine.all("instance.list", json!({})).await.len(), 1);
}

#[tokio::test]
async fn a_request_whose_reply_is_lost_is_repeated_under_the_same_key() {
    use futures_util::StreamExt;

    let mut engine = Engine::with(template(&[], [task("a")])).await;
    let mut requests = engine
        .nats
        .subscribe(engine.subject("rpc.instance.start"))
        .await
        .unwrap();
    let client = engine.client();
    engine
        .workers
        .iter_mut()
        .for_each(|worker| worker.signal(Signal::SIGSTOP));
    let watch = async {
        let mut key = async || {
            requests
                .next()
                .await
                .unwrap()
                .headers
                .unwrap()
                .get("Idempotency-Key")
                .cloned()
        };
        let keys = (key().await, key().await);
        engine
            .workers
            .iter_mut()
            .for_each(|worker| worker.signal(Signal::SIGCONT));
        keys
    };
    let (started, (first, second)) =
        tokio::join!(client.start("p", ()), within("two attempts", watch));
    assert!(first.is_some() && first == second);
    assert_eq!(
        pluck(&engine.all("instance.list", json!({})).await, "/instance"),
        json!([started.unwrap().instance])
    );
}

#[tokio::test]
async fn commands_and_events_go_on_the_streams_and_lists_come_whole() {
    let engine = Engine::with(template(&[], [wait("w", "go", "'k'", json!({}))])).await;
    let client = engine.client();
    for _ in 0..5 {
        client
            .queue("instance.start", &json!({ "template": "p" }))
            .await
            .unwrap();
        client.emit("go", Some("k"), &json!({})).await.unwrap();
    }
    until(json!(vec!["finished"; 5]), async || {
        let all: Vec<Value> = client
            .list("instance.list", json!({ "limit": 2 }))
            .try_collect()
            .await
            .unwrap();
        pluck(&all, "/status")
    })
    .await;
}

#[tokio::test]
async fn what_cannot_be_sent_is_refused_at_once() {
    let engine = Engine::start().await;
    let client = engine.client();
    assert!(matches!(
        client.call("instance.>", &json!({})).await,
        Err(Error::Invalid(_))
    ));
    assert!(matches!(
        client.with_agent("a\r\nb"),
        Err(Error::Invalid(_))
    ));
    assert!(matches!(
        client.start("p", [1]).await,
        Err(Error::Invalid(_))
    ));
    let huge = json!({ "s": "x".repeat(engine.nats.server_info().max_payload) });
    assert_eq!(
        client.start("p", huge).await.unwrap_err().code(),
        Some(Code::TooLarge)
    );
}

#[tokio::test]
async fn a_file_goes_up_and_comes_down_whole() {
    let engine = Engine::with(template(&["scan file input output"], [])).await;
    let client = engine.client();
    for size in [0, 1_500_000] {
        let content: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..))
            .take(size)
            .collect();
        let file = client
            .upload("scan.pdf", "application/pdf", content.as_slice())
            .await
            .unwrap();
        client.start("p", json!({ "scan": file })).await.unwrap();
        let mut copy = Vec::new();
        assert_eq!(
            client.download(file.blob, &mut copy).await.unwrap(),
            file.size
        );
        assert!(copy == content);
    }
}

#[tokio::test]
async fn omitted_values_are_put_back() {
    use crate::blobs::{copying, large};

    let engine = Engine::with(copying()).await;
    let client = engine.client();
    let whole = |values: &serde_json::Map<_, Value>| {
        values.len() == 5 && values.values().all(|value| *value == large())
    };
    let id = client
        .start("p", json!({ "s": large() }))
        .await
        .unwrap()
        .instance;
    let mut job = engine.next_job("work").await;
    client.fetch_omitted(&mut job).await.unwrap();
    assert!(whole(job["inputs"].as_object().unwrap()));
    engine.complete(&job, json!({})).await;

    let clerk = client.with_agent("clerk-1").unwrap();
    let context = clerk.start_task(id, "task").await.unwrap();
    assert!(whole(&context.inputs));
    clerk.complete(&context, ()).await.unwrap();
    assert!(whole(&client.instance(id).await.unwrap().outputs));
}
