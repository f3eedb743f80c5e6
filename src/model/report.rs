//! What the checker says about a template.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The checker's findings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Report {
    pub result: Verdict,
    pub findings: Vec<Finding>,
}

/// The worst of the findings. A template deploys unless this is `failure`.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    Ok,
    Warning,
    Failure,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Finding {
    pub severity: Severity,
    pub code: String,
    /// What is wrong and how to mend it.
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub data: Option<String>,
    /// The place in the template's document, such as `flow[0].branches[1].when`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// The template's name, when several were checked together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub template: Option<String>,
}

impl Report {
    pub(crate) fn new(findings: Vec<Finding>) -> Self {
        let result = match findings.iter().map(|finding| finding.severity).min() {
            Some(Severity::Error) => Verdict::Failure,
            Some(Severity::Warning) => Verdict::Warning,
            None => Verdict::Ok,
        };
        Self { result, findings }
    }

    /// The report itself, or `check_failed` with the report as its details.
    pub(crate) fn passed(self) -> Result<Self, super::Refusal> {
        let mut errors = self
            .findings
            .iter()
            .filter(|finding| finding.severity == Severity::Error);
        let Some(first) = errors.next() else {
            return Ok(self);
        };
        let more = match errors.count() {
            0 => String::new(),
            count => format!(" (and {count} more in `details`)"),
        };
        Err(super::Code::CheckFailed
            .because(format!(
                "the checker found {}: {}{more}",
                first.code, first.message
            ))
            .with(&self))
    }
}
