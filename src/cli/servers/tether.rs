//! Child processes that stop when their owner does, however it ends.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdin, Command, ExitStatus, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{PATIENCE, POLL};

/// Leaves a watcher on a pipe from the owner, then becomes the program. The kernel closes that
/// pipe when the owner dies, and the watcher interrupts the program. A line dismisses the watcher.
const WATCH: &str = r#"
    exec 3<&0 </dev/null
    (read -r _ <&3 || kill -INT $$) >/dev/null 2>&1 &
    exec "$@" 3<&-
"#;

/// A running program, interrupted and awaited on drop.
pub struct Tethered {
    child: Child,
    tether: Option<ChildStdin>,
}

impl Tethered {
    /// A command for [`Tethered::spawn`]. It gets a process group of its own, so that Ctrl-C
    /// reaches only the owner, which can then stop things in order.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", WATCH, "sh"]).arg(program);
        command.process_group(0);
        command
    }

    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let mut child = command.stdin(Stdio::piped()).spawn()?;
        let tether = child.stdin.take();
        Ok(Self { child, tether })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, unless the program has ended.
    pub fn signal(&mut self, signal: Signal) -> io::Result<()> {
        if self.exit_status()?.is_none() {
            kill(Pid::from_raw(self.child.id().cast_signed()), signal)?;
        }
        Ok(())
    }

    /// How the program ended, if it has.
    pub fn exit_status(&mut self) -> io::Result<Option<ExitStatus>> {
        let status = self.child.try_wait()?;
        if status.is_some()
            && let Some(mut tether) = self.tether.take()
        {
            // Its pid may be reused from now on. A failed write means the watcher is gone already.
            let _ = tether.write_all(b"\n");
        }
        Ok(status)
    }

    /// Waits for the program to end, and kills it if that takes longer than `patience`.
    pub fn wait(&mut self, patience: Duration) -> io::Result<ExitStatus> {
        let deadline = Instant::now() + patience;
        loop {
            if let Some(status) = self.exit_status()? {
                return Ok(status);
            }
            if Instant::now() > deadline {
                self.child.kill()?;
            }
            thread::sleep(POLL);
        }
    }

    /// Sends a signal and waits for the end.
    pub fn stop(&mut self, signal: Signal) -> io::Result<ExitStatus> {
        self.signal(signal)?;
        self.wait(PATIENCE)
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        let _ = self.stop(Signal::SIGINT);
    }
}
