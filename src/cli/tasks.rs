//! `anabranch worklist` and `complete`.

use clap::Args;

use super::exit::Outcome;
use super::instances::Instance;
use super::output::{self, optional};
use super::settings::Common;
use super::values::Assignments;
use crate::client::Code;

#[derive(Args)]
pub struct Worklist {}

impl Worklist {
    pub async fn run(self, common: &Common) -> Outcome {
        let items = common.client().await?.worklist().await?;
        if common.json {
            return output::json(&items);
        }
        if items.is_empty() {
            let hint = if common.agent.is_none() {
                " To see an agent's list, give --agent."
            } else {
                ""
            };
            output::note(format!("No tasks.{hint}"));
            return Ok(());
        }
        let rows = items.into_iter().map(|item| {
            [
                item.instance.to_string(),
                item.node,
                item.title,
                item.state.to_string(),
                item.priority.to_string(),
                optional(item.due.map(output::time)),
            ]
        });
        output::table(
            &["INSTANCE", "NODE", "TITLE", "STATE", "PRIORITY", "DUE"],
            rows,
        )
    }
}

#[derive(Args)]
pub struct Complete {
    #[command(flatten)]
    instance: Instance,

    /// The task's id in the template
    node: String,

    #[command(flatten)]
    outputs: Assignments,
}

impl Complete {
    pub async fn run(self, common: &Common) -> Outcome {
        let client = common.client().await?;
        // Performers may not read the instance, but their worklists carry its key.
        let instance = match self.instance.key() {
            Some(key) => {
                let items = client.worklist().await?;
                items
                    .iter()
                    .find(|item| item.key.as_deref() == Some(key) && item.node == self.node)
                    .map(|item| item.instance)
            }
            None => None,
        };
        let instance = match instance {
            Some(instance) => instance,
            None => self.instance.find(&client).await?,
        };
        let context = match client.start_task(instance, &self.node).await {
            Err(error) if error.code() == Some(Code::InvalidState) => client
                .resume_task(instance, &self.node)
                .await
                .or(Err(error))?,
            started => started?,
        };
        let type_of = |name: &str| {
            let output = context
                .parameters
                .outputs
                .iter()
                .find(|output| output.name == name);
            output.map(|output| output.type_name.as_str())
        };
        let outputs = self.outputs.read(common, &client, type_of).await?;
        let completed = client.complete(&context, outputs).await?;
        if common.json {
            output::json(&completed)
        } else {
            output::say(format!("{} completed", self.node))
        }
    }
}
