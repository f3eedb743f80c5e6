//! `anabranch dev` and `anabranch demo`, with their private servers.

use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::unistd::{Uid, User};

use crate::support::*;

/// Starts `dev`, and returns it with the addresses of its servers.
async fn dev(mut command: Command) -> (Running, [String; 2]) {
    let mut dev = Running::start(command.args(["dev", "--json", "--nats-port=0", "--web-port=0"]));
    let urls = dev.says("\n}").await.json();
    let address = |name| {
        let url: url::Url = text(&urls[name]).parse().unwrap();
        format!("{}:{}", url.host_str().unwrap(), url.port().unwrap())
    };
    (dev, ["nats_url", "database_url"].map(address))
}

fn listening(addresses: &[String; 2]) -> [bool; 2] {
    addresses
        .each_ref()
        .map(|address| TcpStream::connect(address).is_ok())
}

async fn keeps_its_data_and_stops_its_servers(command: impl Fn() -> Command) {
    let (mut first, addresses) = dev(command()).await;
    assert_eq!(listening(&addresses), [true; 2]);
    let deploy = json!({ "templates": [template(&[], [task("a")])] }).to_string();
    run(command().args(["call", "template.deploy", &deploy]))
        .await
        .exits(0);
    run(command().args(["start", "p", "--key=kept"]))
        .await
        .exits(0);
    assert_says(
        &run(command().args(["dev", "--nats-port=0", "--web-port=0"]))
            .await
            .exits(1)
            .stderr,
        "another `anabranch dev`",
    );
    first.stop(Signal::SIGKILL).await;
    until([false; 2], async || listening(&addresses)).await;

    let (mut second, addresses) = dev(command()).await;
    assert_says(
        &run(command().args(["show", "kept"])).await.exits(0).stdout,
        "activated",
    );
    second.stop(Signal::SIGINT).await.exits(0);
    assert_eq!(listening(&addresses), [false; 2]);
}

#[tokio::test]
async fn dev_keeps_its_data_and_stops_its_servers_however_it_ends() {
    let folder = Folder::default();
    let in_folder = |path: &std::path::Path| {
        let mut command = program(path);
        command.current_dir(folder.path());
        command
    };
    keeps_its_data_and_stops_its_servers(|| in_folder(PROGRAM.as_ref())).await;

    // Root takes another path through the code, and is the only one who can try both.
    if Uid::effective().is_root() {
        let (user, copy) = (
            User::from_name("nobody").unwrap().unwrap(),
            folder.path().join("anabranch"),
        );
        std::fs::remove_dir_all(folder.path().join(".anabranch")).unwrap();
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        // A copy written by this process could still be open in a child that another test is forking.
        run(program("cp").arg(PROGRAM).arg(&copy)).await.exits(0);
        keeps_its_data_and_stops_its_servers(|| {
            let mut command = in_folder(&copy);
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
            command
        })
        .await;
    }
}

#[tokio::test]
async fn the_demo_finishes_its_orders_and_leaves_nothing_behind() {
    let folder = Folder::default();
    std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o711)).unwrap();
    let said = run(program(PROGRAM)
        .args(["demo", "--orders=20"])
        .env("TMPDIR", folder.path()))
    .await
    .exits(0)
    .stdout;
    for part in [
        "1 order given a step of its own",
        "20 running orders migrated to order@2",
        "20 orders invoiced and shipped",
        "2 approvals resumed",
        "instance.finished",
        "anabranch dev",
    ] {
        assert_says(&said, part);
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}
