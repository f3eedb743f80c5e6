//! The services in `examples/`, on the template beside them.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

async fn ships_orders(service: impl FnOnce(&Engine) -> Command) {
    let engine = Engine::start().await;
    engine
        .cli(&["deploy", &example("order.yaml")])
        .await
        .exits(0);
    let mut service = Running::start(&mut service(&engine));
    service.says("waiting for shipping jobs").await;
    let order = async |id: &str, receipt: &str| {
        engine
            .emit("payment.received", json!({ "key": id, "receipt": receipt }))
            .await;
        let start = json!({ "template": "order", "inputs": { "order_id": id, "amount": 10 } });
        text(&engine.call("instance.start", start).await["instance"]).to_owned()
    };

    assert_eq!(
        engine.finishes(&order("A-1", "R-1").await).await["tracking"],
        "post-A-1"
    );
    let unpaid = engine
        .node_reaches(&order("A-2", "").await, "ship", "failed")
        .await;
    assert_eq!(unpaid["nodes"]["ship"]["error"]["code"], "shipping.unpaid");
    service.stop(Signal::SIGINT).await.exits(0);
}

/// A file that `make test` builds before the tests run.
fn prepared(path: PathBuf, how: &str) -> PathBuf {
    assert!(
        path.exists(),
        "expected {}, but it is missing; run `{how}`",
        path.display()
    );
    path
}

#[tokio::test]
async fn the_rust_service_ships_orders() {
    let built = prepared(
        Path::new(PROGRAM).with_file_name("examples/shipping"),
        "cargo build --examples",
    );
    ships_orders(|engine| engine.command(built)).await;
}

#[tokio::test]
async fn the_python_service_ships_orders() {
    let python = Path::new(env!("CARGO_MANIFEST_DIR")).join("target/venv/bin/python");
    let python = prepared(python, "deploy/setup.sh test");
    ships_orders(|engine| {
        let mut command = engine.command(python);
        command.arg(example("shipping.py"));
        command
    })
    .await;
}
