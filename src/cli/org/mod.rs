//! `anabranch org`.

mod import;
mod sheet;

use clap::Subcommand;
use futures_util::TryStreamExt;
use serde_json::json;

use super::exit::Outcome;
use super::output::{self, optional};
use super::search::FilterArgument;
use super::settings::Common;
use super::{absence, input};
use crate::model::{AgentId, Rule, limits, parse};
use crate::protocol::{AgentInfo, ListOrg, Operation, RemoveFromOrg, ResolveRule, UnitInfo};

pub const RULE_HELP: &str = "An agent's id, role:NAME, unit:ID, or a staff rule in JSON or YAML";

pub fn rule(text: &str) -> Result<Rule, String> {
    match text.split_once(':') {
        _ if text.trim_start().starts_with('{') => {
            let rule = input::parse(text, None).map_err(|broken| broken.message)?;
            parse::from_value(&rule).map_err(|refusal| refusal.message)
        }
        Some(("role", role)) => Ok(Rule::Role(role.trim().to_owned())),
        Some(("unit", unit)) => Ok(Rule::Unit(unit.trim().to_owned())),
        _ => text.parse().map(Rule::Agent),
    }
}

#[derive(Subcommand)]
pub enum Org {
    /// Create or replace agents and units from CSV, JSON or YAML files, all or none
    Import(import::Import),
    /// List the agents
    List {
        /// List the units
        #[arg(long)]
        units: bool,
        #[command(flatten)]
        filter: FilterArgument,
    },
    /// Remove agents and units
    Remove {
        #[arg(required_unless_present = "units")]
        agents: Vec<AgentId>,
        /// May be repeated
        #[arg(long = "unit", value_name = "ID")]
        units: Vec<String>,
    },
    /// List the agents whom a staff rule selects
    Resolve {
        #[arg(value_parser = rule, help = RULE_HELP)]
        rule: Rule,
        /// For a rule with `agent_in`, `initiator` or `performer_of`
        #[arg(long, value_name = "ID")]
        instance: Option<crate::model::InstanceId>,
    },
}

impl Org {
    pub async fn run(self, common: &Common) -> Outcome {
        match self {
            Self::Import(import) => import.run(common).await,
            Self::List { units, filter } => {
                let filter = filter.read(common, ListOrg::fields(units))?;
                let request = json!({ "units": units, "filter": filter, "limit": limits::PAGE });
                let client = common.client().await?;
                if units {
                    let units = client.list(ListOrg::NAME, request).try_collect().await?;
                    let row =
                        |unit: UnitInfo| [unit.id, optional(unit.name), optional(unit.parent)];
                    return output::list(common, "No units.", ["ID", "NAME", "PARENT"], units, row);
                }
                let agents = client.list(ListOrg::NAME, request).try_collect().await?;
                let header = ["ID", "NAME", "ROLES", "UNITS", "MANAGER", "ABSENT"];
                output::list(common, "No agents.", header, agents, |agent: AgentInfo| {
                    [
                        agent.id,
                        optional(agent.name),
                        agent.roles.join(", "),
                        agent.units.join(", "),
                        optional(agent.manager),
                        optional(agent.absence.as_ref().map(absence::describe)),
                    ]
                })
            }
            Self::Remove { agents, units } => {
                let client = common.keyed(&common.client().await?)?;
                let done = client.request(&RemoveFromOrg { agents, units }).await?;
                output::tell(common, &done, "removed")
            }
            Self::Resolve { rule, instance } => {
                let request = json!({ "rule": rule, "instance": instance, "limit": limits::PAGE });
                let client = common.client().await?;
                let ids = client
                    .list(ResolveRule::NAME, request)
                    .try_collect()
                    .await?;
                output::list(common, "Nobody.", ["ID"], ids, |id: String| [id])
            }
        }
    }
}
