//! `anabranch doctor`.

use clap::Args;
use serde_json::json;

use super::exit::{Exit, Outcome};
use super::output;
use super::settings::Common;
use super::worker::Worker;
use crate::worker::doctor::{Finding, Level, examine};

#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    worker: Worker,
}

impl Doctor {
    pub async fn run(self, common: &Common) -> Outcome {
        let findings = match self.worker.settings(common) {
            Ok(settings) => examine(&settings).await,
            Err(exit) => vec![Finding {
                level: Level::Error,
                subject: "settings",
                message: exit.message,
            }],
        };
        let errors = findings
            .iter()
            .filter(|finding| finding.level == Level::Error)
            .count();
        output::list(
            common,
            "",
            ["level", "of", "finding"],
            findings,
            |finding| {
                [
                    output::value(&json!(finding.level)),
                    finding.subject.to_owned(),
                    finding.message,
                ]
            },
        )?;
        match errors {
            0 => Ok(()),
            errors => Err(Exit::failed(format!("{errors} of these must be mended"))),
        }
    }
}
