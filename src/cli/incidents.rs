//! `anabranch incidents`.

use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::json;

use super::exit::{Exit, Outcome};
use super::output::{self, optional};
use super::search::{Selection, passing, test};
use super::settings::Common;
use crate::client::{Client, Error, Failure, InstanceId, Refusal};
use crate::protocol::{InstanceInfo, NodeState, Operation, RetryActivity};

/// Requests under way at a time.
const AT_ONCE: usize = 16;

#[derive(Args)]
pub struct Incidents {
    /// Only this node
    #[arg(long)]
    node: Option<String>,

    /// Only this error code, such as engine.timeout
    #[arg(long)]
    code: Option<String>,

    /// Activate each again, and exit 1 if any is refused
    #[arg(long)]
    retry: bool,

    #[command(flatten)]
    selection: Selection,
}

#[derive(Serialize)]
struct Incident {
    instance: InstanceId,
    template: String,
    key: Option<String>,
    node: String,
    iteration: u32,
    error: Option<Failure>,
    #[serde(skip_serializing_if = "Option::is_none")]
    retried: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    refusal: Option<Refusal>,
}

impl Incident {
    async fn retry(mut self, client: &Client) -> Result<Self, Error> {
        let activity =
            json!({ "instance": self.instance, "node": self.node, "iteration": self.iteration });
        match client.call(RetryActivity::NAME, &activity).await {
            Err(error) if error.is_transient() => return Err(error),
            Err(Error::Refused(refusal)) => self.refusal = Some(refusal),
            other => drop(other?),
        }
        self.retried = Some(self.refusal.is_none());
        Ok(self)
    }
}

impl Incidents {
    fn among(&self, InstanceInfo { summary, nodes, .. }: InstanceInfo) -> Vec<Incident> {
        let wanted = nodes.into_iter().filter(|(id, node)| {
            let code = node.error.as_ref().map(|error| &error.code);
            node.state == NodeState::Failed
                && self.node.as_ref().is_none_or(|wanted| wanted == id)
                && (self.code.is_none() || self.code.as_ref() == code)
        });
        let incidents = wanted.map(|(node, state)| Incident {
            instance: summary.instance,
            template: summary.template.clone(),
            key: summary.key.clone(),
            node,
            iteration: state.iteration,
            error: state.error,
            retried: None,
            refusal: None,
        });
        incidents.collect()
    }

    pub async fn run(self, common: &Common) -> Outcome {
        let client = common.client().await?;
        let mut tests = self.selection.tests(common, &client).await?;
        tests.push(test("incidents", "gt", 0));
        let mut found: Vec<_> = passing(&client, tests, false)
            .map_ok(async |one| Ok(self.among(client.instance(one.instance).await?)))
            .try_buffered(AT_ONCE)
            .try_concat()
            .await?;
        if self.retry {
            let retries = stream::iter(found).map(|incident| incident.retry(&client));
            found = retries.buffered(AT_ONCE).try_collect().await?;
        }

        let all = found.len();
        let refused = found.iter().filter(|one| one.refusal.is_some()).count();
        let retry = if self.retry { "RETRY" } else { "" };
        let header = ["INSTANCE", "TEMPLATE", "KEY", "NODE", "ERROR", retry];
        output::list(common, "No incidents.", header, found, |one| {
            let error = one.error.map(|e| format!("{}: {}", e.code, e.message));
            let refusal = one.refusal.map(|refusal| refusal.to_string());
            [
                one.instance.to_string(),
                one.template,
                optional(one.key),
                one.node,
                output::value(&optional(error).into()),
                optional(refusal.or(one.retried.map(|_| "retried".to_owned()))),
            ]
        })?;
        match refused {
            0 => Ok(()),
            _ => Err(Exit::failed(format!("{refused} of {all} were not retried"))),
        }
    }
}
