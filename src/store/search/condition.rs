//! A filter as an SQL condition on an instance's document. Every part of the filter is a bound
//! parameter; the text of the condition follows from its shape alone.
//!
//! The document leaves out what Postgres cannot hold or would compare differently. So a filter has
//! two conditions, [`Side::Surely`] and [`Side::Possibly`], and the evaluator decides between them.

use serde_json::Value;

use super::listing::{LEFT_OUT, canonical, is_storable};
use crate::model::Time;
use crate::model::filter::{Filter, Op, Vocabulary};

/// A longer path is left to the evaluator, which keeps the statement's nesting in bounds.
const PATH_PARTS: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    /// Holds only where the filter fits.
    Surely,
    /// Holds wherever the filter fits.
    Possibly,
}

#[derive(Debug)]
pub enum Parameter {
    Text(String),
    Texts(Vec<String>),
}

pub struct Translator<'a> {
    words: &'a Vocabulary,
    /// How many parameters the statement has before these.
    offset: usize,
    pub parameters: Vec<Parameter>,
    aliases: usize,
    doubts: usize,
}

/// The test of one `jsonb` expression. It is never null.
type Test<'t, 'a> = &'t dyn Fn(&mut Translator<'a>, &str) -> String;

fn operator(op: Op) -> Option<&'static str> {
    match op {
        Op::Eq => Some("="),
        Op::Ne => Some("<>"),
        Op::Lt => Some("<"),
        Op::Le => Some("<="),
        Op::Gt => Some(">"),
        Op::Ge => Some(">="),
        _ => None,
    }
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "nothing",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// Postgres refuses a pattern that ends in the escape character, which the evaluator takes as itself.
fn closed(pattern: &str) -> String {
    let escapes = pattern.chars().rev().take_while(|c| *c == '\\').count();
    format!("{pattern}{}", "\\".repeat(escapes % 2))
}

impl<'a> Translator<'a> {
    pub fn new(words: &'a Vocabulary, offset: usize) -> Self {
        Self {
            words,
            offset,
            parameters: Vec::new(),
            aliases: 0,
            doubts: 0,
        }
    }

    /// The condition on the column `facts`.
    pub fn condition(&mut self, filter: &Filter, side: Side) -> String {
        self.filter(&filter.expanded(self.words), None, side)
    }

    fn bind(&mut self, parameter: Parameter) -> String {
        self.parameters.push(parameter);
        format!("${}", self.offset + self.parameters.len())
    }

    fn text(&mut self, text: impl ToString) -> String {
        self.bind(Parameter::Text(text.to_string()))
    }

    fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("e{}", self.aliases)
    }

    /// The answer where SQL cannot know.
    fn doubt(&mut self, side: Side) -> String {
        self.doubts += 1;
        (side == Side::Possibly).to_string()
    }

    fn opposite(side: Side) -> Side {
        match side {
            Side::Surely => Side::Possibly,
            Side::Possibly => Side::Surely,
        }
    }

    /// `on` is an element of a collection, or none for the document.
    fn filter(&mut self, filter: &Filter, on: Option<&str>, side: Side) -> String {
        let mut joined = |all: &[Filter], word: &str, empty: &str| {
            let parts = all.iter().map(|one| self.filter(one, on, side));
            let parts: Vec<_> = parts.chain([empty.to_owned()]).collect();
            format!("({})", parts.join(word))
        };
        let path = match filter {
            Filter::And(all) => return joined(all, " AND ", "true"),
            Filter::Or(all) => return joined(all, " OR ", "false"),
            Filter::Not(inner) => {
                return format!("(NOT {})", self.filter(inner, on, Self::opposite(side)));
            }
            Filter::Detect(_) => return self.doubt(side),
            Filter::Compare { path, .. }
            | Filter::Contains { path, .. }
            | Filter::ContainsAll { path, .. }
            | Filter::Position { path, .. }
            | Filter::PositionOf { path, .. } => path,
        };
        if path.len() > PATH_PARTS || path.iter().any(|part| part.contains('\0')) {
            return self.doubt(side);
        }
        let left_out = match (on, &path[..]) {
            (Some(element), _) => return self.term(filter, element, path, side),
            (None, [field, ..]) if field == "nodes" => return self.doubt(side),
            (None, []) => return self.doubt(side),
            (None, [field]) => vec![field.clone(), format!("{field}.*")],
            (None, [field, name, ..]) => vec![field.clone(), format!("{field}.{name}")],
        };
        format!(
            "CASE WHEN facts -> '{LEFT_OUT}' ?| {} THEN {} ELSE {} END",
            self.bind(Parameter::Texts(left_out)),
            self.doubt(side),
            self.term(filter, "facts", path, side)
        )
    }

    fn term(&mut self, filter: &Filter, on: &str, path: &[String], side: Side) -> String {
        let collection = |found: &str| format!("{} IN ('array', 'object')", kind(found));
        match filter {
            Filter::Compare {
                op: Op::Exists,
                value,
                ..
            } => {
                let test = |_: &mut Self, found: &str| format!("{} <> 'null'", kind(found));
                let wanted = *value == true;
                format!("(({}) = {wanted})", self.any_at(on, path, &test))
            }
            Filter::Compare { op, value, .. } => {
                self.any_at(on, path, &|to, found| to.compare(found, *op, value, side))
            }
            Filter::Contains { some, .. } => self.any_at(on, path, &|to, found| {
                to.some_element(found, &|to, one| to.filter(some, Some(one), side))
            }),
            Filter::ContainsAll { every, .. } => self.any_at(on, path, &|to, found| {
                let fails =
                    |to: &mut Self, one: &str| format!("NOT {}", to.filter(every, Some(one), side));
                let exception = to.some_element(found, &fails);
                format!("({} AND NOT {exception})", collection(found))
            }),
            Filter::Position {
                first, op, value, ..
            } => self.any_at(on, path, &|to, list| {
                let (Some(position), at) = (to.position(list, first), to.alias()) else {
                    return to.doubt(side);
                };
                let test = to.compare(&format!("{at}.v"), *op, value, side);
                // OFFSET keeps the planner from repeating the search for each use of its result.
                format!(
                    "EXISTS (SELECT FROM (SELECT to_jsonb({position}) AS v OFFSET 0) {at} WHERE {at}.v IS NOT NULL AND {test})"
                )
            }),
            Filter::PositionOf {
                first, op, other, ..
            } => self.any_at(on, path, &|to, list| {
                let positions = (to.position(list, first)).zip(to.position(list, other));
                match (operator(*op), positions) {
                    (None, _) => "false".to_owned(),
                    (Some(op), Some((first, other))) => format!("(({first} {op} {other}) IS TRUE)"),
                    (Some(_), None) => to.doubt(side),
                }
            }),
            _ => self.doubt(side),
        }
    }

    fn any_at(&mut self, value: &str, path: &[String], test: Test<'_, 'a>) -> String {
        let Some((part, rest)) = path.split_first() else {
            return test(self, value);
        };
        let next = if part == "*" {
            return self.some_element(value, &|to, one| to.any_at(one, rest, test));
        } else if part.parse::<usize>().is_ok() {
            format!("({value} #> ARRAY[{}])", self.text(part))
        } else {
            format!("({value} -> {})", self.text(part))
        };
        self.any_at(&next, rest, test)
    }

    /// Over the items of a list or the values of an object.
    fn some_element(&mut self, collection: &str, test: Test<'_, 'a>) -> String {
        let one = self.alias();
        format!(
            "EXISTS (SELECT FROM jsonb_path_query({collection}, 'strict $.**{{1}}') {one} (v) WHERE {})",
            test(self, &format!("{one}.v"))
        )
    }

    /// None if SQL cannot be sure of every element, since one doubt could move the position.
    fn position(&mut self, list: &str, of: &Filter) -> Option<String> {
        let (one, doubts) = (self.alias(), self.doubts);
        let test = self.filter(of, Some(&format!("{one}.v")), Side::Surely);
        (self.doubts == doubts).then(|| {
            format!(
                "(SELECT min({one}.n) - 1 FROM jsonb_array_elements(CASE jsonb_typeof({list}) WHEN 'array' THEN {list} END) WITH ORDINALITY {one} (v, n) WHERE {test})"
            )
        })
    }

    fn compare(&mut self, found: &str, op: Op, wanted: &Value, side: Side) -> String {
        if !is_storable(wanted) {
            return self.doubt(side);
        }
        let text = format!("(({found} #>> '{{}}') COLLATE \"C\")");
        let test = match (op, operator(op), wanted) {
            (Op::Exists, ..) => return (*wanted == true).to_string(),
            (Op::In, _, Value::Array(all)) => {
                let all = all.iter().filter(|one| !one.is_null());
                let all = all.map(|one| canonical(one).to_string()).collect();
                let all = self.bind(Parameter::Texts(all));
                return format!("(({found} = ANY ({all}::jsonb[])) IS TRUE)");
            }
            (Op::Eq | Op::Ne, Some(op), _) | (_, Some(op), Value::Number(_)) => {
                format!("{found} {op} {}::jsonb", self.text(canonical(wanted)))
            }
            (_, Some(op), Value::String(wanted)) => {
                let as_text = format!("{text} {op} {}", self.text(wanted));
                match wanted.parse::<Time>() {
                    // Without their `Z`, the document's dates sort as text.
                    Ok(date) => format!(
                        "CASE WHEN {text} ~ '^[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}' THEN rtrim({text}, 'Z') {op} {} ELSE {as_text} END",
                        self.text(date.to_string().trim_end_matches('Z'))
                    ),
                    Err(_) => as_text,
                }
            }
            (Op::Like, _, Value::String(pattern)) => {
                format!("{text} LIKE {}", self.text(closed(pattern)))
            }
            // Beyond ASCII, what is lower case depends on the database's locale.
            (Op::Ilike, _, Value::String(pattern)) => format!(
                "CASE WHEN octet_length({text}) = length({text}) THEN lower({text}) LIKE {} ELSE {} END",
                self.text(closed(&pattern.to_lowercase())),
                self.doubt(side)
            ),
            (Op::IsA, _, Value::String(ancestor)) => {
                let words = self.words;
                let names = (words.unit_parents.keys().chain(words.type_parents.keys()))
                    .filter(|name| !name.contains('\0') && words.is_a(name, ancestor));
                let names = names.chain([ancestor]).cloned().collect();
                format!("{text} = ANY ({})", self.bind(Parameter::Texts(names)))
            }
            _ => return "false".to_owned(),
        };
        format!("({} = '{}' AND {test})", kind(found), type_of(wanted))
    }
}

/// A value's type, with `null` for a missing one.
fn kind(value: &str) -> String {
    format!("coalesce(jsonb_typeof({value}), 'null')")
}
