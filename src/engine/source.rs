//! How to get an instance's template from a deployed version. A stored format.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::model::{Id, TemplateId, TemplateRef};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Source {
    pub template: TemplateId,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// Into the template embedded in this `call`.
    Embedded(Id),
    /// Through all of one instance's own changes, which are stored under this digest.
    Changed(Uuid),
}

impl Source {
    pub fn of(template: TemplateId, path: &[Id]) -> Self {
        let steps = path.iter().cloned().map(Step::Embedded).collect();
        Self { template, steps }
    }

    pub fn reference(&self) -> TemplateRef {
        let path = self.steps.iter().filter_map(|step| match step {
            Step::Embedded(node) => Some(node.clone()),
            Step::Changed(_) => None,
        });
        TemplateRef {
            path: path.collect(),
            ..self.template.clone().into()
        }
    }

    /// The digest of the instance's own changes. Those of its parent do not count.
    pub fn own_changes(&self) -> Option<Uuid> {
        match self.steps.last()? {
            Step::Changed(digest) => Some(*digest),
            Step::Embedded(_) => None,
        }
    }

    pub fn is_modified(&self) -> bool {
        self.own_changes().is_some()
    }

    /// The same, with other changes of its own or with none.
    pub fn with_changes(&self, digest: Option<Uuid>) -> Self {
        let mut source = self.clone();
        source.steps.pop_if(|last| matches!(last, Step::Changed(_)));
        source.steps.extend(digest.map(Step::Changed));
        source
    }
}

impl Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reference().fmt(f)
    }
}
