//! The organisation: agents and units, and whom a staff rule selects.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::filter::Vocabulary;
use super::{AgentId, Problem, Refusal, Rule, Values, json_size, limits};

/// A person or a service.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Agent {
    pub id: AgentId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default)]
    pub roles: Vec<String>,
    #[serde(default)]
    pub units: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub manager: Option<AgentId>,
    #[serde(default)]
    pub attributes: Values,
}

impl Agent {
    /// The fields that a filter on agents may begin with.
    pub const FIELDS: [&str; 6] = ["id", "name", "roles", "units", "manager", "attributes"];
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Unit {
    pub id: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<String>,
}

/// The whole organisation at one moment.
#[derive(Clone, Debug, Default)]
pub struct Org {
    pub agents: BTreeMap<AgentId, Agent>,
    pub units: BTreeMap<String, Unit>,
    /// Admins by the worker's settings. They need not be among `agents`.
    pub admins: BTreeSet<AgentId>,
    pub vocabulary: Vocabulary,
    pub absences: BTreeMap<AgentId, super::Absence>,
    reports: HashMap<AgentId, Vec<AgentId>>,
}

impl Org {
    /// `vocabulary` gains the hierarchy of the units.
    pub fn new(
        agents: Vec<Agent>,
        units: Vec<Unit>,
        admins: BTreeSet<AgentId>,
        mut vocabulary: Vocabulary,
    ) -> Self {
        let mut reports: HashMap<_, Vec<_>> = HashMap::new();
        for agent in &agents {
            if let Some(manager) = &agent.manager {
                reports
                    .entry(manager.clone())
                    .or_default()
                    .push(agent.id.clone());
            }
        }
        vocabulary.unit_parents = units
            .iter()
            .filter_map(|unit| Some((unit.id.clone(), unit.parent.clone()?)))
            .collect();
        Self {
            agents: agents
                .into_iter()
                .map(|agent| (agent.id.clone(), agent))
                .collect(),
            units: units
                .into_iter()
                .map(|unit| (unit.id.clone(), unit))
                .collect(),
            admins,
            vocabulary,
            absences: BTreeMap::new(),
            reports,
        }
    }

    pub fn knows(&self, agent: &str) -> bool {
        self.agents.contains_key(agent) || self.admins.contains(agent)
    }

    pub fn has_role(&self, agent: &str, role: &str) -> bool {
        self.agents
            .get(agent)
            .is_some_and(|agent| agent.roles.iter().any(|own| own == role))
    }

    pub fn is_admin(&self, agent: &str) -> bool {
        self.admins.contains(agent) || self.has_role(agent, "admin")
    }

    /// Whether the agent is an admin, or has `role` or `role:<what>`.
    pub fn acts_as(&self, agent: &str, role: &str, what: &str) -> bool {
        self.is_admin(agent)
            || self.has_role(agent, role)
            || self.has_role(agent, &format!("{role}:{what}"))
    }

    /// Whether `rule` selects the agent. Parts that still name an instance select nobody.
    pub fn selects(&self, rule: &Rule, id: &str) -> bool {
        let agent = self.agents.get(id);
        match rule {
            Rule::Agent(named) => **named == *id && self.knows(id),
            Rule::Role(role) => self.has_role(id, role),
            Rule::Unit(unit) => agent.is_some_and(|agent| {
                agent
                    .units
                    .iter()
                    .any(|own| self.vocabulary.is_within_unit(own, unit))
            }),
            Rule::ManagerOf(rule) => {
                self.knows(id)
                    && self.reports.get(id).is_some_and(|reports| {
                        reports.iter().any(|report| self.selects(rule, report))
                    })
            }
            Rule::Where(filter) => agent
                .and_then(|agent| serde_json::to_value(agent).ok())
                .is_some_and(|agent| filter.matches(&agent, &self.vocabulary)),
            Rule::All(rules) => self.knows(id) && rules.iter().all(|rule| self.selects(rule, id)),
            Rule::Any(rules) => rules.iter().any(|rule| self.selects(rule, id)),
            Rule::Not(rule) => agent.is_some() && !self.selects(rule, id),
            Rule::AgentIn(_) | Rule::Initiator(_) | Rule::PerformerOf(_) => false,
        }
    }

    /// Everyone whom `rule` selects.
    pub fn resolve<'a>(&'a self, rule: &'a Rule) -> Box<dyn Iterator<Item = &'a AgentId> + 'a> {
        if let Rule::Agent(id) = rule {
            return Box::new(self.knows(id).then_some(id).into_iter());
        }
        let outside = self
            .admins
            .iter()
            .filter(|admin| !self.agents.contains_key(*admin));
        Box::new(
            self.agents
                .keys()
                .chain(outside)
                .filter(move |id| self.selects(rule, id)),
        )
    }

    /// Refuses a rule from a request that is too large, or filters on what an agent does not have.
    pub fn check_rule(&self, rule: &Rule) -> Result<(), Refusal> {
        Refusal::at_most("bytes in a staff rule", limits::TEXT_BYTES, json_size(rule))?;
        rule.parts().into_iter().try_for_each(|part| match part {
            Rule::Where(filter) => filter.check_paths(&Agent::FIELDS, &self.vocabulary),
            _ => Ok(()),
        })
    }

    /// Each cycle of units or of managers, named after one of its members.
    pub fn cycles(&self) -> Vec<Problem> {
        let mut cycles = Vec::new();
        let units = self
            .units
            .values()
            .filter_map(|unit| Some((unit.id.as_str(), unit.parent.as_deref()?)));
        let managers = self
            .agents
            .values()
            .filter_map(|agent| Some((&*agent.id, agent.manager.as_deref()?)));
        for (what, mut above) in [
            ("units", units.collect::<BTreeMap<_, _>>()),
            ("managers", managers.collect()),
        ] {
            while let Some((mut at, _)) = above.first_key_value().map(|(below, up)| (*below, up)) {
                let mut path = Vec::new();
                while let Some(up) = above.remove(at) {
                    path.push(at);
                    at = up;
                }
                if let Some(from) = path.iter().position(|seen| *seen == at) {
                    let cycle = path[from..].join(" → ");
                    let message = format!("expected no cycle of {what}, but found {cycle} → {at}");
                    cycles.push(Problem::new(at, message));
                }
            }
        }
        cycles
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::parse::from_value;
    use serde_json::{Value, json};

    fn org(agents: Value, units: Value) -> Org {
        let admins = ["root".parse().unwrap()].into();
        let (agents, units) = (from_value(&agents).unwrap(), from_value(&units).unwrap());
        Org::new(agents, units, admins, Vocabulary::default())
    }

    #[test]
    fn each_rule_selects_its_agents() {
        let org = org(
            json!([
                { "id": "ann", "roles": ["clerk"], "units": ["export"], "manager": "cy" },
                { "id": "bo", "roles": ["clerk"], "units": ["sales"], "manager": "gone", "attributes": { "limit": 500 } },
                { "id": "cy", "manager": "root" },
            ]),
            json!([{ "id": "sales" }, { "id": "export", "parent": "sales" }]),
        );
        let clerk = json!({ "role": "clerk" });
        for (rule, agents) in [
            (json!({ "agent": "ann" }), "ann"),
            (json!({ "agent": "root" }), "root"),
            (json!({ "any": [{ "agent": "gone" }] }), ""),
            (clerk.clone(), "ann bo"),
            (json!({ "unit": "sales" }), "ann bo"),
            (json!({ "unit": "export" }), "ann"),
            (json!({ "manager_of": clerk }), "cy"),
            (json!({ "manager_of": { "manager_of": clerk } }), "root"),
            (
                json!({ "where": { "path": "attributes.limit", "op": "ge", "value": 500 } }),
                "bo",
            ),
            (
                json!({ "where": { "path": "units.*", "op": "is_a", "value": "sales" } }),
                "ann bo",
            ),
            (json!({ "not": clerk }), "cy"),
            (
                json!({ "all": [clerk, { "not": { "agent": "ann" } }] }),
                "bo",
            ),
            (
                json!({ "any": [{ "agent": "cy" }, { "unit": "export" }] }),
                "ann cy",
            ),
            (
                json!({ "any": [{ "initiator": true }, { "agent_in": "x" }, { "performer_of": "n" }] }),
                "",
            ),
        ] {
            let rule = from_value(&rule).unwrap();
            let resolved: Vec<_> = org.resolve(&rule).map(|id| &**id).collect();
            assert_eq!(resolved.join(" "), agents, "{rule:?}");
            for id in ["ann", "bo", "cy", "root", "gone"] {
                assert_eq!(
                    org.selects(&rule, id),
                    resolved.contains(&id),
                    "{id}: {rule:?}"
                );
            }
        }
    }

    #[test]
    fn a_cycle_is_named() {
        let units = |top: Value| json!([{ "id": "a", "parent": "b" }, { "id": "b", "parent": "c" }, { "id": "c", "parent": top }]);
        assert_eq!(org(json!([]), units(Value::Null)).cycles(), []);
        let message = |org: Org| org.cycles().remove(0).message;
        assert!(message(org(json!([]), units("b".into()))).ends_with("units, but found b → c → b"));
        let own = json!([{ "id": "ann", "manager": "ann" }]);
        assert!(message(org(own, json!([]))).ends_with("managers, but found ann → ann"));
    }
}
