//! The commands that control instances and their running activities.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::exit::{Exit, Outcome};
use super::instances::Instance;
use super::output::{optional, tell};
use super::settings::Common;
use crate::client::{Client, Failure, InstanceId, read};
use crate::model::Title;
use crate::protocol::*;

#[derive(Args)]
pub struct Stop {
    #[command(flatten)]
    instance: Instance,

    /// Let running tasks, jobs and children go on
    #[arg(long)]
    soft: bool,
}

#[derive(Subcommand)]
pub enum Control {
    /// Hold an instance: nothing new is activated
    Suspend(Stop),
    /// Let a suspended instance go on
    Resume(Instance),
    /// Stop an instance for good
    Abort {
        #[command(flatten)]
        stop: Stop,
        /// Why, for the record
        #[arg(long, short)]
        message: Option<String>,
        /// The error code that goes with the message [default: aborted]
        #[arg(long)]
        code: Option<String>,
    },
    /// Give an instance a title of its own
    Rename {
        #[command(flatten)]
        instance: Instance,
        /// May have {element} placeholders
        title: String,
    },
    /// Fix the data of a finished instance, and rule out a rollback
    Commit {
        #[command(flatten)]
        instance: Instance,
        /// Only ask whether it can be committed, and exit 1 if not
        #[arg(long)]
        prepare: bool,
    },
    /// Undo the jobs of an ended instance, newest first
    Rollback {
        #[command(flatten)]
        instance: Instance,
        /// Wait for the last undo job, and exit 1 if one fails
        #[arg(long)]
        wait: bool,
    },
    /// Rebuild an instance's work items, jobs, waits and timers
    Repair(Instance),
    /// Move an ended instance and its children to the archive
    Archive(Instance),
    /// Activate a failed node again
    Retry {
        #[command(flatten)]
        instance: Instance,
        node: String,
    },
    /// Send a signal to a running task or job
    Signal {
        #[command(flatten)]
        instance: Instance,
        node: String,
        #[arg(value_parser = ["suspend", "close", "reset", "kill", "custom"])]
        signal: String,
        /// What a `custom` signal means: JSON or YAML, or @FILE
        code: Option<String>,
    },
}

fn tell_standing(common: &Common, standing: Standing) -> Outcome {
    let text = (standing.settlement).map_or(standing.status.to_string(), |s| s.to_string());
    tell(common, &standing, text)
}

pub fn tell_archived(common: &Common, moved: &Archived) -> Outcome {
    let rest = optional(moved.more.then_some(" so far; the workers move the rest"));
    let text = format!("archived; instances moved: {}{rest}", moved.instances);
    tell(common, moved, text)
}

async fn await_rollback(common: &Common, client: &Client, instance: InstanceId) -> Outcome {
    loop {
        let InstanceInfo { summary, error, .. } = client.instance(instance).await?;
        let (status, settlement) = (summary.status, summary.settlement);
        if settlement != Some(Settlement::RollingBack) {
            tell_standing(common, Standing { status, settlement })?;
            return match error.filter(|_| settlement == Some(Settlement::RollbackFailed)) {
                Some(Failure { code, message, .. }) => Err(Exit::failed(format!(
                    "an undo job failed with {code}: {message}; roll back again to go on from there"
                ))),
                None => Ok(()),
            };
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

impl Control {
    fn instance(&self) -> &Instance {
        match self {
            Self::Suspend(stop) | Self::Abort { stop, .. } => &stop.instance,
            Self::Resume(instance)
            | Self::Repair(instance)
            | Self::Archive(instance)
            | Self::Rename { instance, .. }
            | Self::Commit { instance, .. }
            | Self::Rollback { instance, .. }
            | Self::Retry { instance, .. }
            | Self::Signal { instance, .. } => instance,
        }
    }

    pub async fn run(self, common: &Common) -> Outcome {
        let reader = common.client().await?;
        let (instance, client) = (self.instance().find(&reader).await?, common.keyed(&reader)?);
        match self {
            Self::Suspend(stop) => {
                let held = client.suspend_instance(instance, !stop.soft).await?;
                let rest = (!held.all_suspended).then_some("; some work has not stopped yet");
                tell(common, &held, held.status.to_string() + &optional(rest))
            }
            Self::Resume(_) => tell_standing(common, client.resume_instance(instance).await?),
            Self::Abort {
                stop,
                message,
                code,
            } => {
                let error = (code.is_some() || message.is_some())
                    .then(|| Failure::new(code.as_deref().unwrap_or("aborted"), optional(message)));
                tell_standing(common, client.abort(instance, !stop.soft, error).await?)
            }
            Self::Rename { title, .. } => {
                let title = Title::Plain(title);
                let done = client.request(&Rename { instance, title }).await?;
                tell(common, &done, "renamed")
            }
            Self::Commit { prepare: true, .. } => {
                let prepared = client.request(&PrepareCommit { instance }).await?;
                tell(common, &prepared, format!("vote: {}", prepared.vote))?;
                match prepared.vote {
                    Vote::Commit => Ok(()),
                    _ => Err(Exit::failed("")),
                }
            }
            Self::Commit { .. } => tell_standing(common, client.commit(instance).await?),
            Self::Rollback { wait, .. } => match client.rollback(instance).await? {
                _ if wait => await_rollback(common, &reader, instance).await,
                standing => tell_standing(common, standing),
            },
            Self::Repair(_) => {
                let repaired = client.request(&Repair { instance }).await?;
                let mut lines: Vec<_> = (repaired.found.iter())
                    .map(|fault| format!("mended: {fault}"))
                    .collect();
                lines.extend(lines.is_empty().then(|| "nothing to mend".to_owned()));
                let jobs = repaired.republished;
                lines.extend((jobs > 0).then(|| format!("jobs published again: {jobs}")));
                tell(common, &repaired, lines.join("\n"))
            }
            Self::Archive(_) => {
                let moved = client.request(&ArchiveInstance { instance }).await?;
                tell_archived(common, &moved)
            }
            Self::Retry { node, .. } => {
                client.retry(instance, &node).await?;
                tell(common, &Done {}, format!("{node} retried"))
            }
            Self::Signal {
                node, signal, code, ..
            } => {
                let code = code.map_or(Ok(Value::Null), |code| common.reader().argument(&code))?;
                let signal = read(json!(signal))?;
                let sent = client.signal(instance, &node, signal, code).await?;
                tell(common, &sent, sent.signal_id)
            }
        }
    }
}
