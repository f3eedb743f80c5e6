//! `anabranch templates` and `anabranch template`.

use clap::{Args, Subcommand};
use futures_util::TryStreamExt;
use serde_json::json;

use super::control::tell_archived;
use super::exit::Outcome;
use super::output::{self, optional, tell};
use super::search::FilterArgument;
use super::settings::Common;
use crate::client::read;
use crate::model::{Id, Period, TemplateRef};
use crate::protocol::*;

const FLAGS: [&str; 6] = [
    "startable",
    "callable",
    "outdated",
    "derivable",
    "changeable",
    "migratable_to",
];

/// How a status differs from that of a new version.
fn describe(status: TemplateStatus) -> String {
    let (found, usual) = (json!(status), json!(TemplateStatus::default()));
    let changed = FLAGS.iter().filter(|flag| found[flag] != usual[flag]);
    let words: Vec<_> = changed
        .map(|flag| format!("{}{flag}", if found[flag] == true { "" } else { "not " }))
        .collect();
    if words.is_empty() {
        "active".to_owned()
    } else {
        words.join(", ")
    }
}

fn holder(lock: &TemplateLock) -> String {
    format!("{} until {}", lock.agent, output::time(lock.until))
}

#[derive(Args)]
pub struct Templates {
    /// Only what the caller can start
    #[arg(long)]
    startable: bool,

    /// List the archive
    #[arg(long)]
    archived: bool,

    #[command(flatten)]
    filter: FilterArgument,
}

impl Templates {
    pub async fn run(self, common: &Common) -> Outcome {
        let request = json!(ListTemplates {
            filter: self.filter.read(common, &TemplateInfo::FIELDS)?,
            startable: self.startable.then_some(true),
            archived: Some(self.archived),
            limit: None,
            cursor: None,
        });
        let client = common.client().await?;
        let all = client.list(ListTemplates::NAME, request).try_collect();
        let row = |one: TemplateInfo| {
            [
                one.id,
                describe(one.status),
                format!("{} by {}", output::time(one.deployed_at), one.deployed_by),
                optional(one.lock.as_ref().map(holder)),
            ]
        };
        let header = ["TEMPLATE", "STATUS", "DEPLOYED", "LOCKED BY"];
        output::list(common, "No templates.", header, all.await?, row)
    }
}

#[derive(Subcommand)]
pub enum Template {
    /// Print a version's definition, ready to deploy
    Show {
        /// `order`, `order@2`, or `order@2/check` for the template embedded in that call
        template: TemplateRef,
    },
    /// Show the versions of a name, with their instance counts
    Tree { name: Id },
    /// Show a version's flags, or set them
    Status {
        template: TemplateRef,
        /// startable, callable, outdated, derivable, changeable or migratable_to
        #[arg(value_name = "FLAG=true|false", value_parser = flag)]
        flags: Vec<(String, bool)>,
    },
    /// Keep others from starting or changing a version
    Lock {
        template: TemplateRef,
        /// For how long, such as PT30M [default: PT5M]
        #[arg(long)]
        ttl: Option<Period>,
    },
    /// Release a version's lock
    Unlock { template: TemplateRef },
    /// Move an outdated, unstartable version and its instances to the archive
    Archive { template: TemplateRef },
}

fn flag(text: &str) -> Result<(String, bool), String> {
    text.split_once('=')
        .filter(|(name, _)| FLAGS.contains(name))
        .and_then(|(name, value)| Some((name.to_owned(), value.parse().ok()?)))
        .ok_or_else(|| {
            let flags = FLAGS.join(", ");
            format!("expected FLAG=true or FLAG=false, with one of {flags}")
        })
}

impl Template {
    pub async fn run(self, common: &Common) -> Outcome {
        let client = common.keyed(&common.client().await?)?;
        match self {
            Self::Show { template } => match client.request(&GetTemplate { template }).await? {
                found if common.json => output::json(&found),
                found => output::json(&found.definition),
            },
            Self::Tree { name } => {
                let (limit, cursor) = (None, None);
                let mut request = GetTemplateTree {
                    name,
                    limit,
                    cursor,
                };
                let mut tree = client.request(&request).await?;
                while tree.next.is_some() {
                    request.cursor = tree.next;
                    let page = client.request(&request).await?;
                    tree.versions.extend(page.versions);
                    tree.next = page.next;
                }
                if common.json {
                    return output::json(&tree);
                }
                let header = ["VERSION", "FROM", "STATUS", "INSTANCES", "OPEN", "ARCHIVED"];
                let rows = tree.versions.into_iter().map(|one| {
                    let archived = one.archived.then(|| "archived".to_owned());
                    [
                        one.id,
                        optional(one.derived_from),
                        archived.unwrap_or_else(|| describe(one.status)),
                        one.instances.to_string(),
                        one.open_instances.to_string(),
                        one.archived_instances.to_string(),
                    ]
                });
                output::table(&header, rows)
            }
            Self::Status { template, flags } => {
                let status = json!(if flags.is_empty() {
                    client.request(&GetTemplate { template }).await?.status
                } else {
                    let status = read(flags.into_iter().collect())?;
                    (client.request(&SetTemplateStatus { template, status })).await?
                });
                if common.json {
                    return output::json(&status);
                }
                let row = |flag: &str| [flag.to_owned(), status[flag].to_string()];
                output::table(&[], FLAGS.map(row))
            }
            Self::Lock { template, ttl } => {
                let lock = client.request(&LockTemplate { template, ttl }).await?;
                tell(common, &lock, format!("locked by {}", holder(&lock)))
            }
            Self::Unlock { template } => {
                let ttl = None;
                let done = client.request(&UnlockTemplate { template, ttl }).await?;
                tell(common, &done, "unlocked")
            }
            Self::Archive { template } => {
                let moved = client.request(&ArchiveTemplate { template }).await?;
                tell_archived(common, &moved)
            }
        }
    }
}
