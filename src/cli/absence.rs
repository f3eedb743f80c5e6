//! `anabranch absence`.

use clap::{Args, Subcommand};
use serde_json::json;

use super::exit::Outcome;
use super::org::{RULE_HELP, rule};
use super::output::{self, optional};
use super::settings::Common;
use crate::model::{self, AgentId, Rule, Time};
use crate::protocol::{GetAbsence, SetAbsence, SetPresent};

#[derive(Args)]
pub struct Whose {
    /// For admins: whose absence it is [default: the caller's]
    #[arg(long = "for", value_name = "ID")]
    whose: Option<AgentId>,
}

#[derive(Subcommand)]
pub enum Absence {
    /// Be away, now or later. It replaces an earlier absence
    Set {
        #[arg(long, short, value_name = "RULE", value_parser = rule, help = RULE_HELP)]
        substitute: Option<Rule>,
        /// [default: now]
        #[arg(long, value_name = "DATE")]
        from: Option<Time>,
        /// The moment of coming back; a date is 00:00 UTC [default: until `absence end`]
        #[arg(long, value_name = "DATE")]
        until: Option<Time>,
        #[command(flatten)]
        whose: Whose,
    },
    /// Come back, or drop a planned absence
    End(Whose),
    /// Show the absence, and for whom the agent substitutes
    Show(Whose),
}

pub fn describe(absence: &model::Absence) -> String {
    let until = absence
        .until
        .map(|until| format!(" until {}", output::time(until)));
    let substitute = match &absence.substitute {
        Some(Rule::Agent(agent)) => format!("{agent} substitutes"),
        Some(rule) => format!("{} substitute", json!(rule)),
        None => "nobody substitutes".to_owned(),
    };
    format!(
        "from {}{}; {substitute}",
        output::time(absence.from),
        optional(until)
    )
}

impl Absence {
    pub async fn run(self, common: &Common) -> Outcome {
        let client = common.keyed(&common.client().await?)?;
        let presence = match self {
            Self::Set {
                substitute,
                from,
                until,
                whose,
            } => {
                client
                    .request(&SetAbsence {
                        from,
                        until,
                        substitute,
                        agent: whose.whose,
                    })
                    .await?
            }
            Self::End(Whose { whose: agent }) => client.request(&SetPresent { agent }).await?,
            Self::Show(Whose { whose: agent }) => client.request(&GetAbsence { agent }).await?,
        };
        let mut text = match &presence.absence {
            Some(absence) if presence.absent => format!("absent {}", describe(absence)),
            Some(absence) => format!("present; will be absent {}", describe(absence)),
            None => "present".to_owned(),
        };
        if !presence.substituting.is_empty() {
            text += &format!("\nsubstituting for {}", presence.substituting.join(", "));
        }
        output::tell(common, &presence, text)
    }
}
