//! A private NATS server with JetStream.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use super::{Log, Tethered, find_program, private_folder};

pub struct Nats {
    pub url: String,
    pub process: Tethered,
}

impl Nats {
    /// Starts the server that `NATS_SERVER` names, or else the installed one.
    pub fn start(folder: &Path, port: u16) -> io::Result<Self> {
        Self::start_with(folder, port, None)
    }

    /// The same, with a configuration file.
    pub fn start_with(folder: &Path, port: u16, config: Option<&Path>) -> io::Result<Self> {
        let program = match env::var_os("NATS_SERVER") {
            Some(program) => program.into(),
            None => find_program("nats-server", ["/usr/sbin".into()])?,
        };
        let store = folder.join("nats");
        private_folder(&store)?;
        let log = Log::take_over(folder.join("nats.log"))?;
        while let Some(stale) = ports_file(&store) {
            fs::remove_file(stale)?;
        }

        let port = if port == 0 { -1 } else { i32::from(port) };
        let mut process = Tethered::spawn(
            Tethered::command(program)
                .args(["--jetstream", "--addr", "127.0.0.1"])
                .arg(format!("--port={port}"))
                .args(config.iter().flat_map(|file| [Path::new("--config"), file]))
                .arg("--store_dir")
                .arg(&store)
                .arg("--ports_file_dir")
                .arg(&store)
                .stdout(log.file.try_clone()?)
                .stderr(log.file.try_clone()?),
        )?;
        let url = log.await_ready("nats-server", &mut process, || {
            let ports = fs::read(ports_file(&store)?).ok()?;
            let ports: serde_json::Value = serde_json::from_slice(&ports).ok()?;
            Some(ports["nats"][0].as_str()?.to_owned())
        })?;
        Ok(Self { url, process })
    }
}

/// The file in which the server says where it listens, once it does.
fn ports_file(store: &Path) -> Option<PathBuf> {
    fs::read_dir(store)
        .ok()?
        .flatten()
        .map(|entry| entry.path())
        .find(|path| path.extension().is_some_and(|ending| ending == "ports"))
}
