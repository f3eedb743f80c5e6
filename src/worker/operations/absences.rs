//! Being away, and coming back.

use crate::model::{Absence, AgentId, Code, Org, Refusal, Rule};
use crate::protocol::{Access, GetAbsence, Presence, SetAbsence, SetPresent};
use crate::worker::call::Call;
use crate::worker::dispatch::{Read, Write, admit};
use crate::worker::txn::Txn;
use crate::worker::{Done, Worker, loops};

/// Whom a request is about: the caller, or whom an admin names.
fn subject<'a>(
    org: &Org,
    named: Option<&'a AgentId>,
    call: &'a Call,
) -> Result<&'a AgentId, Refusal> {
    let agent = named.unwrap_or(&call.agent);
    if *agent != call.agent {
        admit(Access::Admin, org, call)?;
    }
    if !org.agents.contains_key(agent) {
        return Err(Code::NotFound.because(format!(
            "expected an agent of the organisation, but `{agent}` is none; call as one, or as an admin name one"
        )));
    }
    Ok(agent)
}

fn presence(txn: &Txn, agent: &AgentId, absence: Option<Absence>) -> Presence {
    let now = txn.now();
    let absence = absence.filter(|absence| absence.until.is_none_or(|until| now < until));
    let others = txn.org().stands_in_for(agent, now);
    Presence {
        absent: absence.as_ref().is_some_and(|absence| absence.covers(now)),
        absence,
        substituting: others.into_iter().map(ToString::to_string).collect(),
    }
}

async fn replace(txn: &mut Txn, agent: &AgentId, absence: Option<Absence>) -> Done<Presence> {
    let (org, now) = (txn.org().clone(), txn.now());
    let both = [org.absences.get(agent), absence.as_ref()];
    if both[0] != both[1] {
        let substitutes = both.into_iter().filter_map(|each| each?.substitute.clone());
        let affected = org.affected_through(substitutes);
        txn.db.put_absence(agent, absence.as_ref(), now).await?;
        txn.db.absences_changed(affected).await?;
    }
    Ok(presence(txn, agent, absence))
}

fn check_substitute(org: &Org, rule: &Rule) -> Result<(), Refusal> {
    org.check_rule(rule)?;
    let wrong = if rule.needs_instance() {
        "expected a rule that holds for every task, but it has `agent_in`, `initiator` or `performer_of`"
    } else if org.resolve(rule).next().is_none() {
        "expected a rule that selects somebody, but it selects nobody"
    } else {
        return Ok(());
    };
    Err(Code::InvalidRequest.because(format!("at `substitute`: {wrong}")))
}

impl Write for SetAbsence {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<Presence> {
        let agent = subject(txn.org(), self.agent.as_ref(), call)?;
        let from = self.from.unwrap_or(txn.now());
        let earliest = from.max(txn.now());
        if let Some(until) = self.until.filter(|until| *until <= earliest) {
            let message =
                format!("at `until`: expected a time after {earliest}, but found {until}");
            return Err(Code::InvalidRequest.because(message).into());
        }
        if let Some(rule) = &self.substitute {
            check_substitute(txn.org(), rule)?;
        }
        let absence = Absence {
            from,
            until: self.until,
            substitute: self.substitute.clone(),
        };
        replace(txn, agent, Some(absence)).await
    }

    async fn follow_up(&self, worker: &Worker) -> Done {
        worker.bus.wake(loops::absences::TOPIC).await;
        Ok(())
    }
}

impl Write for SetPresent {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<Presence> {
        let agent = subject(txn.org(), self.agent.as_ref(), call)?;
        replace(txn, agent, None).await
    }
}

impl Read for GetAbsence {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Presence> {
        let agent = subject(txn.org(), self.agent.as_ref(), call)?;
        Ok(presence(txn, agent, txn.org().absences.get(agent).cloned()))
    }
}
