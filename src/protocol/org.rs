//! Requests and results about the organisation.

use std::collections::HashSet;

use uuid::Uuid;

use crate::model::{
    Absence, Agent, AgentId, Filter, InstanceId, Problem, Rule, Type, Unit, Values, limits,
};

requests! {
    #[derive(Default)]
    pub struct PutOrg {
        #[serde(default)]
        pub agents: Vec<Agent>,
        #[serde(default)]
        pub units: Vec<Unit>,
        /// For more than fits a message: a finished blob with the JSON of `{agents, units}`.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub blob: Option<Uuid>,
    }

    pub struct RemoveFromOrg {
        #[serde(default)]
        pub agents: Vec<AgentId>,
        /// Each must have no members or sub-units left.
        #[serde(default)]
        pub units: Vec<String>,
    }

    pub struct ListOrg {
        /// On the fields of an entry.
        pub filter: Option<Filter>,
        /// The units, in place of the agents.
        pub units: Option<bool>,
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }

    pub struct ResolveRule {
        pub rule: Rule,
        /// Needed for `agent_in`, `initiator` and `performer_of`.
        pub instance: Option<InstanceId>,
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }
}

results! {
    /// How many agents and units were new, were replaced, and were there as given.
    #[derive(Default)]
    pub struct OrgChanged {
        pub created: u64,
        pub changed: u64,
        pub unchanged: u64,
    }

    #[serde(untagged)]
    pub enum OrgEntry {
        Agent(AgentInfo),
        Unit(UnitInfo),
    }

    pub struct AgentInfo {
        pub id: String,
        pub name: Option<String>,
        pub roles: Vec<String>,
        pub units: Vec<String>,
        pub manager: Option<String>,
        pub attributes: Values,
        /// The present or planned absence.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub absence: Option<Absence>,
    }

    pub struct UnitInfo {
        pub id: String,
        pub name: Option<String>,
        pub parent: Option<String>,
    }
}

impl ListOrg {
    /// The fields that a filter on the units, or else on the agents, may begin with.
    pub fn fields(units: bool) -> &'static [&'static str] {
        if units {
            &["id", "name", "parent"]
        } else {
            &[
                "id",
                "name",
                "roles",
                "units",
                "manager",
                "attributes",
                "absence",
            ]
        }
    }
}

impl PutOrg {
    /// What is wrong with single entries, each with its place among the agents and then the units.
    pub fn problems(&self) -> Vec<(usize, Problem)> {
        let agents = self.agents.iter().map(|agent| {
            let texts = agent.roles.iter().map(|role| ("a role", role));
            let texts = texts.chain(agent.units.iter().map(|unit| ("a unit", unit)));
            let texts = texts.chain(agent.name.iter().map(|name| ("a name", name)));
            ("agent", &*agent.id, texts.collect::<Vec<_>>())
        });
        let units = self.units.iter().map(|unit| {
            let texts = [("an id", &unit.id)].into_iter();
            let texts = texts.chain(unit.name.iter().map(|name| ("a name", name)));
            let texts = texts.chain(unit.parent.iter().map(|parent| ("a parent", parent)));
            ("unit", unit.id.as_str(), texts.collect())
        });
        let (mut problems, mut seen) = (Vec::new(), HashSet::new());
        for (place, (kind, id, texts)) in agents.chain(units).enumerate() {
            let mut add = |message| problems.push((place, Problem::new(id, message)));
            if !seen.insert((kind, id)) {
                add(format!(
                    "expected each {kind} once, but this one comes again"
                ));
            }
            for (what, text) in texts {
                let least = usize::from(what != "a name");
                if !(least..=limits::KEY_BYTES).contains(&text.len()) {
                    let found = text.len();
                    add(format!(
                        "expected {what} of {least} to 1,000 bytes, but found {found}"
                    ));
                }
            }
        }
        for (place, agent) in self.agents.iter().enumerate() {
            let whole = serde_json::to_value(agent).unwrap_or_default();
            problems.extend(
                Type::within_limits(&agent.id, &whole)
                    .err()
                    .map(|problem| (place, problem)),
            );
        }
        problems
    }
}
