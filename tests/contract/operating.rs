//! The commands that find and control, as an operator's script uses them.

use crate::support::*;

/// Runs a command line that has no quoting, and expects this exit code.
async fn cli(engine: &Engine, line: &str, code: i32) -> Output {
    let words: Vec<_> = line.split(' ').collect();
    engine.cli(&words).await.exits(code)
}

/// A job that can be undone and a task, with the instances `A` and `B`.
async fn two_instances() -> Engine {
    let flow = [job("j").with(json!({ "undo": "undo" })), task("a")];
    let engine = Engine::with(template(&["n integer input public"], flow)).await;
    for (key, n) in [("A", 1), ("B", 2)] {
        let start = json!({ "template": "p", "key": key, "inputs": { "n": n } });
        engine.call("instance.start", start).await;
    }
    engine
}

#[tokio::test]
async fn instances_are_found_and_controlled_by_their_keys() {
    let engine = two_instances().await;
    let keys = async |options: &str| {
        let found = cli(&engine, &format!("instances --json {options}"), 0).await;
        pluck(list(&found.json()), "/key")
    };
    assert_says(
        &cli(&engine, "suspend A --soft", 0).await.stdout,
        "softly_suspended",
    );
    assert_eq!(keys("-t p -s running,finished").await, json!(["B"]));
    assert_eq!(keys("-t p@1 -w n=1 --since 2020-01-01").await, json!(["A"]));
    assert_eq!(keys("--limit 1").await, json!(["A"]));
    cli(&engine, "resume A", 0).await;
    let refused = cli(&engine, "resume A --json", 1).await;
    assert_eq!(refused.json()["error"]["code"], "invalid_state");
    let typo = r#"instances -s running --filter {"path":"stauts","op":"exists"}"#;
    assert_says(&cli(&engine, typo, 2).await.stderr, "`filter.path`");
    cli(&engine, "incidents --template q", 1).await;

    engine
        .complete(&engine.next_job("work").await, json!({}))
        .await;
    cli(&engine, "rename A Rush", 0).await;
    cli(&engine, "signal B j kill", 0).await;
    cli(&engine, "retry B j", 0).await;
    assert_says(&cli(&engine, "repair B", 0).await.stdout, "nothing to mend");
    assert_says(&cli(&engine, "data B n", 0).await.stdout, " 2 ");
    cli(&engine, "abort A -m unwanted", 0).await;
    cli(&engine, "commit A --prepare", 1).await;
    let undo = async {
        engine
            .fail(&engine.next_job("undo").await, "stuck", false)
            .await
    };
    let (failed, ()) = tokio::join!(cli(&engine, "rollback A --wait", 1), undo);
    assert_says(&failed.stderr, "stuck");

    cli(&engine, "archive A", 0).await;
    assert_eq!(keys("--archived").await, json!(["A"]));
    assert_says(&cli(&engine, "show A", 0).await.stdout, "Rush");
    assert_says(&cli(&engine, "tree A", 0).await.stdout, "aborted");
    cli(&engine, r#"tree A --filter {"or":[]}"#, 1).await;
}

#[tokio::test]
async fn incidents_are_listed_and_the_selected_ones_retried() {
    let engine = two_instances().await;
    for code in ["down", "full"] {
        engine
            .fail(&engine.next_job("work").await, code, false)
            .await;
    }
    let codes = async || {
        pluck(
            list(&cli(&engine, "incidents --json", 0).await.json()),
            "/error/code",
        )
    };
    assert_eq!(codes().await, json!(["down", "full"]));
    assert_says(
        &cli(&engine, "incidents --code down --retry", 0)
            .await
            .stdout,
        "retried",
    );
    assert_eq!(codes().await, json!(["full"]));

    cli(&engine, "suspend B", 0).await;
    assert_says(
        &cli(&engine, "incidents --retry", 1).await.stdout,
        "invalid_state",
    );
}

#[tokio::test]
async fn templates_are_governed_and_drawn() {
    let engine = two_instances().await;
    cli(
        &engine,
        "template status p outdated=true startable=false",
        0,
    )
    .await;
    cli(&engine, "template status p@1 startable=no", 2).await;
    cli(&engine, "template lock p@1 --ttl PT1H", 0).await;
    let listed = cli(&engine, "templates", 0).await.stdout;
    assert_says(&listed, "not startable, outdated");
    assert_says(&listed, "system until");
    cli(&engine, "template unlock p@1", 0).await;
    cli(&engine, "template archive p@1", 1).await;
    let tree = cli(&engine, "template tree p --json", 0).await.json();
    assert_eq!(tree["versions"][0]["open_instances"], 2);
    assert_eq!(
        cli(&engine, "template show p@1", 0).await.json()["name"],
        "p"
    );

    let mermaid = cli(&engine, "graph p@1", 0).await.stdout;
    assert_says(&mermaid, "  n1[\"j<br>job\"]\n  n2[\"a<br>task\"]\n");
    assert_says(&mermaid, "  n1 --> n2\n");
    let dot = cli(&engine, "graph A --format dot", 0).await.stdout;
    assert_says(
        &dot,
        r#"n1 [shape=box, label="j\njob, running", style=filled"#,
    );
    cli(&engine, "graph nothing", 1).await;

    let sample = concat!(env!("CARGO_MANIFEST_DIR"), "/config/filters.toml");
    let keys = engine.cli(&["filter-keys", sample]).await.exits(0);
    assert_says(&keys.stdout, "threshlist >= 0.7");
    assert_says(
        &cli(&engine, "completions bash", 0).await.stdout,
        "incidents",
    );
}

#[tokio::test]
async fn an_export_has_live_and_archived_histories_and_keeps_text_as_text() {
    let engine = Engine::with(template(&[], [task("a")])).await;
    let mut ids = Vec::new();
    for key in ["=HYPERLINK(\"x\";1)\n<&>", "00123"] {
        let started = engine
            .call("instance.start", json!({ "template": "p", "key": key }))
            .await;
        ids.push(text(&started["instance"]).to_owned());
        engine
            .by("clerk-1")
            .work(text(&started["instance"]), "a", json!({}))
            .await;
    }
    engine.control("archive", &ids[0]).await;

    let csv = cli(&engine, "export --type node.completed", 0).await.stdout;
    let rows = csv::Reader::from_reader(csv.as_bytes()).into_records();
    let rows: Vec<_> = rows
        .map(|row| [0, 2, 6, 8].map(|n| row.as_ref().unwrap()[n].to_owned()))
        .collect();
    let first = [&ids[0], "'=HYPERLINK(\"x\";1)\n<&>", "a", "clerk-1"];
    assert_eq!(rows, [first, [&ids[1], "'00123", "a", "clerk-1"]]);

    let folder = Folder::default();
    let path = folder.file("log.xes", "old");
    let export = async |agent| {
        engine
            .cli(&["export", "-o", &path, "--json", "--agent", agent])
            .await
    };
    engine.by("clerk-1").launch(json!({})).await;
    export("clerk-1").await.exits(1);
    assert_eq!(std::fs::read_to_string(&path).unwrap(), "old");
    assert_eq!(
        export("system").await.exits(0).json(),
        json!({ "instances": 3, "entries": 12 })
    );
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    let xes = std::fs::read_to_string(&path).unwrap();
    let counts = [
        "<trace>",
        "<event>",
        "value=\"complete\"",
        "&#10;&#60;&#38;&#62;",
        "</log>",
    ];
    assert_eq!(
        counts.map(|part| xes.matches(part).count()),
        [3, 7, 2, 1, 1]
    );
}

#[tokio::test]
async fn what_the_client_finds_finished_can_be_committed() {
    let engine = Engine::with(template(&[], [])).await;
    let (id, client) = (engine.launch(json!({})).await, engine.client());
    let unsettled = async || {
        let filter = json!({ "path": "settlement", "op": "exists", "value": false });
        futures_util::StreamExt::count(client.instances(filter)).await
    };
    cli(&engine, &format!("commit {id} --prepare"), 0).await;
    assert_eq!(unsettled().await, 1);
    assert_eq!(
        cli(&engine, &format!("commit {id}"), 0).await.stdout,
        "committed\n"
    );
    assert_eq!(unsettled().await, 0);
}
