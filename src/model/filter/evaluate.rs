//! Whether a filter fits an object.

use std::cmp::Ordering;

use serde_json::Value;

use super::{Filter, Op, Vocabulary};
use crate::model::Time;

/// Whether `test` holds for some value at `path`. Null counts as missing.
fn any_at(value: &Value, path: &[String], test: &dyn Fn(&Value) -> bool) -> bool {
    let Some((part, rest)) = path.split_first() else {
        return !value.is_null() && test(value);
    };
    let next = match value {
        _ if part == "*" => {
            return elements(value)
                .is_some_and(|all| all.iter().any(|element| any_at(element, rest, test)));
        }
        Value::Object(fields) => fields.get(part),
        Value::Array(items) => part.parse().ok().and_then(|index: usize| items.get(index)),
        _ => None,
    };
    next.is_some_and(|next| any_at(next, rest, test))
}

fn elements(collection: &Value) -> Option<Vec<&Value>> {
    match collection {
        Value::Array(items) => Some(items.iter().collect()),
        Value::Object(fields) => Some(fields.values().collect()),
        _ => None,
    }
}

/// Numbers compare by value, dates by time, and other strings by code point.
fn order(found: &Value, wanted: &Value) -> Option<Ordering> {
    match (found, wanted) {
        (Value::Number(a), Value::Number(b)) => match (a.as_i128(), b.as_i128()) {
            (Some(a), Some(b)) => Some(a.cmp(&b)),
            _ => a.as_f64()?.partial_cmp(&b.as_f64()?),
        },
        (Value::String(a), Value::String(b)) => {
            let dates = b
                .starts_with(|c: char| c.is_ascii_digit())
                .then(|| Some((b.parse::<Time>().ok()?, a.parse::<Time>().ok()?)));
            Some(dates.flatten().map_or_else(|| a.cmp(b), |(b, a)| a.cmp(&b)))
        }
        _ => None,
    }
}

/// None if they are of different types.
fn equal(found: &Value, wanted: &Value) -> Option<bool> {
    let same_type = std::mem::discriminant(found) == std::mem::discriminant(wanted);
    same_type.then(|| order(found, wanted).map_or_else(|| same(found, wanted), Ordering::is_eq))
}

/// Inside a collection too, 1 is 1.0. Its strings are only text.
fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Number(_), Value::Number(_)) => order(a, b).is_some_and(Ordering::is_eq),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            let has = |(name, a)| b.get::<String>(name).is_some_and(|b| same(a, b));
            a.len() == b.len() && a.iter().all(has)
        }
        _ => a == b,
    }
}

/// SQL's `LIKE`: `%` is any text, `_` any character, and `\` makes the next one plain.
fn like(text: &str, pattern: &str) -> bool {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    let mut fallback = None;
    loop {
        let fits = match pattern.next() {
            Some('%') => {
                fallback = Some((text.clone(), pattern.clone()));
                continue;
            }
            Some('_') => text.next().is_some(),
            Some('\\') => text.next() == pattern.next().or(Some('\\')),
            Some(plain) => text.next() == Some(plain),
            None if text.next().is_none() => return true,
            None => false,
        };
        if !fits {
            let Some((skipped, rest)) = &mut fallback else {
                return false;
            };
            if skipped.next().is_none() {
                return false;
            }
            (text, pattern) = (skipped.clone(), rest.clone());
        }
    }
}

impl Op {
    fn holds(self, found: &Value, wanted: &Value, words: &Vocabulary) -> bool {
        let texts = found.as_str().zip(wanted.as_str());
        match self {
            Self::Eq => equal(found, wanted) == Some(true),
            Self::Ne => equal(found, wanted) == Some(false),
            Self::Lt => order(found, wanted).is_some_and(Ordering::is_lt),
            Self::Le => order(found, wanted).is_some_and(Ordering::is_le),
            Self::Gt => order(found, wanted).is_some_and(Ordering::is_gt),
            Self::Ge => order(found, wanted).is_some_and(Ordering::is_ge),
            Self::In => wanted
                .as_array()
                .is_some_and(|all| all.iter().any(|one| equal(found, one) == Some(true))),
            Self::Like => texts.is_some_and(|(text, pattern)| like(text, pattern)),
            Self::Ilike => texts
                .is_some_and(|(text, pattern)| like(&text.to_lowercase(), &pattern.to_lowercase())),
            Self::Exists => *wanted == true,
            Self::IsA => texts.is_some_and(|(name, ancestor)| words.is_a(name, ancestor)),
        }
    }
}

impl Filter {
    pub fn matches(&self, object: &Value, words: &Vocabulary) -> bool {
        let position = |list: &Value, of: &Self| {
            list.as_array()?
                .iter()
                .position(|item| of.matches(item, words))
                .map(Value::from)
        };
        match self {
            Self::Compare {
                path,
                op: Op::Exists,
                value,
            } => *value == any_at(object, path, &|_| true),
            Self::Compare { path, op, value } => {
                any_at(object, path, &|found| op.holds(found, value, words))
            }
            Self::And(filters) => filters.iter().all(|filter| filter.matches(object, words)),
            Self::Or(filters) => filters.iter().any(|filter| filter.matches(object, words)),
            Self::Not(filter) => !filter.matches(object, words),
            Self::Detect(keys) => keys
                .iter()
                .all(|(name, value)| words.detect(name, value).matches(object, words)),
            Self::Contains { path, some } => any_at(object, path, &|found| {
                elements(found).is_some_and(|all| all.iter().any(|one| some.matches(one, words)))
            }),
            Self::ContainsAll { path, every } => any_at(object, path, &|found| {
                elements(found).is_some_and(|all| all.iter().all(|one| every.matches(one, words)))
            }),
            Self::Position {
                path,
                first,
                op,
                value,
            } => any_at(object, path, &|list| {
                position(list, first).is_some_and(|at| op.holds(&at, value, words))
            }),
            Self::PositionOf {
                path,
                first,
                op,
                other,
            } => any_at(object, path, &|list| {
                position(list, first)
                    .zip(position(list, other))
                    .is_some_and(|(at, other)| op.holds(&at, &other, words))
            }),
        }
    }
}
