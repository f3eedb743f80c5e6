//! `anabranch call`.

use clap::Args;
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::exit::Outcome;
use super::output;
use super::settings::Common;

#[derive(Args)]
pub struct Call {
    /// Such as `instance.list`
    operation: String,

    /// JSON or YAML, or @FILE
    #[arg(default_value = "{}")]
    arguments: String,

    /// Follow a list to its last page, and print the items
    #[arg(long)]
    all: bool,

    /// Queue it as a command, and print the key that `command.get` takes
    #[arg(long, conflicts_with = "all")]
    queue: bool,
}

impl Call {
    pub async fn run(self, common: &Common) -> Outcome {
        let arguments = common.reader().argument(&self.arguments)?;
        let client = common.keyed(&common.client().await?)?;
        output::json(&if self.all {
            Value::Array(
                client
                    .list(&self.operation, arguments)
                    .try_collect()
                    .await?,
            )
        } else if self.queue {
            json!({ "key": client.queue(&self.operation, &arguments).await? })
        } else {
            client.call(&self.operation, &arguments).await?
        })
    }
}
