//! Staff rules: who may do a task.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AgentId, Filter, Id};

/// Selects agents.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Rule {
    Agent(AgentId),
    Role(String),
    /// The members of a unit and of its sub-units.
    Unit(String),
    /// The agent whose id this element holds.
    AgentIn(String),
    Initiator(bool),
    /// Who holds or last did that node.
    PerformerOf(Id),
    ManagerOf(Box<Rule>),
    /// A filter on the agent.
    Where(Filter),
    All(Vec<Rule>),
    Any(Vec<Rule>),
    Not(Box<Rule>),
}

impl Rule {
    pub const NOBODY: Self = Self::Any(Vec::new());

    /// This rule and every rule inside it.
    pub fn parts(&self) -> Vec<&Self> {
        let mut parts = vec![self];
        match self {
            Self::All(rules) | Self::Any(rules) => parts.extend(rules.iter().flat_map(Self::parts)),
            Self::ManagerOf(rule) | Self::Not(rule) => parts.extend(rule.parts()),
            _ => {}
        }
        parts
    }

    /// The elements that it reads.
    pub fn elements(&self) -> impl Iterator<Item = &str> {
        self.parts().into_iter().filter_map(|part| match part {
            Self::AgentIn(element) => Some(element.as_str()),
            _ => None,
        })
    }

    /// Whether it names anything that only an instance knows.
    pub fn needs_instance(&self) -> bool {
        self.parts().iter().any(|part| {
            matches!(
                part,
                Self::AgentIn(_) | Self::Initiator(_) | Self::PerformerOf(_)
            )
        })
    }

    /// The same rule, with the parts for which `known` has an answer replaced.
    pub fn bind(&self, known: &impl Fn(&Self) -> Option<Self>) -> Self {
        known(self).unwrap_or_else(|| match self {
            Self::All(rules) => Self::All(rules.iter().map(|rule| rule.bind(known)).collect()),
            Self::Any(rules) => Self::Any(rules.iter().map(|rule| rule.bind(known)).collect()),
            Self::ManagerOf(rule) => Self::ManagerOf(Box::new(rule.bind(known))),
            Self::Not(rule) => Self::Not(Box::new(rule.bind(known))),
            other => other.clone(),
        })
    }

    /// What its `not`s keep out: no delegation, substitution or fallback may reach these agents.
    pub fn exclusions(&self) -> Vec<Self> {
        match self {
            Self::Not(rule) => vec![(**rule).clone()],
            Self::All(rules) => rules.iter().flat_map(Self::exclusions).collect(),
            // Whom one alternative keeps out, another may let in.
            Self::Any(rules) => {
                let unless_selected =
                    |rule| Self::All(vec![rule, Self::Not(Box::new(self.clone()))]);
                rules
                    .iter()
                    .flat_map(Self::exclusions)
                    .map(unless_selected)
                    .collect()
            }
            _ => Vec::new(),
        }
    }
}
