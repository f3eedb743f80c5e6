//! The most used operations, with typed results. [`Client::call`] reaches all of them.

use futures_util::TryStreamExt;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Client, Error, Failure, InstanceId, read, to_json};
use crate::model::{Values, excerpt};
use crate::protocol::*;

impl Client {
    /// Deploys templates, all or none. Anything that serialises to a template will do.
    pub async fn deploy(&self, templates: &[impl Serialize]) -> Result<Deployed, Error> {
        self.send::<Deploy>(json!({ "templates": to_json(&templates)? }))
            .await
    }

    /// Starts an instance of `order` or `order@2`.
    pub async fn start(&self, template: &str, inputs: impl Serialize) -> Result<Started, Error> {
        self.send::<StartInstance>(json!({ "template": template, "inputs": values(&inputs)? }))
            .await
    }

    /// As [`Client::start`], with a business key: `conflict` while an unended instance has it.
    pub async fn start_with_key(
        &self,
        template: &str,
        key: &str,
        inputs: impl Serialize,
    ) -> Result<Started, Error> {
        self.send::<StartInstance>(
            json!({ "template": template, "key": key, "inputs": values(&inputs)? }),
        )
        .await
    }

    /// An instance's status, public data, outputs and node states.
    pub async fn instance(&self, instance: InstanceId) -> Result<InstanceInfo, Error> {
        self.send::<GetInstance>(json!({ "instance": instance }))
            .await
    }

    /// An instance's whole history.
    pub async fn history(&self, instance: InstanceId) -> Result<Vec<HistoryEntry>, Error> {
        let arguments = json!({ "instance": instance, "limit": 1000 });
        self.list(GetHistory::NAME, arguments).try_collect().await
    }

    /// The caller's whole worklist, highest priority first.
    pub async fn worklist(&self) -> Result<Vec<WorkItem>, Error> {
        self.worklist_with().read().await
    }

    /// Delivers an event, or has it kept until something waits for it.
    pub async fn publish(
        &self,
        name: &str,
        key: Option<&str>,
        payload: impl Serialize,
    ) -> Result<(), Error> {
        let event = json!({ "name": name, "key": key, "payload": to_json(&payload)? });
        self.send::<PublishEvent>(event).await.map(drop)
    }

    /// Starts a task as the caller, and opens a session on it.
    pub async fn start_task(&self, instance: InstanceId, node: &str) -> Result<Context, Error> {
        self.send::<StartActivity>(json!({ "instance": instance, "node": node }))
            .await
    }

    /// Goes on with the caller's suspended or running task, in a new session.
    pub async fn resume_task(&self, instance: InstanceId, node: &str) -> Result<Context, Error> {
        self.send::<ResumeActivity>(json!({ "instance": instance, "node": node }))
            .await
    }

    /// Stores outputs and the application's state. `()` stands for none.
    pub async fn save(
        &self,
        context: &Context,
        outputs: impl Serialize,
        state: impl Serialize,
    ) -> Result<(), Error> {
        self.send::<Save>(work(context, &outputs, &state)?)
            .await
            .map(drop)
    }

    /// As [`Client::save`], under a name that `activity.reset` can go back to.
    pub async fn savepoint(
        &self,
        context: &Context,
        name: &str,
        outputs: impl Serialize,
        state: impl Serialize,
    ) -> Result<(), Error> {
        let mut arguments = work(context, &outputs, &state)?;
        arguments["savepoint"] = name.into();
        self.send::<Save>(arguments).await.map(drop)
    }

    /// As [`Client::save`], and ends the session.
    pub async fn suspend(
        &self,
        context: &Context,
        outputs: impl Serialize,
        state: impl Serialize,
    ) -> Result<(), Error> {
        self.send::<SuspendActivity>(work(context, &outputs, &state)?)
            .await
            .map(drop)
    }

    /// Completes an activity, with `outputs` merged over what was saved.
    pub async fn complete(
        &self,
        context: &Context,
        outputs: impl Serialize,
    ) -> Result<Completed, Error> {
        self.send::<Complete>(json!({ "session": session(context)?, "outputs": values(&outputs)? }))
            .await
    }

    /// Fails an activity. With `retry`, a job that has attempts left is tried again.
    pub async fn fail(&self, context: &Context, error: Failure, retry: bool) -> Result<(), Error> {
        let session = session(context)?.clone();
        self.request(&Fail {
            session,
            error,
            retry: Some(retry),
        })
        .await
        .map(drop)
    }

    /// Leaves it to the engine to check the arguments, so that there is one wording of each error.
    pub(crate) async fn send<O: Operation>(&self, arguments: Value) -> Result<O::Output, Error> {
        read(self.exchange(O::NAME, &arguments, O::WRITES).await?)
    }
}

fn work(
    context: &Context,
    outputs: &impl Serialize,
    state: &impl Serialize,
) -> Result<Value, Error> {
    Ok(
        json!({ "session": session(context)?, "outputs": values(outputs)?, "state": to_json(state)? }),
    )
}

pub(super) fn session(context: &Context) -> Result<&Session, Error> {
    context.session.as_ref().ok_or_else(|| {
        Error::Invalid("expected a context with a session, but this one is for reading; start or resume the activity".to_owned())
    })
}

pub(super) fn values(values: &impl Serialize) -> Result<Values, Error> {
    match to_json(values)? {
        Value::Object(values) => Ok(values),
        Value::Null => Ok(Values::new()),
        other => Err(Error::Invalid(format!(
            "expected values by name, such as a struct or a map, but found {}",
            excerpt(&other.to_string())
        ))),
    }
}
