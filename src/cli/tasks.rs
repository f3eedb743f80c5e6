//! `anabranch complete` and `anabranch task`.

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::exit::Outcome;
use super::instances::Instance;
use super::org::{RULE_HELP, rule};
use super::output;
use super::settings::Common;
use super::values::Assignments;
use crate::client::{Client, Code, Error, InstanceId, Time, WorkItem};
use crate::model::Rule;
use crate::protocol::{
    Claim, Delegate, DelegateBack, Enquire, Operation, Release, ReplyToEnquiry, SetItem,
};

/// The arguments that name a task.
#[derive(Args)]
pub struct Named {
    #[command(flatten)]
    instance: Instance,

    /// The task's id in the template
    node: String,
}

impl Named {
    async fn on_worklist(&self, client: &Client) -> Outcome<Option<WorkItem>> {
        let filter = json!({ "and": [
            self.instance.test(),
            { "path": "node", "op": "eq", "value": self.node },
        ] });
        let items = client.worklist_with().filter(filter).read().await?;
        Ok(items.into_iter().next())
    }

    /// Performers may not read the instance, but their worklists carry its key.
    async fn instance(&self, client: &Client) -> Outcome<InstanceId> {
        let Some(key) = self.instance.key() else {
            return self.instance.find(client).await;
        };
        match self.on_worklist(client).await? {
            Some(item) => Ok(item.instance),
            None => self
                .instance
                .find(client)
                .await
                .map_err(|_| self.not_listed(key).into()),
        }
    }

    fn not_listed(&self, instance: impl std::fmt::Display) -> Error {
        let message = format!(
            "expected a task `{}` of `{instance}` on the caller's worklist, but there is none; see `anabranch worklist`",
            self.node
        );
        Code::NotFound.because(message).into()
    }
}

#[derive(Subcommand)]
pub enum Task {
    /// Reserve a task, and take it off the others' lists
    Claim(Named),
    /// Give a claimed task back
    Release(Named),
    /// Hand a task on to others
    Delegate {
        #[command(flatten)]
        task: Named,
        #[arg(value_parser = rule, help = RULE_HELP)]
        to: Rule,
        #[arg(long, short = 'm')]
        comment: Option<String>,
    },
    /// Hand a task back to whoever delegated it
    DelegateBack {
        #[command(flatten)]
        task: Named,
        #[arg(long, short = 'm')]
        comment: Option<String>,
    },
    /// Put a question about a task on others' worklists
    Ask {
        #[command(flatten)]
        task: Named,
        #[arg(value_parser = rule, help = RULE_HELP)]
        to: Rule,
        question: String,
    },
    /// Answer a question, or with no text confirm the answer to your own
    Reply {
        #[command(flatten)]
        task: Named,
        text: Option<String>,
    },
    /// Change how a task looks on your own list
    #[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
    Set {
        #[command(flatten)]
        task: Named,
        #[arg(long, group = "what")]
        title: Option<String>,
        #[arg(long, group = "what", allow_negative_numbers = true)]
        priority: Option<i64>,
        #[arg(long, group = "what", value_name = "DATE")]
        due: Option<Time>,
        #[arg(long, group = "what", value_name = "DATE")]
        snooze_until: Option<Time>,
        /// Remove the settings that are not given
        #[arg(long, group = "what")]
        clear: bool,
    },
}

impl Task {
    pub async fn run(self, common: &Common) -> Outcome {
        let (task, operation, mut arguments, done) = match self {
            Self::Claim(task) => (task, Claim::NAME, json!({}), "claimed"),
            Self::Release(task) => (task, Release::NAME, json!({}), "released"),
            Self::Delegate { task, to, comment } => (
                task,
                Delegate::NAME,
                json!({ "to": to, "comment": comment }),
                "delegated",
            ),
            Self::DelegateBack { task, comment } => (
                task,
                DelegateBack::NAME,
                json!({ "comment": comment }),
                "handed back",
            ),
            Self::Ask { task, to, question } => (
                task,
                Enquire::NAME,
                json!({ "to": to, "question": question }),
                "asked about",
            ),
            Self::Reply { task, text } => (
                task,
                ReplyToEnquiry::NAME,
                json!({ "reply": text }),
                "replied to",
            ),
            Self::Set {
                task,
                title,
                priority,
                due,
                snooze_until,
                clear,
            } => {
                let mut settings = json!({ "title": title, "priority": priority, "due": due, "snooze_until": snooze_until });
                if let Value::Object(fields) = &mut settings {
                    fields.retain(|_, value| clear || !value.is_null());
                }
                (task, SetItem::NAME, json!({ "settings": settings }), "set")
            }
        };
        let client = common.client().await?;
        let instance = task.instance(&client).await?;
        if operation == SetItem::NAME {
            let item = task.on_worklist(&client).await?;
            arguments["item"] = json!(item.ok_or_else(|| task.not_listed(instance))?.item);
        } else {
            (arguments["instance"], arguments["node"]) = (json!(instance), json!(task.node));
        }
        let result = common.keyed(&client)?.call(operation, &arguments).await?;
        output::tell(common, &result, format!("{} {done}", task.node))
    }
}

#[derive(Args)]
pub struct Complete {
    #[command(flatten)]
    task: Named,

    #[command(flatten)]
    outputs: Assignments,
}

impl Complete {
    pub async fn run(self, common: &Common) -> Outcome {
        let client = common.client().await?;
        let (instance, node) = (self.task.instance(&client).await?, &self.task.node);
        let context = match client.start_task(instance, node).await {
            Err(error) if error.code() == Some(Code::InvalidState) => {
                client.resume_task(instance, node).await.or(Err(error))?
            }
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
            output::say(format!("{node} completed"))
        }
    }
}
