//! The commands that people type.

use crate::support::*;

const UNSUPPLIED: &str = "\
name: p
title: Prüfung
data:
  x: { type: integer }
flow:
  - id: first
    type: task
    assign: { role: clerk }

  - { id: second, type: task, assign: { role: clerk }, reads: [x] }
";

async fn offline(arguments: &[&str]) -> Output {
    run(program(PROGRAM).args(arguments)).await
}

#[tokio::test]
async fn check_needs_no_server_and_points_at_the_line() {
    assert_says(
        &offline(&["check", &example("order.yaml")])
            .await
            .exits(0)
            .stdout,
        "ok: 0 errors, 0 warnings",
    );

    let folder = Folder::default();
    let cases = [
        (UNSUPPLIED.to_owned(), ":10: error[unsupplied_read]"),
        (
            UNSUPPLIED.replace("reads", "raeds"),
            ":10: error[invalid_request]",
        ),
        (
            UNSUPPLIED.replace("    type: task", "   type: task"),
            ":7: error[bad_syntax]",
        ),
    ];
    for (content, finding) in cases {
        let file = folder.file("p.yaml", content);
        assert_says(
            &offline(&["check", &file]).await.exits(1).stdout,
            &format!("{file}{finding}"),
        );
    }
    assert_says(
        &offline(&["check", "absent.yaml"]).await.exits(2).stderr,
        "absent.yaml",
    );
}

#[tokio::test]
async fn check_reports_the_same_however_the_file_was_saved() {
    let folder = Folder::default();
    let utf16: Vec<u8> = format!("\u{FEFF}{UNSUPPLIED}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let windows = encoding_rs::WINDOWS_1252
        .encode(&UNSUPPLIED.replace('\n', "\r\n"))
        .0
        .into_owned();
    for content in [UNSUPPLIED.into(), utf16, windows] {
        let report = offline(&["check", "--json", &folder.file("p.yaml", content)])
            .await
            .exits(1)
            .json();
        let finding =
            json!({ "code": "unsupplied_read", "node": "second", "data": "x", "line": 10 });
        assert_has(
            &report,
            json!({ "result": "failure", "findings": [finding] }),
        );
    }
}

#[tokio::test]
async fn the_sample_settings_are_valid_with_every_line_switched_on() {
    let sample = include_str!("../../config/anabranch.toml");
    let all: Vec<_> = sample
        .lines()
        .filter(|line| line.contains(" = "))
        .map(|line| line.trim_start_matches("# "))
        .collect();
    let folder = Folder::default();
    let file = folder.file("all.toml", all.join("\n"));
    offline(&["check", &example("order.yaml"), "--config", &file])
        .await
        .exits(0);
}

#[tokio::test]
async fn an_order_goes_from_its_file_to_its_job() {
    let engine = Engine::start().await;
    let said = async |line: &str| {
        engine
            .cli(&line.split(' ').collect::<Vec<_>>())
            .await
            .exits(0)
            .stdout
    };
    for outcome in ["order@1 deployed", "order@1 unchanged"] {
        assert_says(
            &engine
                .cli(&["deploy", &example("order.yaml")])
                .await
                .exits(0)
                .stdout,
            outcome,
        );
    }
    let id = said("start order --key A-2 order_id=007 amount=2500").await;
    assert_says(
        &said("worklist --agent manager-1").await,
        "Approve order 007",
    );
    said("complete A-2 approve approved=true note=true --agent manager-1").await;
    said(r#"publish payment.received {"receipt":"R-2"} --key 007"#).await;

    assert_eq!(
        engine.next_job("shipping").await["inputs"],
        json!({ "order_id": "007", "receipt": "R-2" })
    );
    assert_says(&said("show A-2").await, id.trim());
    assert_says(&said("history A-2").await, "manager-1");
    let shown = engine
        .cli(&["show", id.trim(), "--json"])
        .await
        .exits(0)
        .json();
    assert_has(
        &shown,
        json!({ "key": "A-2", "outputs": { "approved": true, "note": "true" } }),
    );
}

#[tokio::test]
async fn a_refused_deploy_points_at_the_line() {
    let (engine, folder) = (Engine::start().await, Folder::default());
    let file = folder.file("p.yaml", UNSUPPLIED);
    let said = engine
        .cli(&["deploy", &example("order.yaml"), &file])
        .await
        .exits(1)
        .stdout;
    assert_says(&said, &format!("{file}:10: error[unsupplied_read]"));
}

#[tokio::test]
async fn values_come_from_files() {
    let engine = Engine::with(template(
        &[
            "scan file input output",
            "ns list:integer input output",
            "s string input output",
        ],
        [],
    ))
    .await;
    let folder = Folder::default();
    let scan = format!("scan=@{}", folder.file("scan.bin", b"\0\xff"));
    let values = folder.file("values.yaml", "ns: [1]\r\ns: no\r\n");
    let id = engine
        .cli(&["start", "p", &scan, "ns=[2, 3]", "--file", &values])
        .await
        .exits(0)
        .stdout;

    let outputs = engine.finishes(id.trim()).await;
    assert_has(
        &outputs,
        json!({ "ns": [2, 3], "s": "no", "scan": { "name": "scan.bin", "size": 2 } }),
    );
    assert_eq!(engine.download(&outputs["scan"]["blob"]).await, b"\0\xff");
}

#[tokio::test]
async fn call_reaches_any_operation_and_the_exit_code_tells_what_happened() {
    let mut engine = Engine::with(template(&[], [task("a")])).await;
    for key in ["one", "one", "two"] {
        engine
            .cli(&[
                "call",
                "instance.start",
                "{template: p}",
                "--idempotency-key",
                key,
            ])
            .await
            .exits(0);
    }
    assert_eq!(
        list(
            &engine
                .cli(&["call", "instance.list", "{limit: 1}", "--all"])
                .await
                .exits(0)
                .json()
        )
        .len(),
        2
    );

    assert_eq!(
        engine.cli(&["start", "q", "--json"]).await.exits(1).json()["error"]["code"],
        "not_found"
    );
    assert_says(
        &engine.cli(&["show", "nobody"]).await.exits(1).stderr,
        "nobody",
    );
    engine
        .cli(&["call", "instance.list", "{limit: "])
        .await
        .exits(2);
    engine.stop_workers(Signal::SIGTERM).await;
    assert_says(
        &engine
            .cli(&["call", "ping", "--timeout=0"])
            .await
            .exits(3)
            .stderr,
        "anabranch dev",
    );
    engine
        .cli(&["call", "instance.start", "{template: p}", "--queue"])
        .await
        .exits(0);
}

#[tokio::test]
async fn the_readmes_template_is_sound_until_it_is_broken_as_the_readme_says() {
    let readme = include_str!("../../README.md");
    let template = readme
        .split("```")
        .find_map(|block| block.strip_prefix("yaml"))
        .unwrap();
    let folder = Folder::default();
    offline(&["check", &folder.file("sound.yaml", template)])
        .await
        .exits(0);
    let broken = folder.file("broken.yaml", template.replace(", writes: [approved]", ""));
    assert_says(
        &offline(&["check", &broken]).await.exits(1).stdout,
        "unsupplied_read",
    );
}
