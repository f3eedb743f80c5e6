//! Staff rules: what they may name, and whether they select anyone.

use std::collections::HashMap;

use super::Checker;
use super::findings::At;
use crate::model::{Agent, Kind, Rule, Type, excerpt};

impl Checker<'_> {
    pub fn process_rules(&self) {
        let template = &self.plan.template;
        for (field, rule) in [
            ("supervisor", &template.supervisor),
            ("starters", &template.starters),
        ] {
            let Some(rule) = rule else {
                continue;
            };
            let at = At::top(field);
            for part in rule.parts() {
                let name = match part {
                    Rule::AgentIn(_) => "agent_in",
                    Rule::PerformerOf(_) => "performer_of",
                    Rule::Initiator(_) if field == "starters" => "initiator",
                    _ => {
                        self.rule_part(part, at);
                        continue;
                    }
                };
                self.error("bad_rule", at, format!(
                    "`{field}` cannot use `{name}`, which is not known before an instance runs; select by agent, role or unit"
                ));
            }
            if self.selects_nobody(rule) {
                self.warn_of_nobody(field, at);
            }
        }
    }

    pub fn task_rules(&self) {
        // Many tasks share a rule, and resolving one may visit the whole organisation.
        let mut resolved = HashMap::new();
        for (node, slot) in self.plan.slots.iter().enumerate() {
            let Kind::Task(task) = &slot.node.kind else {
                continue;
            };
            if task.assign.is_none() {
                self.warn("nobody_assigned", At::node(node), format!(
                    "`{}` has no `assign`, so it goes to the supervisors, else the admins; add a staff rule",
                    slot.node.id
                ));
            }
            let later = task
                .escalate
                .iter()
                .enumerate()
                .map(|(number, step)| (format!("escalate[{number}].assign"), &step.assign));
            for (path, rule) in [("assign".to_owned(), &task.assign)]
                .into_iter()
                .chain(later)
            {
                let Some(rule) = rule else {
                    continue;
                };
                let at = At::node(node).field(&path);
                rule.parts()
                    .into_iter()
                    .for_each(|part| self.rule_part(part, at));
                if *resolved
                    .entry(format!("{rule:?}"))
                    .or_insert_with(|| self.selects_nobody(rule))
                {
                    self.warn_of_nobody(&slot.node.id, at);
                }
            }
        }
    }

    fn selects_nobody(&self, rule: &Rule) -> bool {
        let org = self.links.org.as_ref();
        !rule.needs_instance() && org.is_some_and(|org| org.resolve(rule).next().is_none())
    }

    fn warn_of_nobody(&self, owner: &str, at: At) {
        self.warn("nobody_assigned", at, format!(
            "the staff rule of `{owner}` selects nobody at present; mend the rule, or add agents with `org.put`"
        ));
    }

    fn rule_part(&self, part: &Rule, at: At) {
        match part {
            Rule::AgentIn(name) => {
                self.declared(name, at);
                let holds_text = |kind: &Type| matches!(kind, Type::String | Type::Json | Type::User(_));
                if let Some(kind) = self.type_of(name).filter(|kind| !holds_text(kind)) {
                    self.error("type_mismatch", at.data(name), format!(
                        "`agent_in` expects an agent's id, but `{}` is of type {kind}; name a string element",
                        excerpt(name)
                    ));
                }
            }
            Rule::PerformerOf(id) => {
                if let Some(node) = self.node_named(id, at).map(|node| &self.plan[node].node)
                    && !matches!(node.kind, Kind::Task(_) | Kind::Job(_))
                {
                    self.error("bad_rule", at, format!(
                        "nobody performs the {} `{id}`; let `performer_of` name a task", node.type_name()
                    ));
                }
            }
            Rule::Initiator(false) => self.error("bad_rule", at,
                "`initiator` can only be true; to keep the initiator out, write {not: {initiator: true}}".to_owned()),
            Rule::Where(filter) => {
                let words = self.links.org.as_ref().map(|org| &org.vocabulary);
                if let Err(refusal) = filter.check_paths(&Agent::FIELDS, words) {
                    self.error("bad_rule", at, format!("a `where` rule is a filter on the agent: {}", refusal.message));
                }
            }
            _ => {}
        }
    }
}
