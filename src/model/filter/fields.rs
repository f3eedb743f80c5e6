//! A filter as it is written.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::{Filter, Op, Path};
use crate::model::parse::PAST_LIMIT;
use crate::model::{Values, excerpt, limits};

/// A comparison, a combination of filters, or a test on a collection.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Fields {
    /// Dotted; `*` stands for any element.
    #[serde(skip_serializing_if = "Option::is_none")]
    path: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    op: Option<Op>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    and: Option<Vec<Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    or: Option<Vec<Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    not: Option<Box<Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    contains: Option<Box<Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    contains_all: Option<Box<Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position: Option<Box<Filter>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    position_of: Option<Box<Filter>>,
    /// Values by key. `filter.define` says what a key checks.
    #[serde(skip_serializing_if = "Option::is_none")]
    detect: Option<Values>,
}

impl From<Filter> for Fields {
    fn from(filter: Filter) -> Self {
        let at = |path: Path| Self {
            path: (!path.is_empty()).then(|| path.join(".")),
            ..Self::default()
        };
        match filter {
            Filter::Compare { path, op, value } => Self {
                op: Some(op),
                value: Some(value),
                ..at(path)
            },
            Filter::And(filters) => Self {
                and: Some(filters),
                ..Self::default()
            },
            Filter::Or(filters) => Self {
                or: Some(filters),
                ..Self::default()
            },
            Filter::Not(filter) => Self {
                not: Some(filter),
                ..Self::default()
            },
            Filter::Detect(keys) => Self {
                detect: Some(keys),
                ..Self::default()
            },
            Filter::Contains { path, some } => Self {
                contains: Some(some),
                ..at(path)
            },
            Filter::ContainsAll { path, every } => Self {
                contains_all: Some(every),
                ..at(path)
            },
            Filter::Position {
                path,
                first,
                op,
                value,
            } => Self {
                position: Some(first),
                op: Some(op),
                value: Some(value),
                ..at(path)
            },
            Filter::PositionOf {
                path,
                first,
                op,
                other,
            } => Self {
                position: Some(first),
                op: Some(op),
                position_of: Some(other),
                ..at(path)
            },
        }
    }
}

fn operand(op: Op, value: Option<Value>) -> Result<Value, String> {
    let expected = match (op, &value) {
        (Op::Exists, None) => return Ok(true.into()),
        (Op::Exists, Some(value)) if !value.is_boolean() => "true or false",
        (_, None) => "given, and not null (use `exists` to ask for a missing value)",
        (Op::In, Some(value)) if !value.is_array() => "a list",
        (Op::Like | Op::Ilike | Op::IsA, Some(value)) if !value.is_string() => "a string",
        (Op::Lt | Op::Le | Op::Gt | Op::Ge, Some(value))
            if !value.is_string() && !value.is_number() =>
        {
            "a number or a string"
        }
        _ => return Ok(value.unwrap_or_default()),
    };
    Err(format!("for this `op`, `value` must be {expected}"))
}

impl Fields {
    fn take_path(&mut self) -> Path {
        self.path
            .take()
            .filter(|path| !path.is_empty())
            .map_or_else(Vec::new, |path| {
                path.split('.').map(str::to_owned).collect()
            })
    }

    fn into_filter(mut self) -> Result<Filter, String> {
        const FORMS: &str = "expected one of {path, op, value}, {and}, {or}, {not}, {detect}, {path, contains}, {path, contains_all}, {path, position, op, value} and {path, position, op, position_of}";
        let filter = if let Some(filters) = self.and.take() {
            Filter::And(filters)
        } else if let Some(filters) = self.or.take() {
            Filter::Or(filters)
        } else if let Some(filter) = self.not.take() {
            Filter::Not(filter)
        } else if let Some(keys) = self.detect.take() {
            if let Some((name, _)) = keys.iter().find(|(_, value)| value.is_null()) {
                return Err(format!(
                    "expected a value for the key `{}`, but found null; use `exists` to ask for a missing value",
                    excerpt(name)
                ));
            }
            Filter::Detect(keys)
        } else if let Some(some) = self.contains.take() {
            Filter::Contains {
                path: self.take_path(),
                some,
            }
        } else if let Some(every) = self.contains_all.take() {
            Filter::ContainsAll {
                path: self.take_path(),
                every,
            }
        } else {
            let (path, op) = (self.take_path(), self.op.take().ok_or(FORMS)?);
            match self.position.take() {
                None => Filter::Compare {
                    path,
                    op,
                    value: operand(op, self.value.take())?,
                },
                Some(first) => match self.position_of.take() {
                    Some(other) => Filter::PositionOf {
                        path,
                        first,
                        op,
                        other,
                    },
                    None => Filter::Position {
                        path,
                        first,
                        op,
                        value: operand(op, self.value.take())?,
                    },
                },
            }
        };
        if crate::model::json_size(&self) > "{}".len() {
            return Err(format!("{FORMS}, but found a mix of them"));
        }
        let (terms, depth) = filter.size();
        for (what, limit, found) in [
            ("terms", limits::FILTER_TERMS, terms),
            ("levels", limits::FILTER_DEPTH, depth),
        ] {
            if found > limit {
                return Err(format!(
                    "{PAST_LIMIT}expected at most {limit} {what} in a filter, but found {found}"
                ));
            }
        }
        Ok(filter)
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Fields::deserialize(from)?
            .into_filter()
            .map_err(serde::de::Error::custom)
    }
}

impl JsonSchema for Filter {
    fn schema_name() -> Cow<'static, str> {
        "Filter".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Fields::json_schema(generator)
    }
}
