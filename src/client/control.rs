//! Finding and controlling instances, as their supervisors do.

use futures_util::Stream;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Client, Error, Failure, InstanceId, to_json};
use crate::protocol::*;

impl Client {
    /// The live instances that fit a filter, oldest first. `Value::Null` fits all.
    pub fn instances(&self, filter: Value) -> impl Stream<Item = Result<InstanceSummary, Error>> {
        self.list(ListInstances::NAME, json!({ "filter": filter }))
    }

    /// Holds an instance. With `propagate`, its running tasks, jobs and children stop too.
    pub async fn suspend_instance(
        &self,
        instance: InstanceId,
        propagate: bool,
    ) -> Result<Suspension, Error> {
        let request = SuspendInstance {
            instance,
            propagate: Some(propagate),
        };
        self.request(&request).await
    }

    /// Lets a suspended instance go on.
    pub async fn resume_instance(&self, instance: InstanceId) -> Result<Standing, Error> {
        self.request(&ResumeInstance { instance }).await
    }

    /// Stops an instance for good. Without `propagate`, its running work may finish.
    pub async fn abort(
        &self,
        instance: InstanceId,
        propagate: bool,
        error: Option<Failure>,
    ) -> Result<Standing, Error> {
        let request = Abort {
            instance,
            propagate: Some(propagate),
            error,
        };
        self.request(&request).await
    }

    /// Fixes the data of a finished instance and its children, and rules out a rollback.
    pub async fn commit(&self, instance: InstanceId) -> Result<Standing, Error> {
        self.request(&Commit { instance }).await
    }

    /// Begins to undo an ended instance's jobs. Its `settlement` tells how that goes.
    pub async fn rollback(&self, instance: InstanceId) -> Result<Standing, Error> {
        self.request(&Rollback { instance }).await
    }

    /// Activates a failed node again.
    pub async fn retry(&self, instance: InstanceId, node: &str) -> Result<(), Error> {
        self.send::<RetryActivity>(json!({ "instance": instance, "node": node }))
            .await
            .map(drop)
    }

    /// Sends a signal to a running task or job. `code` goes with `Custom`; `()` stands for none.
    pub async fn signal(
        &self,
        instance: InstanceId,
        node: &str,
        signal: Signal,
        code: impl Serialize,
    ) -> Result<SignalSent, Error> {
        let code = to_json(&code)?;
        self.send::<SendSignal>(
            json!({ "instance": instance, "node": node, "signal": signal, "code": code }),
        )
        .await
    }
}
