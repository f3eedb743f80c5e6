//! `/healthz`, `/readyz` and `/metrics`: one request for each connection, and nothing else.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::metrics;
use crate::worker::{Done, Trouble, Worker};

const CONNECTIONS: usize = 256;
const HEAD_BYTES: usize = 16 * 1024;
const PATIENCE: Duration = Duration::from_secs(5);
const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// It answers from before the worker has reached its servers, until it is dropped.
#[derive(Default)]
pub struct Front {
    worker: Arc<OnceLock<Arc<Worker>>>,
    server: JoinSet<()>,
}

impl Front {
    pub async fn open(address: Option<&str>) -> Done<Self> {
        let mut front = Self::default();
        if let Some(address) = address {
            let listener = TcpListener::bind(address).await.map_err(|error| {
                Trouble::Setting(format!(
                    "expected `http_addr` to be a free address such as 127.0.0.1:9464, but for {address:?}: {error}"
                ))
            })?;
            if let Ok(address) = listener.local_addr() {
                tracing::info!("probes and metrics are on http://{address}");
            }
            front.server.spawn(serve(listener, front.worker.clone()));
        }
        Ok(front)
    }

    pub fn show(&self, worker: &Arc<Worker>) {
        self.worker.get_or_init(|| worker.clone());
    }
}

async fn serve(listener: TcpListener, worker: Arc<OnceLock<Arc<Worker>>>) {
    let mut open = JoinSet::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        while open.try_join_next().is_some() {}
        // Idle connections must not keep a probe out, for a failed probe gets the worker killed.
        if open.len() >= CONNECTIONS {
            open = JoinSet::new();
        }
        open.spawn(timeout(PATIENCE, converse(stream, worker.get().cloned())));
    }
}

async fn converse(mut stream: TcpStream, worker: Option<Arc<Worker>>) -> std::io::Result<()> {
    let (mut head, mut is_head) = (Vec::new(), false);
    let (status, kind, body) = loop {
        if stream.read_buf(&mut head).await? == 0 {
            return Ok(());
        }
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&head) {
            Ok(parsed) if parsed.is_complete() => {
                is_head = request.method == Some("HEAD");
                if !is_head && request.method != Some("GET") {
                    break (
                        "405 Method Not Allowed",
                        TEXT,
                        "expected GET or HEAD\n".into(),
                    );
                }
                let path = request.path.and_then(|path| path.split('?').next());
                break answer(path.unwrap_or_default(), worker.as_deref()).await;
            }
            Ok(_) if head.len() < HEAD_BYTES => {}
            _ => {
                break (
                    "400 Bad Request",
                    TEXT,
                    "expected a short HTTP/1.1 request\n".into(),
                );
            }
        }
    };
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if is_head { "" } else { &body }
    );
    stream.write_all(reply.as_bytes()).await?;
    stream.shutdown().await
}

async fn answer(path: &str, worker: Option<&Worker>) -> (&'static str, &'static str, String) {
    let not_ready = |why: &str| ("503 Service Unavailable", TEXT, format!("{why}\n"));
    match (path, worker) {
        ("/readyz" | "/metrics", None) => not_ready("waiting for Postgres or NATS"),
        ("/readyz", Some(worker)) if !worker.is_open.load(Relaxed) => {
            not_ready("not taking requests")
        }
        ("/readyz", Some(worker)) if !worker.store.is_up() => not_ready("Postgres is away"),
        ("/readyz", Some(worker)) if !worker.bus.is_connected() => not_ready("NATS is away"),
        ("/healthz" | "/readyz", _) => ("200 OK", TEXT, "ok\n".into()),
        ("/metrics", Some(worker)) => ("200 OK", OPEN_METRICS, metrics::page(worker).await),
        _ => (
            "404 Not Found",
            TEXT,
            "expected /healthz, /readyz or /metrics\n".into(),
        ),
    }
}
