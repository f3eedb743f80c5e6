//! The `anabranch` program. Not part of the library's promise.

mod call;
mod check;
mod demo;
mod deploy;
mod dev;
mod exit;
mod input;
mod instances;
mod lines;
mod output;
mod publish;
pub mod servers;
mod settings;
mod tasks;
mod values;
mod worker;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use exit::{Exit, Outcome};
use settings::Common;

/// The expression parser recurses deeply, even within the limits.
const STACK_BYTES: usize = 16 * 1024 * 1024;

/// An adaptive process engine on NATS and Postgres.
#[derive(Parser)]
#[command(name = "anabranch", version, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand)]
enum Command {
    /// Run a worker with a private Postgres and NATS
    Dev(dev::Dev),
    /// Run a few hundred orders on temporary servers
    Demo(demo::Demo),
    /// Run a worker
    Worker(worker::Worker),
    /// Check template files, with no server
    Check(check::Check),
    /// Deploy template files, all or none
    Deploy(deploy::Deploy),
    /// Start an instance
    Start(instances::Start),
    /// Show an instance's status, data and nodes
    Show(instances::Show),
    /// Show what has happened in an instance
    History(instances::History),
    /// Show the tasks that are offered to an agent
    Worklist(tasks::Worklist),
    /// Do a task: start or resume it, and complete it
    Complete(tasks::Complete),
    /// Publish an event
    Publish(publish::Publish),
    /// Call any operation of the protocol
    Call(call::Call),
}

impl Command {
    async fn run(self, common: &Common) -> Outcome {
        match self {
            Self::Dev(command) => command.run(common).await,
            Self::Demo(command) => command.run().await,
            Self::Worker(command) => command.run(common).await,
            Self::Check(command) => command.run(common),
            Self::Deploy(command) => command.run(common).await,
            Self::Start(command) => command.run(common).await,
            Self::Show(command) => command.run(common).await,
            Self::History(command) => command.run(common).await,
            Self::Worklist(command) => command.run(common).await,
            Self::Complete(command) => command.run(common).await,
            Self::Publish(command) => command.run(common).await,
            Self::Call(command) => command.run(common).await,
        }
    }
}

pub fn main() -> ExitCode {
    // The main thread's stack is whatever the shell gave it.
    match std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(run)
    {
        Ok(thread) => thread.join().unwrap_or(ExitCode::from(101)),
        Err(error) => Exit::failed(error).report(false),
    }
}

fn run() -> ExitCode {
    let cli = match settings::with_file(Cli::command()) {
        Ok(command) => {
            Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
        }
        Err(exit) => return exit.report(false),
    };
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let outcome = match runtime.enable_all().thread_stack_size(STACK_BYTES).build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(cli.command.run(&cli.common));
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(Exit::failed(error)),
    };
    outcome.map_or_else(|exit| exit.report(cli.common.json), |()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_every_command_and_setting() {
        let manual = include_str!("../../docs/cli.md");
        let command = Cli::command();
        command.clone().debug_assert();
        for name in command
            .get_subcommands()
            .map(|sub| format!("`anabranch {}", sub.get_name()))
        {
            assert!(manual.contains(&name), "docs/cli.md lacks {name}`");
        }
        for variable in settings::declared(&command).into_values() {
            assert!(manual.contains(&variable), "docs/cli.md lacks {variable}");
        }
    }
}
