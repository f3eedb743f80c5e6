//! The browser gateway: a long worklist as a page, and many worklists kept live.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Instant;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::load::{expect, flood, lanes, patiently};
use super::stage::Stage;
use crate::cli::demo::until;
use crate::cli::exit::{Exit, Outcome};
use crate::cli::web::allow_many_connections;

type Answer = BufReader<TcpStream>;

/// HTTP/1.0, so that the answer is not cut into chunks.
async fn get(gateway: SocketAddr, agent: &str, path: &str) -> Outcome<Answer> {
    let cookie = URL_SAFE_NO_PAD.encode(agent);
    let request = format!(
        "GET {path} HTTP/1.0\r\nHost: {gateway}\r\nCookie: anabranch_agent={cookie}\r\n\r\n"
    );
    let mut stream = TcpStream::connect(gateway).await.map_err(Exit::failed)?;
    stream
        .write_all(request.as_bytes())
        .await
        .map_err(Exit::failed)?;
    Ok(BufReader::new(stream))
}

async fn page(gateway: SocketAddr, agent: &str, rows: usize) -> Outcome<String> {
    let (mut answer, mut page) = (get(gateway, agent, "/").await?, String::new());
    answer
        .read_to_string(&mut page)
        .await
        .map_err(Exit::failed)?;
    expect(
        "the rows of the page",
        page.matches("<tr id=").count(),
        rows,
    )?;
    Ok(page)
}

/// Reads events up to the one that has `part`.
async fn hears(events: &mut Answer, part: &str) -> Outcome {
    let mut lines = events.lines();
    let find = async {
        while !lines.next_line().await.ok()??.contains(part) {}
        Some(())
    };
    patiently("an event of a live worklist", find).await
}

pub async fn run(stage: &Stage<'_>) -> Outcome {
    allow_many_connections();
    let count = stage.size(50_000).min(1_000);
    let agents: Vec<_> = (0..count).map(|number| format!("agent-{number}")).collect();
    let clerks: Vec<_> = agents
        .iter()
        .map(|id| json!({ "id": id, "roles": ["clerk"] }))
        .collect();
    stage
        .client
        .call("org.put", &json!({ "agents": clerks }))
        .await?;
    let task = json!({ "id": "check", "type": "task", "title": "Check invoice {number}", "assign": { "role": "clerk" }, "due": "P2D" });
    let data = json!({ "number": { "type": "integer", "input": true } });
    stage
        .deploy(json!({ "name": "invoice", "data": data, "flow": [task] }))
        .await?;
    let start = async |number: usize| {
        Ok(stage
            .client
            .start("invoice", json!({ "number": number }))
            .await
            .map(drop)?)
    };
    flood("opening tasks", 0..count, stage.in_flight(), &start).await?;

    let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|free| free.local_addr());
    let gateway = free.map_err(Exit::failed)?;
    let process = stage.start_program(&["web", &format!("--listen={gateway}")])?;
    until("the gateway to listen", async || {
        Ok(TcpStream::connect(gateway).await.is_ok())
    })
    .await?;

    let render = async |_| page(gateway, &agents[0], count).await.map(drop);
    let (_, pages) = lanes("rendering a worklist", stage.time(), 1, render).await?;
    stage.report_latency(
        &format!("the page of a worklist with {count} items"),
        &pages,
    )?;

    // As a browser does it: the page, and then the changes since.
    let open = async |agent: &String| {
        let page = page(gateway, agent, count).await?;
        let path = page
            .split_once("data-live=\"")
            .and_then(|(_, rest)| rest.split('"').next());
        let mut events = get(gateway, agent, path.unwrap_or_default()).await?;
        hears(&mut events, "event: rows").await.map(|()| events)
    };
    let mut lists: Vec<_> = stream::iter(&agents)
        .map(open)
        .buffer_unordered(8)
        .try_collect()
        .await?;
    let began = Instant::now();
    start(count).await?;
    let title = format!("Check invoice {count}<");
    try_join_all(lists.iter_mut().map(|events| hears(events, &title))).await?;
    let took = began.elapsed().as_secs_f64() * 1e3;
    stage.report(
        format!("a new task reaches all of {count} live worklists"),
        took,
        "ms",
    )?;
    stage.report_memory_of(
        &process,
        &format!("the gateway's peak with {count} live worklists of {count} items"),
    )
}
