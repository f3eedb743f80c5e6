//! Workers: starting together, stopping, and their settings.

use crate::support::*;

#[tokio::test]
async fn workers_start_together_on_an_empty_database_and_exit_0_on_a_signal() {
    let mut engine = Engine::without_workers().await;
    engine.add_workers(4).await;
    let version = env!("CARGO_PKG_VERSION");
    assert_has(
        &engine.call("ping", json!({})).await,
        json!({ "name": "anabranch", "version": version }),
    );
    assert_eq!(engine.stop_workers(Signal::SIGTERM).await, [Some(0); 4]);

    engine.add_workers(1).await;
    assert_eq!(engine.stop_workers(Signal::SIGINT).await, [Some(0)]);
}

#[tokio::test]
async fn a_draining_worker_loses_no_request() {
    let mut engine = Engine::with(template(&[], [task("a")])).await;
    let (mut leaving, caller) = (engine.workers.pop().unwrap(), engine.by("clerk-1"));
    let client = async || {
        for _ in 0..20 {
            caller.launch(json!({})).await;
        }
    };
    let stop = async {
        caller.launch(json!({})).await;
        leaving.stop(Signal::SIGTERM).await.exits(0)
    };
    tokio::join!(
        futures_util::future::join_all((0..10).map(|_| client())),
        stop
    );
    assert_eq!(engine.all("instance.list", json!({})).await.len(), 201);
}

#[tokio::test]
async fn jobs_that_were_promised_are_published_after_a_kill() {
    let mut engine = Engine::with(template(&[], [job("a")])).await;
    let started = futures_util::future::join_all((0..50).map(|_| engine.launch(json!({})))).await;
    engine.stop_workers(Signal::SIGKILL).await;
    engine.add_workers(1).await;

    for _ in &started {
        engine
            .complete(&engine.next_job("work").await, json!({}))
            .await;
    }
    assert_eq!(
        pluck(&engine.all("instance.list", json!({})).await, "/status"),
        json!(vec!["finished"; 50])
    );
}

#[tokio::test]
async fn a_namespace_is_a_schema_of_its_own() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let schema: Option<String> = sqlx::query_scalar("SELECT current_schema()::text")
        .fetch_one(&mut engine.database().await)
        .await
        .unwrap();
    assert_eq!(schema.as_ref(), Some(&engine.namespace));

    let mut other = Engine::without_workers().await;
    other.add_workers(1).await;
    other
        .refused("not_found", "template.get", json!({ "template": "p" }))
        .await;
}

#[tokio::test]
async fn workers_are_listed_as_a_nats_service() {
    use futures_util::StreamExt;

    let engine = Engine::start().await;
    let inbox = engine.nats.new_inbox();
    let mut answers = engine.nats.subscribe(inbox.clone()).await.unwrap();
    engine
        .nats
        .publish_with_reply("$SRV.INFO", inbox, "".into())
        .await
        .unwrap();
    let ours = engine.subject("rpc.");
    within("a worker's service description", async {
        while !String::from_utf8_lossy(&answers.next().await.unwrap().payload).contains(&ours) {}
    })
    .await;
}

#[tokio::test]
async fn flags_come_before_the_environment_and_that_before_the_file() {
    let mut engine = Engine::without_workers().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        "auth = 'trust'\nadmins = ['from-file', 'also-file']\nnamespace = 'unused'\n",
    )
    .unwrap();
    engine.settings = vec![("ANABRANCH_CONFIG", file.path().display().to_string())];
    let admins = async |engine: &Engine| {
        let mut found = Vec::new();
        for agent in ["from-file", "also-file", "from-env", "from-flag"] {
            if engine
                .by(agent)
                .attempt("rejected.list", json!({}))
                .await
                .is_ok()
            {
                found.push(agent);
            }
        }
        found
    };

    engine.add_workers(1).await;
    assert_eq!(admins(&engine).await, ["from-file", "also-file"]);
    engine.stop_workers(Signal::SIGTERM).await;

    engine
        .settings
        .push(("ANABRANCH_ADMINS", "other, from-env".to_owned()));
    engine.add_workers(1).await;
    assert_eq!(admins(&engine).await, ["from-env"]);
    engine.stop_workers(Signal::SIGTERM).await;

    let worker = Running::start(
        engine
            .command(PROGRAM)
            .args(["worker", "--admins", "from-flag"]),
    );
    engine.workers.push(worker);
    engine.add_workers(0).await;
    assert_eq!(admins(&engine).await, ["from-flag"]);
}

#[tokio::test]
async fn a_worker_does_not_start_on_bad_settings() {
    let mut engine = Engine::without_workers().await;
    engine.settings = vec![("ANABRANCH_AUHT", "trust".to_owned())];
    let said = engine.cli(&["worker"]).await.exits(2).stderr;
    assert_says(
        &said,
        "unknown variable ANABRANCH_AUHT; did you mean `ANABRANCH_AUTH`?",
    );
    assert_says(&said, "--auth");

    assert_says(
        &engine
            .cli(&["worker", "--auth=trust", "--namespace=A.b"])
            .await
            .exits(2)
            .stderr,
        "A.b",
    );

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "auth = 'trust'\nadmin = ['x']\n").unwrap();
    let said = engine
        .cli(&["worker", "--config", file.path().to_str().unwrap()])
        .await
        .exits(2)
        .stderr;
    assert_says(&said, "unknown setting `admin`; did you mean `admins`?");
}
