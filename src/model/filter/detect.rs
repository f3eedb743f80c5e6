//! `detect`: filters by named keys, whose meaning the operator defines.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Number, Value};

use super::{Filter, Op, Path, Vocabulary};
use crate::model::{Problem, Refusal, is_default, limits};

/// The definitions of keys, by name.
pub type DetectKeys = BTreeMap<String, DetectKey>;

/// What a key of a `detect` filter looks at, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DetectKey {
    /// A dotted path. By default, the key itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub check: DetectCheck,
    /// For `threshlist`, which needs it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold: Option<Number>,
    /// For `threshlist`: scores below the threshold pass, and the others do not.
    #[serde(skip_serializing_if = "is_default")]
    pub keep_lower: bool,
}

/// How what is at a key's location must relate to the value in the filter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DetectCheck {
    /// It equals the value.
    #[default]
    Equal,
    /// It is the value, or below it among the units or types.
    Class,
    /// It is at least the value.
    Geq,
    /// It is a collection that holds the value.
    Contains,
    /// It holds scores by name, and the one that the value names reaches the threshold.
    Threshlist,
}

impl DetectKey {
    /// Refuses definitions that are too many or cannot work, listing each.
    pub(crate) fn check_all(keys: &DetectKeys) -> Result<(), Refusal> {
        Refusal::at_most("keys of `detect`", limits::DETECT_KEYS, keys.len())?;
        let problem = |(name, key): (&String, &Self)| Some(Problem::new(name, key.fault(name)?));
        Refusal::unless_none(keys.iter().filter_map(problem).collect())
    }

    fn fault(&self, name: &str) -> Option<&'static str> {
        let location = self.location.as_deref().unwrap_or(name);
        let is_threshlist = self.check == DetectCheck::Threshlist;
        if name.is_empty() || name.len().max(location.len()) > limits::KEY_BYTES {
            Some("expected a name and a location of 1 to 1,000 bytes")
        } else if location.starts_with('/') || location.split('.').any(str::is_empty) {
            Some("expected a dotted path such as `data.amount` in `location`")
        } else if is_threshlist && self.threshold.is_none() {
            Some("the check `threshlist` needs a `threshold`")
        } else if !is_threshlist && (self.threshold.is_some() || self.keep_lower) {
            Some("only the check `threshlist` has `threshold` and `keep_lower`; remove them")
        } else {
            None
        }
    }
}

impl Vocabulary {
    pub(super) fn location(&self, name: &str) -> Path {
        let defined = self.keys.get(name).and_then(|key| key.location.as_deref());
        let parts = defined.unwrap_or(name).split('.');
        parts.map(str::to_owned).collect()
    }

    /// What one key and its value stand for.
    pub(super) fn detect(&self, name: &str, value: &Value) -> Filter {
        let compare = |path, op, value| Filter::Compare { path, op, value };
        let (path, never) = (self.location(name), Filter::Or(Vec::new()));
        let Some(key) = self.keys.get(name) else {
            return compare(path, Op::Eq, value.clone());
        };
        match (key.check, value, &key.threshold) {
            (DetectCheck::Equal, ..) => compare(path, Op::Eq, value.clone()),
            (DetectCheck::Class, Value::String(_), _) => compare(path, Op::IsA, value.clone()),
            (DetectCheck::Geq, Value::String(_) | Value::Number(_), _) => {
                compare(path, Op::Ge, value.clone())
            }
            (DetectCheck::Contains, ..) => Filter::Contains {
                path,
                some: compare(Path::new(), Op::Eq, value.clone()).into(),
            },
            (DetectCheck::Threshlist, Value::String(score), Some(threshold)) => {
                let op = if key.keep_lower { Op::Lt } else { Op::Ge };
                // The scores are one object, or a list of objects.
                let ways = [vec![score.clone()], vec!["*".to_owned(), score.clone()]];
                let test =
                    |way| compare([path.clone(), way].concat(), op, threshold.clone().into());
                Filter::Or(ways.map(test).into())
            }
            _ => never,
        }
    }
}

impl Filter {
    /// The same test with no `detect` in it.
    pub(crate) fn expanded(&self, words: &Vocabulary) -> Self {
        let mut plain = self.clone();
        plain.expand(words);
        plain
    }

    fn expand(&mut self, words: &Vocabulary) {
        match self {
            Self::Detect(keys) => {
                let tests = keys.iter().map(|(name, value)| words.detect(name, value));
                *self = Self::And(tests.collect());
            }
            Self::Compare { .. } => {}
            Self::And(all) | Self::Or(all) => all.iter_mut().for_each(|one| one.expand(words)),
            Self::Not(inner)
            | Self::Contains { some: inner, .. }
            | Self::ContainsAll { every: inner, .. }
            | Self::Position { first: inner, .. } => inner.expand(words),
            Self::PositionOf { first, other, .. } => {
                first.expand(words);
                other.expand(words);
            }
        }
    }
}
