//! An instance as callers see it.

use super::data::At;
use super::{Instance, Outcome, Run};
use crate::model::{Plan, Title, Values};
use crate::protocol::{InstanceInfo, InstanceSummary, NodeInfo, Omitted, Settlement};

impl Instance {
    pub fn summary(&self, plan: &Plan, locale: Option<&str>) -> InstanceSummary {
        InstanceSummary {
            instance: self.id,
            template: self.source.to_string(),
            key: self.key.clone(),
            title: self
                .title
                .as_ref()
                .map_or(&*plan.template.name, |title| title.text(locale))
                .to_owned(),
            status: self.status,
            settlement: self.settlement,
            mode: self.mode,
            modified: self.source.is_modified(),
            parent: self.parent.as_ref().map(|parent| parent.instance),
            initiator: self.initiator.to_string(),
            started_at: self.started_at,
            ended_at: self.ended_at,
            incidents: self.incidents(),
        }
    }
}

impl Run<'_> {
    pub(super) fn public_elements(&self) -> impl Iterator<Item = &str> {
        self.plan
            .template
            .data
            .iter()
            .filter(|(_, element)| element.public)
            .map(|(name, _)| name.as_str())
    }

    pub(super) fn outputs(&self) -> Outcome<Values> {
        let outputs = self
            .plan
            .template
            .data
            .iter()
            .filter(|(_, element)| element.output);
        self.read_all(outputs.map(|(name, _)| name.as_str()), At::Latest)
    }

    pub fn info(&self, locale: Option<&str>) -> Outcome<InstanceInfo> {
        let instance = &self.instance;
        let (data, outputs) = match instance.settlement {
            Some(Settlement::RolledBack) => Default::default(),
            _ => (
                self.read_all(self.public_elements(), At::Latest)?,
                self.outputs()?,
            ),
        };
        let nodes = instance.nodes.iter().enumerate().map(|(node, run)| {
            let info = NodeInfo {
                state: run.state,
                iteration: run.iteration,
                agent: run.agent.as_ref().map(ToString::to_string),
                error: run.error.as_deref().cloned(),
            };
            (self.id(node).to_owned(), info)
        });
        Ok(InstanceInfo {
            summary: instance.summary(&self.plan, locale),
            titles: instance.title.as_ref().and_then(Title::locales),
            seq: instance.seq,
            error: instance.rollback_error.clone().or(instance.error.clone()),
            data,
            outputs,
            nodes: nodes.collect(),
            omitted: Omitted::new(),
        })
    }
}
