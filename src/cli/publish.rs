//! `anabranch publish`.

use clap::Args;
use serde_json::json;

use super::exit::Outcome;
use super::output;
use super::settings::Common;
use crate::model::EventName;

#[derive(Args)]
pub struct Publish {
    /// The event's name, such as `payment.received`
    name: EventName,

    /// JSON or YAML, or @FILE
    #[arg(default_value = "{}")]
    payload: String,

    /// What a wait's key must equal [default: the payload's `key` field]
    #[arg(long, short)]
    key: Option<String>,

    /// Put it on the event stream, as another system would, and do not wait for a worker
    #[arg(long)]
    stream: bool,
}

impl Publish {
    pub async fn run(self, common: &Common) -> Outcome {
        let payload = common.reader().argument(&self.payload)?;
        let client = common.keyed(&common.client().await?)?;
        if self.stream {
            client
                .emit(&self.name, self.key.as_deref(), &payload)
                .await?;
        } else {
            client
                .publish(&self.name, self.key.as_deref(), payload)
                .await?;
        }
        if common.json {
            output::json(&json!({}))
        } else {
            output::say(format!("{} published", self.name))
        }
    }
}
