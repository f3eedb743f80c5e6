//! A TCP proxy that misbehaves when told to. Its address outlives the server behind it.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

#[derive(Default)]
pub struct Mischief {
    /// How many more connections to cut as Postgres is about to hear `COMMIT`.
    pub cuts_before: AtomicI64,
    /// How many more to cut once it has committed, so that the worker never learns of it.
    pub cuts_after: AtomicI64,
    /// Raising it silences the open connections for good, without closing them.
    pub era: AtomicU64,
    /// Whether NATS delivers every message twice.
    pub doubles: AtomicBool,
    port: Mutex<u16>,
}

pub struct Proxy {
    /// The server's URL, with the proxy's port.
    pub url: String,
    pub mischief: Arc<Mischief>,
    _tasks: JoinSet<()>,
}

impl Proxy {
    pub async fn before(server: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut url: url::Url = server.parse().unwrap();
        url.set_port(Some(listener.local_addr().unwrap().port()))
            .unwrap();
        let (mischief, mut tasks) = (Arc::<Mischief>::default(), JoinSet::new());
        let (shared, is_nats) = (mischief.clone(), url.scheme() == "nats");
        tasks.spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while links.try_join_next().is_some() {}
                links.spawn(link(client, shared.clone(), is_nats));
            }
        });
        let proxy = Self {
            url: url.into(),
            mischief,
            _tasks: tasks,
        };
        proxy.lead_to(server);
        proxy
    }

    pub fn lead_to(&self, server: &str) {
        *self.mischief.port.lock().unwrap() = server.parse::<url::Url>().unwrap().port().unwrap();
    }
}

type Io = std::io::Result<()>;

async fn link(client: TcpStream, mischief: Arc<Mischief>, is_nats: bool) -> Io {
    let port = *mischief.port.lock().unwrap();
    let server = TcpStream::connect(("127.0.0.1", port)).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    if !is_nats {
        return postgres(client, server, &mischief).await;
    }
    let (mut from_client, to_client) = client.into_split();
    let (from_server, mut to_server) = server.into_split();
    tokio::select! {
        copied = tokio::io::copy(&mut from_client, &mut to_server) => copied.map(drop),
        done = deliveries(from_server, to_client, &mischief) => done,
    }
}

async fn postgres(mut client: TcpStream, mut server: TcpStream, mischief: &Mischief) -> Io {
    let era = mischief.era.load(SeqCst);
    let is_due = |cuts: &AtomicI64| cuts.fetch_sub(1, SeqCst) > 0;
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        let (bytes, is_up) = tokio::select! {
            count = client.read(&mut up) => (&up[..count?], true),
            count = server.read(&mut down) => (&down[..count?], false),
        };
        if era != mischief.era.load(SeqCst) {
            return std::future::pending().await;
        }
        // The statement and the server's word for its success are spelled alike.
        let is_commit = bytes.len() < 64 && bytes.windows(6).any(|word| word == b"COMMIT");
        let cuts = if is_up {
            &mischief.cuts_before
        } else {
            &mischief.cuts_after
        };
        if bytes.is_empty() || (is_commit && is_due(cuts)) {
            return Ok(());
        }
        if is_up { &mut server } else { &mut client }
            .write_all(bytes)
            .await?;
    }
}

async fn deliveries(server: OwnedReadHalf, mut client: OwnedWriteHalf, mischief: &Mischief) -> Io {
    let mut server = BufReader::new(server);
    loop {
        let mut line = String::new();
        if server.read_line(&mut line).await? == 0 {
            return Ok(());
        }
        let mut frame = line.clone().into_bytes();
        if line.starts_with("MSG ") || line.starts_with("HMSG ") {
            let size: usize = line.split_whitespace().last().unwrap().parse().unwrap();
            frame.resize(line.len() + size + 2, 0);
            server.read_exact(&mut frame[line.len()..]).await?;
            if mischief.doubles.load(SeqCst) {
                frame.extend_from_within(..);
            }
        }
        client.write_all(&frame).await?;
    }
}
