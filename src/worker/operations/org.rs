//! Changing the organisation.

use std::collections::HashSet;

use crate::model::{Org, Problem, Refusal, Type, limits};
use crate::protocol::{self, PutOrg};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::Write;
use crate::worker::txn::Txn;

impl PutOrg {
    fn problems(&self) -> Vec<Problem> {
        let (mut problems, mut seen) = (Vec::new(), HashSet::new());
        let agents = self.agents.iter().map(|agent| ("agent", &*agent.id));
        for (kind, id) in agents.chain(self.units.iter().map(|unit| ("unit", unit.id.as_str()))) {
            if !seen.insert((kind, id)) {
                problems.push(Problem::new(
                    id,
                    format!("expected each {kind} once, but this one comes twice"),
                ));
            }
            if !(1..=limits::KEY_BYTES).contains(&id.len()) {
                problems.push(Problem::new(id, "expected an id of 1 to 1,000 bytes"));
            }
        }
        for agent in &self.agents {
            problems.extend(Type::within_limits(&agent.id, &agent.attributes.clone().into()).err());
        }
        problems
    }
}

impl Write for PutOrg {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<protocol::Done> {
        Refusal::unless_none(self.problems())?;
        let org = txn.org();
        let is_same = self
            .agents
            .iter()
            .all(|agent| org.agents.get(&agent.id) == Some(agent))
            && self
                .units
                .iter()
                .all(|unit| org.units.get(&unit.id) == Some(unit));
        if !is_same {
            let agents = org.agents.values().chain(&self.agents).cloned().collect();
            let units = org.units.values().chain(&self.units).cloned().collect();
            Org::new(agents, units, Default::default(), Default::default()).check_cycles()?;
            txn.db.put_org(&self.agents, &self.units).await?;
        }
        Ok(protocol::Done {})
    }
}
