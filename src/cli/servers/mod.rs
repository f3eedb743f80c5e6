//! A private Postgres and NATS on loopback, for `dev`, the demo and the tests.
//!
//! The servers never outlive the process that started them, even if that one is killed.

mod nats;
mod postgres;
mod tether;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Error};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{env, thread};

pub use nats::Nats;
pub use postgres::Postgres;
pub use tether::Tethered;

/// How long a server may take to start or stop. Recovery after a crash is the slow case.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(10);

/// Both servers. Dropping this stops them, in the order of the fields.
pub struct Servers {
    pub nats: Nats,
    pub postgres: Postgres,
    _lock: File,
    _scratch: Option<Scratch>,
}

impl Servers {
    /// Starts both with their data in `folder`, which is made if need be. Port 0 is any free port.
    pub fn start(folder: &Path, nats_port: u16, postgres_port: u16) -> io::Result<Self> {
        let unusable = |error: Error| {
            Error::other(format!(
                "expected to keep data in {}, but: {error}; choose another folder",
                folder.display()
            ))
        };
        private_folder(folder).map_err(unusable)?;
        let folder = &folder.canonicalize()?;
        let lock = File::create(folder.join("lock")).map_err(unusable)?;
        if !try_lock(&lock)? {
            return Err(Error::other(format!(
                "expected {} to be free, but another `anabranch dev` is using it; \
                 stop that one or choose another folder",
                folder.display()
            )));
        }
        Ok(Self {
            nats: Nats::start(folder, nats_port)?,
            postgres: Postgres::start(folder, postgres_port)?,
            _lock: lock,
            _scratch: None,
        })
    }

    /// Starts both in a folder that is removed once they have stopped.
    pub fn temporary() -> io::Result<Self> {
        let scratch = Scratch::new()?;
        let mut servers = Self::start(&scratch.folder, 0, 0)?;
        servers._scratch = Some(scratch);
        Ok(servers)
    }
}

/// A temporary folder. A process removes it, so that it also goes when no destructor runs.
struct Scratch {
    folder: PathBuf,
    remover: std::process::Child,
}

impl Scratch {
    fn new() -> io::Result<Self> {
        use std::os::unix::process::CommandExt;
        use std::process::{Command, Stdio};

        const REMOVE_AFTER_THE_SERVERS: &str = r#"
            read -r _
            running() {
                for file in "$1"/postgres/data/postmaster.pid "$1"/nats/*.ports; do
                    [ -e "$file" ] && return 0
                done
                return 1
            }
            tries=100
            while running "$1" && [ $((tries -= 1)) -gt 0 ]; do sleep 0.1; done
            rm -rf "$1"
        "#;
        let folder = env::temp_dir().join(format!("anabranch-{}", uuid::Uuid::new_v4().simple()));
        DirBuilder::new().mode(0o700).create(&folder)?;
        let remover = Command::new("sh")
            .args(["-c", REMOVE_AFTER_THE_SERVERS, "sh"])
            .arg(&folder)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { folder, remover })
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes its input, which is its cue.
        let _ = self.remover.wait();
    }
}

fn private_folder(folder: &Path) -> io::Result<()> {
    // Only on Linux can Postgres reach its data through a folder that it may not enter.
    let mode = if cfg!(target_os = "linux") {
        0o700
    } else {
        0o711
    };
    DirBuilder::new().recursive(true).mode(mode).create(folder)
}

fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Finds a program on the `PATH`, then in `elsewhere`.
fn find_program(name: &str, elsewhere: impl IntoIterator<Item = PathBuf>) -> io::Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    env::split_paths(&path)
        .chain(elsewhere)
        .map(|folder| folder.join(name))
        .find(|program| {
            fs::metadata(program).is_ok_and(|m| m.is_file() && m.permissions().mode() & 0o111 != 0)
        })
        .ok_or_else(|| {
            Error::other(format!(
                "expected `{name}` on the PATH, but it is not there; install PostgreSQL 15 or later \
                 and nats-server (`apt install postgresql nats-server`, or \
                 `brew install postgresql@17 nats-server`)"
            ))
        })
}

/// A server's log. The server inherits a lock on it, so whoever gets that lock knows that no
/// process of an earlier run is left, whatever its pid files say.
struct Log {
    path: PathBuf,
    file: File,
}

impl Log {
    fn take_over(path: PathBuf) -> io::Result<Self> {
        let file = File::options().create(true).append(true).open(&path)?;
        let deadline = Instant::now() + PATIENCE;
        while !try_lock(&file)? {
            if Instant::now() > deadline {
                return Err(Error::other(format!(
                    "expected the server of an earlier run to have stopped, but it still holds {}; \
                     stop it and try again",
                    path.display()
                )));
            }
            thread::sleep(POLL);
        }
        file.set_len(0)?;
        Ok(Self { path, file })
    }

    /// Polls `ready` for as long as the server lives.
    fn await_ready<T>(
        &self,
        name: &str,
        server: &mut Tethered,
        mut ready: impl FnMut() -> Option<T>,
    ) -> io::Result<T> {
        let deadline = Instant::now() + PATIENCE;
        while server.exit_status()?.is_none() && Instant::now() < deadline {
            if let Some(found) = ready() {
                return Ok(found);
            }
            thread::sleep(POLL);
        }
        Err(self.failure(name))
    }

    fn failure(&self, name: &str) -> Error {
        let bytes = fs::read(&self.path).unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let lines: Vec<_> = text.lines().collect();
        Error::other(format!(
            "expected {name} to start, but it did not; {} ends with:\n{}",
            self.path.display(),
            lines[lines.len().saturating_sub(6)..].join("\n")
        ))
    }
}
