//! Spans, as a collector receives them.

use std::sync::{Arc, Mutex};

use anabranch::client::{Job, JobError};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use crate::support::*;

type Spans = Arc<Mutex<Vec<Value>>>;

/// Takes OTLP from those who give its key.
async fn collect(listener: TcpListener, spans: Spans) {
    while let Ok((stream, _)) = listener.accept().await {
        let (mut stream, mut head) = (BufReader::new(stream), String::new());
        while stream.read_line(&mut head).await.unwrap() > 2 {}
        let head = head.to_lowercase();
        for part in [
            "post /v1/traces ",
            "content-type: application/json",
            "api-key: a=b",
        ] {
            assert_says(&head, part);
        }
        let length = head
            .split("content-length: ")
            .nth(1)
            .unwrap()
            .lines()
            .next()
            .unwrap();
        let mut body = vec![0; length.parse().unwrap()];
        stream.read_exact(&mut body).await.unwrap();
        let body: Value = serde_json::from_slice(&body).unwrap();
        spans
            .lock()
            .unwrap()
            .extend_from_slice(list(&body["resourceSpans"][0]["scopeSpans"][0]["spans"]));
        stream
            .write_all(b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 2\r\n\r\n{}")
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn one_trace_runs_from_a_start_through_its_jobs() {
    let (listener, spans) = (
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
        Spans::default(),
    );
    let mut engine = Engine::without_workers().await;
    engine.settings.extend([
        (
            "ANABRANCH_OTLP_URL",
            format!("http://{}", listener.local_addr().unwrap()),
        ),
        ("ANABRANCH_OTLP_HEADERS", "Api-Key=a=b".to_owned()),
    ]);
    tokio::spawn(collect(listener, spans.clone()));
    engine.add_workers(1).await;
    engine.deploy(template(&[], [job("a"), job("b")])).await;
    let unsampled = engine.header(
        "traceparent",
        "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-00",
    );
    unsampled.call("template.list", json!({})).await;

    let id = engine.launch(json!({})).await;
    let runner = engine.client().jobs("work").direct();
    let finished = engine.finishes(&id);
    runner
        .run(finished, |_: Job| async { Ok::<_, JobError>(()) })
        .await
        .unwrap();
    assert_eq!(engine.stop_workers(Signal::SIGTERM).await, [Some(0)]);

    let spans = spans.lock().unwrap();
    assert_eq!(
        pluck(&*spans, "/name"),
        json!(["instance.start", "activity.complete", "activity.complete"])
    );
    assert_eq!(
        pluck(&*spans, "/traceId"),
        json!(vec![&spans[0]["traceId"]; 3])
    );
    assert_eq!(
        pluck(&*spans, "/parentSpanId"),
        json!(["", spans[0]["spanId"], spans[1]["spanId"]])
    );
    for (name, value) in [
        ("instance", id.as_str()),
        ("template", "p@1"),
        ("node", "b"),
        ("outcome", "ok"),
    ] {
        let attribute =
            json!({ "key": format!("anabranch.{name}"), "value": { "stringValue": value } });
        assert!(
            list(&spans[2]["attributes"]).contains(&attribute),
            "{}",
            spans[2]
        );
    }
}

#[tokio::test]
async fn a_collector_that_is_away_costs_only_spans() {
    let closed = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mut engine = Engine::without_workers().await;
    engine.settings.extend([
        ("ANABRANCH_OTLP_URL", format!("http://{closed}")),
        (Front::SETTING.0, Front::SETTING.1.to_owned()),
    ]);
    engine.add_workers(1).await;
    engine.deploy(template(&[], [])).await;
    engine.launch(json!({})).await;
    Front::of(&mut engine.workers[0])
        .await
        .shows("lost_spans_total", 1.0)
        .await;
    assert_says(
        &engine
            .cli(&["worker", "--otlp-url=collector:4318"])
            .await
            .exits(2)
            .stderr,
        "`otlp_url`",
    );
}
