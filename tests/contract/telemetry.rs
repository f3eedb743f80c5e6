//! Probes, metrics and logs.

use crate::support::*;

async fn one_worker(settings: &[(&'static str, &str)]) -> Engine {
    let mut engine = Engine::without_workers().await;
    let settings = settings
        .iter()
        .map(|(name, value)| (*name, value.to_string()));
    engine.settings.extend(settings);
    engine.add_workers(1).await;
    engine.deploy(template(&[], [job("a")])).await;
    engine
}

#[tokio::test]
async fn metrics_count_commands_and_show_what_waits() {
    let mut engine = one_worker(&[Front::SETTING]).await;
    let front = Front::of(&mut engine.workers[0]).await;
    for _ in 0..3 {
        engine.launch(json!({})).await;
    }
    engine
        .refused("not_found", "instance.start", json!({ "template": "q" }))
        .await;
    engine
        .refused("invalid_request", "no.such\"op", json!({}))
        .await;
    engine
        .fail(&engine.next_job("work").await, "broken", false)
        .await;

    for (series, value) in [
        (
            r#"commands_total{operation="instance.start",outcome="ok"}"#,
            3.0,
        ),
        (
            r#"commands_total{operation="instance.start",outcome="not_found"}"#,
            1.0,
        ),
        (
            r#"commands_total{operation="unknown",outcome="invalid_request"}"#,
            1.0,
        ),
        (r#"command_seconds_count{operation="instance.start"}"#, 4.0),
        (r#"job_backlog{kind="work"}"#, 2.0),
        (r#"backlog{stream="commands"}"#, 0.0),
        ("batch_size_sum", 5.0),
        ("node_failures_total", 1.0),
        ("incidents", 1.0),
        ("outbox_lag_seconds", 0.0),
        ("timer_lag_seconds", 0.0),
        ("leader", 1.0),
    ] {
        front.shows(series, value).await;
    }

    // No worker can take on a timer whose instance is locked.
    let mut database = engine.database().await;
    let hold = "BEGIN; UPDATE instances SET due = clock() + 300000; COMMIT; BEGIN; SELECT FROM instances FOR UPDATE";
    sqlx::raw_sql(hold).execute(&mut database).await.unwrap();
    until(true, async || {
        front.metric("timer_lag_seconds").await > Some(0.0)
    })
    .await;
    drop(database);
    front.shows("timer_lag_seconds", 0.0).await;
}

#[tokio::test]
async fn a_worker_that_waits_for_a_server_is_alive_but_not_ready() {
    let engine = Engine::without_workers().await;
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgres://a:secret@{}/a", silent.local_addr().unwrap());
    let mut command = engine.command(PROGRAM);
    command.envs([Front::SETTING, ("ANABRANCH_DATABASE_URL", &url)]);
    let mut worker = Running::start(command.arg("worker"));
    let front = Front::of(&mut worker).await;
    assert_eq!(front.get("/healthz").await.0, 200);
    assert_eq!(front.get("/readyz?verbose").await.0, 503);
    assert_eq!(front.get("/").await.0, 404);
    assert_eq!(front.send("POST /healthz HTTP/1.1\r\n\r\n").await.0, 405);
    assert_eq!(
        front.send("HEAD /healthz HTTP/1.0\r\n\r\n").await,
        (200, String::new())
    );
    assert_eq!(front.send("\u{1}\r\n\r\n").await.0, 400);

    let taken = engine.cli(&["worker", "--http-addr", &front.0]).await;
    assert_says(&taken.exits(1).stderr, "`http_addr`");
    worker.says("waiting for the database").await;
    assert!(
        !worker
            .stop(Signal::SIGTERM)
            .await
            .exits(0)
            .stderr
            .contains("secret")
    );
}

#[tokio::test]
async fn a_line_of_the_log_says_whose_command_it_is_about() {
    let mut engine = one_worker(&[
        ("ANABRANCH_LOG_FORMAT", "json"),
        ("ANABRANCH_LOG", "error,anabranch::commands=debug"),
    ])
    .await;
    let id = engine.launch(json!({})).await;
    let job = engine.next_job("work").await;
    let trace = "0af7651916cd43dd8448eb211c80319c";
    let caller = engine.header("traceparent", &format!("00-{trace}-b7ad6b7169203331-01"));
    caller.key("k 1").complete(&job, json!({})).await;

    // A rule that indexes a node which is not there panics.
    let (damaged, sound) = (
        engine.launch(json!({})).await,
        engine.launch(json!({})).await,
    );
    let (hurt, unhurt) = (
        engine.job_of(&damaged, "a").await,
        engine.job_of(&sound, "a").await,
    );
    engine
        .sql(&format!(
            "UPDATE instances SET state = jsonb_set(state::jsonb, '{{1,nodes}}', '[{{}}]'::jsonb || (state::jsonb #> '{{1,nodes}}'))::text
             WHERE id = '{damaged}'"
        ))
        .await;
    let keyed = engine.key("k 2");
    tokio::join!(
        keyed.refused("internal", "activity.complete", session(&hurt)),
        engine.complete(&unhurt, json!({}))
    );
    engine.finishes(&sound).await;

    let log = engine
        .workers
        .remove(0)
        .stop(Signal::SIGTERM)
        .await
        .exits(0)
        .stderr;
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    let about = json!({ "operation": "activity.complete", "caller": "system", "template": "p@1" });
    for expected in [
        json!({ "level": "DEBUG", "key": "k 1", "instance": id, "node": "a", "outcome": "ok", "trace": trace }),
        json!({ "level": "ERROR", "key": "k 2", "instance": damaged }),
    ] {
        let expected = expected.with(about.clone());
        assert!(
            lines.iter().any(|line| has(line, &expected)),
            "{expected} in {log}"
        );
    }
    assert_says(&log, "panicked");
    assert!(
        !log.contains("INFO") && !log.contains(text(&job["session"])),
        "{log}"
    );
}

#[tokio::test]
async fn a_log_in_csv_has_a_header_and_even_rows() {
    let mut engine = one_worker(&[("ANABRANCH_LOG_FORMAT", "csv")]).await;
    let id = engine.launch(json!({})).await;
    engine
        .fail(&engine.next_job("work").await, "a,\"b\"", false)
        .await;
    let log = engine.workers[0].says("has failed").await.stderr;
    let mut reader = csv::Reader::from_reader(log.as_bytes());
    let rows: Result<Vec<std::collections::BTreeMap<String, String>>, _> =
        reader.deserialize().collect();
    let rows = rows.unwrap();
    let row = rows.iter().find(|row| row["instance"] == id).unwrap();
    assert_eq!([&row["template"], &row["node"]], ["p@1", "a"]);
    assert_eq!(row["fields"], json!({ "code": "a,\"b\"" }).to_string());
}
