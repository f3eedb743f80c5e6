//! One filter language for templates, instances, worklists, agents and events.

mod detect;
mod evaluate;
mod fields;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use detect::{DetectKey, DetectKeys};

use super::{Code, Refusal, Values, excerpt, suggestion};

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(into = "fields::Fields")]
pub enum Filter {
    Compare {
        path: Path,
        op: Op,
        value: Value,
    },
    And(Vec<Filter>),
    Or(Vec<Filter>),
    Not(Box<Filter>),
    Contains {
        path: Path,
        some: Box<Filter>,
    },
    ContainsAll {
        path: Path,
        every: Box<Filter>,
    },
    /// Compares the position of the first element that fits with a number.
    Position {
        path: Path,
        first: Box<Filter>,
        op: Op,
        value: Value,
    },
    /// Compares the positions of two first matches.
    PositionOf {
        path: Path,
        first: Box<Filter>,
        op: Op,
        other: Box<Filter>,
    },
    /// Every key passes the check that is defined for it.
    Detect(Values),
}

/// The parts of a dotted path. With none, it is the object itself.
pub type Path = Vec<String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Op {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
    In,
    Like,
    Ilike,
    Exists,
    IsA,
}

/// What a filter needs to know beside the object.
#[derive(Clone, Debug, Default)]
pub struct Vocabulary {
    pub unit_parents: HashMap<String, String>,
    pub type_parents: HashMap<String, String>,
    pub keys: DetectKeys,
}

fn descends(parents: &HashMap<String, String>, name: &str, ancestor: &str) -> bool {
    std::iter::successors(Some(name), |at| parents.get(*at).map(String::as_str))
        .take(parents.len() + 1)
        .any(|at| at == ancestor)
}

impl Vocabulary {
    pub fn is_within_unit(&self, unit: &str, ancestor: &str) -> bool {
        descends(&self.unit_parents, unit, ancestor)
    }

    pub fn is_a(&self, name: &str, ancestor: &str) -> bool {
        self.is_within_unit(name, ancestor) || descends(&self.type_parents, name, ancestor)
    }
}

impl Filter {
    /// Refuses a path whose first part is none of `fields`, naming its place in the filter.
    /// Without `words` the keys of `detect` are not known, and pass.
    pub(crate) fn check_paths<'a>(
        &self,
        fields: &[&str],
        words: impl Into<Option<&'a Vocabulary>>,
    ) -> Result<(), Refusal> {
        self.check_paths_at("filter", fields, words.into())
    }

    fn check_paths_at(
        &self,
        place: &str,
        fields: &[&str],
        words: Option<&Vocabulary>,
    ) -> Result<(), Refusal> {
        let each = |name, filters: &[Self]| {
            filters.iter().enumerate().try_for_each(|(index, filter)| {
                filter.check_paths_at(&format!("{place}.{name}[{index}]"), fields, words)
            })
        };
        let check = |field: &str, path: &Path, what: &str, keys: Option<&DetectKeys>| {
            let first = path.first().map_or("", String::as_str);
            if fields.contains(&first) {
                return Ok(());
            }
            let keys = keys.into_iter().flatten().map(|(name, _)| name.as_str());
            let known = fields
                .iter()
                .copied()
                .chain(keys.filter(|name| *name != first));
            Err(Code::InvalidRequest.because(format!(
                "at `{place}.{field}`: expected {what} that begins with one of {}, but found `{}`{}",
                fields.join(", "),
                excerpt(first),
                suggestion(first, known)
            )))
        };
        match self {
            Self::And(filters) => each("and", filters),
            Self::Or(filters) => each("or", filters),
            Self::Not(filter) => filter.check_paths_at(&format!("{place}.not"), fields, words),
            Self::Compare { path, .. }
            | Self::Contains { path, .. }
            | Self::ContainsAll { path, .. }
            | Self::Position { path, .. }
            | Self::PositionOf { path, .. } => check("path", path, "a path", None),
            Self::Detect(keys) => words.map_or(Ok(()), |words| {
                keys.keys().try_for_each(|name| {
                    let field = format!("detect.{}", excerpt(name));
                    let what = "a key whose location (see `filter.define`) is a path";
                    check(&field, &words.location(name), what, Some(&words.keys))
                })
            }),
        }
    }

    /// The number of its terms, and its depth.
    fn size(&self) -> (usize, usize) {
        let inner: Vec<&Self> = match self {
            Self::Compare { .. } => Vec::new(),
            Self::Detect(keys) => return (keys.len().max(1), 1),
            Self::And(filters) | Self::Or(filters) => filters.iter().collect(),
            Self::Not(f)
            | Self::Contains { some: f, .. }
            | Self::ContainsAll { every: f, .. }
            | Self::Position { first: f, .. } => vec![f],
            Self::PositionOf { first, other, .. } => vec![first, other],
        };
        let (terms, depth) = inner
            .into_iter()
            .map(Self::size)
            .fold((0, 0), |(terms, depth), size| {
                (terms + size.0, depth.max(size.1))
            });
        (terms.max(1), depth + 1)
    }
}
