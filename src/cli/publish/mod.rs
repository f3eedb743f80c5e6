//! `anabranch publish`.

mod file;

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::{Value, json};

use super::exit::{Exit, Outcome};
use super::output;
use super::settings::Common;
use crate::client::Client;
use crate::engine::key_text;
use crate::model::EventName;

#[derive(Args)]
pub struct Publish {
    /// The event's name, such as `payment.received`
    name: EventName,

    /// JSON or YAML, or @FILE
    #[arg(default_value = "{}", conflicts_with = "file")]
    payload: String,

    /// What a wait's key must equal [default: the payload's `key` field]
    #[arg(long, short)]
    key: Option<String>,

    /// Put it on the event stream, as another system would, and do not wait for a worker
    #[arg(long)]
    stream: bool,

    /// Publish an event for each line of a JSON Lines file, or each row of a CSV file
    #[arg(long, short)]
    file: Option<PathBuf>,

    /// The field or column that has each event's key
    #[arg(long, value_name = "FIELD", requires = "file", conflicts_with = "key")]
    key_field: Option<String>,

    /// Columns that are text even if they look like numbers
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', requires = "file")]
    text: Vec<String>,
}

impl Publish {
    async fn send(&self, client: &Client, key: Option<&str>, payload: Value) -> Outcome {
        if self.stream {
            return Ok(client.emit(&self.name, key, &payload).await?);
        }
        Ok(client.publish(&self.name, key, payload).await?)
    }

    fn key_of(&self, payload: &Value) -> Result<Option<String>, String> {
        let Some(field) = &self.key_field else {
            return Ok(self.key.clone());
        };
        let key = key_text(field.split('.').fold(payload, |value, name| &value[name]));
        key.map(Some)
            .ok_or_else(|| format!("expected a text or a number in `{field}`, but found none"))
    }

    async fn send_file(&self, common: &Common, path: &Path) -> Outcome<usize> {
        let texts: Vec<_> = self
            .text
            .iter()
            .chain(&self.key_field)
            .map(String::as_str)
            .chain(["key"])
            .collect();
        let (mut events, mut faults) = (Vec::new(), Vec::new());
        for (line, payload) in file::read(&common.reader().text(path)?, path, &texts) {
            match payload.and_then(|payload| Ok((line, self.key_of(&payload)?, payload))) {
                Ok(event) => events.push(event),
                Err(why) => faults.push(format!("{}:{line}: {why}", path.display())),
            }
        }
        if !faults.is_empty() {
            let shown = faults[..faults.len().min(20)].join("\n");
            return Err(Exit::usage(format!(
                "nothing was published, because of {} bad lines:\n{shown}",
                faults.len()
            )));
        }
        let (client, count) = (common.client().await?, events.len());
        let bar = output::bar("publishing events", count);
        // One at a time: which of them share a key may be known only to the engine.
        for (sent, (line, key, payload)) in events.into_iter().enumerate() {
            let client = match &common.idempotency_key {
                Some(own) => client.with_idempotency_key(&format!("{own}/{sent}"))?,
                None => client.clone(),
            };
            self.send(&client, key.as_deref(), payload)
                .await
                .map_err(|mut exit| {
                    exit.message = format!(
                        "{}:{line}: {}; the {sent} before it are published",
                        path.display(),
                        exit.message
                    );
                    exit
                })?;
            bar.inc(1);
        }
        Ok(count)
    }

    pub async fn run(self, common: &Common) -> Outcome {
        if let Some(path) = &self.file {
            let count = self.send_file(common, path).await?;
            return output::tell(
                common,
                &json!({ "published": count }),
                format!("{count} of {} published", self.name),
            );
        }
        let payload = common.reader().argument(&self.payload)?;
        self.send(
            &common.keyed(&common.client().await?)?,
            self.key.as_deref(),
            payload,
        )
        .await?;
        output::tell(common, &json!({}), format!("{} published", self.name))
    }
}
