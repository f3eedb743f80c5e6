//! Reading an activity's context and savepoints.

use crate::engine::Instance;
use crate::model::{Code, Refusal};
use crate::protocol::{
    ActivityRef, Context, Contexts, GetContext, GetSavepoints, Savepoints, Session,
};
use crate::worker::call::Call;
use crate::worker::dispatch::Read;
use crate::worker::txn::Txn;
use crate::worker::{Done, Trouble};

/// The most activities in one request.
const ACTIVITIES: usize = 100;
/// How many history entries are searched at a time.
const STRIDE: u64 = 1_000;

async fn instance_of(txn: &mut Txn, session: &Session) -> Done<Instance> {
    Ok(txn
        .db
        .instance(session.parts()?.0)
        .await?
        .ok_or_else(Session::ended)?)
}

async fn context(txn: &mut Txn, activity: &ActivityRef, call: &Call) -> Done<Context> {
    let (id, node) = (activity.instance, &activity.node);
    let instance = txn.db.instance(id).await?.ok_or_else(|| id.not_found())?;
    let iteration = match txn
        .view(&instance, &call.agent, |run| run.context_of(activity))
        .await?
    {
        Ok(context) => return Ok(context),
        Err(iteration) => iteration,
    };
    for start in (0..=instance.seq / STRIDE)
        .rev()
        .map(|stride| stride * STRIDE)
    {
        let entries = txn
            .db
            .history(id, start..start + STRIDE)
            .await?
            .into_iter()
            .map(|dated| dated.entry);
        let mut completions = entries
            .filter(|entry| entry.kind == "node.completed" && entry.node.as_ref() == Some(node));
        if let Some(completion) = completions.rfind(|entry| entry.iteration == Some(iteration)) {
            return txn
                .view(&instance, &call.agent, |run| run.past_context(&completion))
                .await;
        }
    }
    let message = format!(
        "expected an open or completed activity, but iteration {iteration} of `{node}` was not completed"
    );
    Err(Code::InvalidState.because(message).into())
}

impl Read for GetContext {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Contexts> {
        let one = match (self.instance, &self.node, &self.activities, &self.session) {
            (Some(instance), Some(node), None, None) => {
                let activity = ActivityRef {
                    instance,
                    node: node.clone(),
                    iteration: self.iteration,
                };
                context(txn, &activity, call).await?
            }
            (None, None, None, Some(session)) => {
                let instance = instance_of(txn, session).await?;
                txn.view(&instance, &call.agent, |run| {
                    run.context_of_session(session)
                })
                .await?
            }
            (None, None, Some(activities), None) => {
                Refusal::at_most("activities in one request", ACTIVITIES, activities.len())?;
                let mut items = Vec::new();
                for activity in activities {
                    let outcome = match context(txn, activity, call).await {
                        Err(Trouble::Refused(refusal)) => Err(refusal),
                        other => Ok(other?),
                    };
                    items.push(outcome.into());
                }
                return Ok(Contexts::Many { items });
            }
            _ => {
                let message = "expected `instance` and `node`, or `activities`, or `session`, and only one of the three";
                return Err(Code::InvalidRequest.because(message).into());
            }
        };
        Ok(Contexts::One(Box::new(one)))
    }
}

impl Read for GetSavepoints {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Savepoints> {
        let instance = instance_of(txn, &self.session).await?;
        txn.view(&instance, &call.agent, |run| run.list_savepoints(self))
            .await
    }
}
