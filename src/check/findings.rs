//! Collects findings, each with its place in the document.

use std::cell::RefCell;

use super::Checker;
use crate::model::{Finding, Ix, Kind, Report, Severity, excerpt, json_size, suggestion};

/// A report must fit one message, so it is cut at this many findings or bytes.
const MOST: usize = 1_000;
const MOST_BYTES: usize = 600 * 1024;
/// Looking for the nearest name is slow among thousands, so only the first findings do it.
const HINTED: usize = 20;

/// Kept apart, so that warnings never crowd out an error.
#[derive(Default)]
pub struct Findings {
    errors: RefCell<Vec<Finding>>,
    warnings: RefCell<Vec<Finding>>,
}

impl Findings {
    /// Whether looking for more errors is of no use.
    pub fn is_full(&self) -> bool {
        self.errors.borrow().len() > MOST
    }

    pub fn into_report(self) -> Report {
        let mut all = self.errors.into_inner();
        all.append(&mut self.warnings.into_inner());
        let mut bytes = 0;
        let fits = |finding: &&Finding| {
            bytes += json_size(finding);
            bytes <= MOST_BYTES
        };
        let kept = all.iter().take(MOST).take_while(fits).count();
        if let Some(severity) = all.get(kept).map(|finding| finding.severity) {
            all.truncate(kept);
            all.push(Finding {
                severity,
                code: "too_many_findings".to_owned(),
                message: format!(
                    "only the first {kept} findings are listed; mend them and check again"
                ),
                node: None,
                data: None,
                path: None,
                template: None,
            });
        }
        Report::new(all)
    }
}

/// What a finding is about.
#[derive(Clone, Copy, Default)]
pub struct At<'a> {
    node: Option<Ix>,
    /// The path below the node, or below the template if there is no node.
    field: &'a str,
    data: Option<&'a str>,
}

impl<'a> At<'a> {
    pub fn node(node: Ix) -> Self {
        Self {
            node: Some(node),
            ..Self::default()
        }
    }

    pub fn top(field: &'a str) -> Self {
        Self::default().field(field)
    }

    pub fn field(self, field: &'a str) -> Self {
        Self { field, ..self }
    }

    pub fn data(self, name: &'a str) -> Self {
        Self {
            data: Some(name),
            ..self
        }
    }
}

impl Checker<'_> {
    pub fn error(&self, code: &str, at: At, message: String) {
        self.add(Severity::Error, code, at, message);
    }

    pub fn warn(&self, code: &str, at: At, message: String) {
        self.add(Severity::Warning, code, at, message);
    }

    fn add(&self, severity: Severity, code: &str, at: At, message: String) {
        let mut list = match severity {
            Severity::Error => self.findings.errors.borrow_mut(),
            Severity::Warning => self.findings.warnings.borrow_mut(),
        };
        if list.len() > MOST {
            return;
        }
        let mut path = self.prefix.clone();
        if let Some(node) = at.node {
            path += &self.path(node);
            if !at.field.is_empty() {
                path.push('.');
            }
        }
        list.push(Finding {
            severity,
            code: code.to_owned(),
            message,
            node: at.node.map(|node| self.id(node).to_owned()),
            data: at.data.map(excerpt),
            path: Some(path + at.field),
            template: None,
        });
    }

    /// "; did you mean `x`?", or nothing.
    pub fn hint<'k>(&self, word: &str, known: impl IntoIterator<Item = &'k str>) -> String {
        if self.findings.errors.borrow().len() < HINTED {
            suggestion(word, known.into_iter().filter(|name| name.len() <= 200))
        } else {
            String::new()
        }
    }

    pub fn id(&self, node: Ix) -> &str {
        &self.plan[node].node.id
    }

    /// Such as `flow[0].branches[1].flow[2]`.
    pub fn path(&self, node: Ix) -> String {
        let position = |flow: &[Ix]| flow.partition_point(|&earlier| earlier < node);
        let Some((block, flow)) = self.plan[node].parent else {
            return format!("flow[{}]", position(&self.plan.top));
        };
        let holder = match self.holder(block, flow) {
            Some(holder) => holder + ".",
            None => String::new(),
        };
        let position = position(&self.plan[block].flows[flow]);
        format!("{}.{holder}flow[{position}]", self.path(block))
    }

    /// The path of a branch or catch below its block. A body has none.
    pub fn holder(&self, block: Ix, flow: usize) -> Option<String> {
        match self.plan[block].node.kind {
            Kind::Loop { .. } => None,
            Kind::Scope { .. } => Some(format!("catch[{}]", flow.checked_sub(1)?)),
            _ => Some(format!("branches[{flow}]")),
        }
    }
}
