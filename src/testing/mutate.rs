//! Random damage to JSON and to text. The contract tests include this file too.

use fastrand::Rng;
use serde_json::{Value, json};

pub const EXPRESSIONS: [&str; 16] = [
    "n * 2 + 1 > 3 ? -n / 1 : n % 7",
    "s + 'x' == \"y\" || !b && n >= 1.5e3",
    "ns.map(x, x * x).filter(y, y > 0).size()",
    "ns.all(x, ns.exists(y, x < y)) || ns.exists_one(x, x == 1)",
    "has(j.a) && j.a[0].b in [1, 2u, 3.0, null]",
    "{'k': n, 1: [s]}['k']",
    "s.startsWith('a') && s.endsWith('z') || s.contains(s) || s.matches('^(a|b)*[0-9]{2}$')",
    "timestamp('2026-01-31T12:00:00Z') + duration('90m') > d",
    "d.getFullYear() + d.getDayOfWeek('+01:00') + (d - d).getHours()",
    "int('12') + int(1.9) + int(uint(n)) + size(b'\\xff\\000')",
    "string(n) + string(1.0) + string(d) + string(bytes(s))",
    "double(n) / 0.0 < 9223372036854775807",
    "r'\\d' + '''a\nb''' + '\\u00e9\\U0001F600'",
    "type(n) == int && dyn(j) != null",
    "ns[n] + j.?a.orValue(0)",
    "-9223372036854775808 - n // a comment",
];

const WORDS: [&str; 44] = [
    "",
    " ",
    "\0",
    "\n",
    "\u{202E}",
    "é",
    "😀",
    "\u{FEFF}",
    "'",
    "\"",
    "\\",
    "%",
    "_",
    "*",
    ">",
    ".",
    "/",
    "@",
    "{",
    "}",
    "(",
    ")",
    "[",
    "]",
    ",",
    ": ",
    "- ",
    "&a ",
    "*a",
    "!!",
    "{n}",
    "-1",
    "0",
    "1e999",
    "9223372036854775807",
    "18446744073709551616",
    "PT0S",
    "-P1D",
    "P9999Y",
    "P19998Y",
    "9999-12-31T23:59:59Z",
    "-009999-01-02T01:59:59Z",
    "p@0",
    "ffffffff-ffff-ffff-ffff-ffffffffffff",
];

pub fn pick<'a, T>(rng: &mut Rng, all: &'a [T]) -> &'a T {
    &all[rng.usize(..all.len())]
}

/// A value at the edge of what some field takes.
pub fn odd(rng: &mut Rng) -> Value {
    let numbers = json!([
        0,
        1,
        -1,
        2,
        1_000,
        i32::MAX,
        u32::MAX,
        i64::MAX,
        i64::MIN,
        u64::MAX,
        0.5,
        -0.0,
        1e308,
        5e-324
    ]);
    match rng.u8(..12) {
        0 => pick(
            rng,
            &[json!(null), json!(true), json!(false), json!([]), json!({})],
        )
        .clone(),
        1..=4 => pick(rng, numbers.as_array().unwrap()).clone(),
        5 => pick(rng, &WORDS).repeat(1 << rng.u8(..12)).into(),
        6 => (0..rng.u8(..130)).fold(json!(1), |inner, _| json!([inner])),
        7 => json!({ *pick(rng, &WORDS): odd(rng) }),
        8 => (*pick(rng, &EXPRESSIONS)).into(),
        _ => (*pick(rng, &WORDS)).into(),
    }
}

/// Cuts, repeats or adds a piece, which may come from `donor`.
pub fn text(rng: &mut Rng, text: &str, donor: &str) -> String {
    let mut split = |text: &str| {
        let start = text.floor_char_boundary(rng.usize(..=text.len()));
        let end = text.floor_char_boundary(start + rng.usize(..12));
        [&text[..start], &text[start..end], &text[end..]].map(str::to_owned)
    };
    let ([before, piece, after], [_, gift, _]) = (split(text), split(donor));
    let piece = match rng.u8(..6) {
        0 => String::new(),
        1 => piece.repeat(1 << rng.u8(..9)),
        2 => gift,
        3 => piece + &gift,
        4 => (*pick(rng, &WORDS)).to_owned(),
        _ => piece + WORDS[rng.usize(..WORDS.len())],
    };
    before + &piece + &after
}

fn places(value: &Value, at: String, found: &mut Vec<String>) {
    for (name, field) in value.as_object().into_iter().flatten() {
        places(
            field,
            format!("{at}/{}", name.replace('~', "~0").replace('/', "~1")),
            found,
        );
    }
    for (index, item) in value.as_array().into_iter().flatten().enumerate().take(20) {
        places(item, format!("{at}/{index}"), found);
    }
    found.push(at);
}

fn place(rng: &mut Rng, value: &Value) -> String {
    let mut found = Vec::new();
    places(value, String::new(), &mut found);
    pick(rng, &found).clone()
}

/// Alters one place, perhaps with a part of `donor`.
pub fn value(rng: &mut Rng, value: &mut Value, donor: &Value) {
    let gift = donor.pointer(&place(rng, donor)).unwrap().clone();
    let at = place(rng, value);
    match (value.pointer_mut(&at).unwrap(), rng.u8(..6), gift) {
        (Value::String(own), 0 | 1, gift) => *own = text(rng, own, &gift.to_string()),
        (Value::Array(items), 0, _) => items.extend_from_within(..),
        (Value::Array(items), 1, _) => rng.shuffle(items),
        (Value::Array(items), 2, gift) => items.push(gift),
        (Value::Array(items), 3, _) => drop(items.pop()),
        (Value::Object(fields), 0, _) => fields.retain(|_, _| rng.u8(..3) > 0),
        (Value::Object(fields), 1..=3, Value::Object(more)) => {
            fields.extend(more.into_iter().filter(|_| rng.bool()))
        }
        (own, 2 | 4, gift) => *own = gift,
        (own, ..) => *own = odd(rng),
    }
}

/// The YAML of the templates in the manual.
pub fn templates() -> Vec<&'static str> {
    let examples = include_str!("../../docs/templates.md")
        .split("```yaml\n")
        .skip(1);
    let examples = examples.filter_map(|example| example.split("```").next());
    examples
        .chain([include_str!("../../examples/order.yaml")])
        .collect()
}

/// Every form of filter, on the fields of an instance.
pub fn filters() -> Vec<Value> {
    let ops = ["eq", "ne", "lt", "le", "gt", "ge", "like", "ilike", "is_a"];
    let mut all: Vec<_> = ops
        .map(|op| json!({ "path": "key", "op": op, "value": "a%_" }))
        .into();
    let element = json!({ "op": "gt", "value": 1 });
    all.extend([
        json!({ "and": [{ "path": "data.n", "op": "ge", "value": 1.5 }, { "not": { "path": "title", "op": "exists" } }] }),
        json!({ "or": [{ "path": "nodes.*.state", "op": "in", "value": ["running", null] }] }),
        json!({ "path": "started_at", "op": "lt", "value": "2026-01-01T00:00:00Z" }),
        json!({ "path": "template", "op": "eq", "value": "p@1" }),
        json!({ "path": "data.ns", "contains": element }),
        json!({ "path": "data.ns", "contains_all": element }),
        json!({ "path": "data.ns", "position": element, "op": "eq", "value": 0 }),
        json!({ "path": "data.ns", "position": element, "op": "lt", "position_of": element }),
        json!({ "detect": { "status": "running" } }),
    ]);
    all
}
