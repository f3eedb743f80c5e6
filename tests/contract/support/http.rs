//! A worker's probes and metrics.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Running, until, within};

/// The address at which a worker serves HTTP.
pub struct Front(pub String);

impl Front {
    pub const SETTING: (&str, &str) = ("ANABRANCH_HTTP_ADDR", "127.0.0.1:0");

    /// Of a worker that was started with [`Self::SETTING`].
    pub async fn of(worker: &mut Running) -> Self {
        let log = worker.says("http://").await.stderr;
        let rest = log.split("http://").nth(1).unwrap();
        Self(rest.split(['"', '\n']).next().unwrap().to_owned())
    }

    /// Sends any text, and returns the status and the body.
    pub async fn send(&self, request: &str) -> (u16, String) {
        let (mut stream, mut reply) = (TcpStream::connect(&self.0).await.unwrap(), String::new());
        stream.write_all(request.as_bytes()).await.unwrap();
        within("a reply", stream.read_to_string(&mut reply))
            .await
            .unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        (head[9..12].parse().unwrap(), body.to_owned())
    }

    pub async fn get(&self, path: &str) -> (u16, String) {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"))
            .await
    }

    /// The value of a series, named with its labels and without `anabranch_`.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let (page, start) = (self.get("/metrics").await.1, format!("anabranch_{series} "));
        page.lines()
            .find_map(|line| line.strip_prefix(&start)?.parse().ok())
    }

    pub async fn shows(&self, series: &str, value: f64) {
        until((series, Some(value)), async || {
            (series, self.metric(series).await)
        })
        .await;
    }
}
