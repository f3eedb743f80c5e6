//! Makes up requests from their published schemas, so that a new operation is fuzzed unasked.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::mutate::{self, pick};
use crate::support::*;

/// How many of the newest values of each field are kept.
const KNOWN: usize = 12;

/// Every operation, with the schema of its request.
pub fn operations() -> Vec<(String, Value)> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/schemas/operations");
    let operation = |file: std::fs::DirEntry| {
        let name = file
            .file_name()
            .to_str()?
            .strip_suffix(".request.json")?
            .to_owned();
        Some((
            name,
            serde_json::from_slice(&std::fs::read(file.path()).unwrap()).unwrap(),
        ))
    };
    let all: BTreeMap<_, _> = std::fs::read_dir(folder)
        .unwrap()
        .flatten()
        .filter_map(operation)
        .collect();
    all.into_iter().collect()
}

/// Plausible values, by the name of a field or of a schema's definition.
#[derive(Default)]
pub struct Words(pub BTreeMap<String, Vec<Value>>);

impl Words {
    /// Notes the ids in a result, so that later requests name things that exist.
    pub fn learn(&mut self, result: &Value) {
        for name in [
            "instance",
            "session",
            "blob",
            "subscription",
            "migration",
            "signal_id",
            "epoch",
            "next",
            "item",
        ] {
            let inner = [&result[name], &result["changes"][0]["item"][name]];
            if let Some(value) = inner.into_iter().find(|value| value.is_string()) {
                let known = self.0.entry(name.replace("next", "cursor")).or_default();
                known.insert(0, value.clone());
                known.truncate(KNOWN);
            }
        }
    }

    pub fn make(
        &self,
        rng: &mut Rng,
        root: &Value,
        schema: &Value,
        field: &str,
        depth: u32,
    ) -> Value {
        let inner = |rng: &mut Rng, schema, field| self.make(rng, root, schema, field, depth + 1);
        let any = |rng: &mut Rng, names: [&str; 2]| {
            let all = names.iter().find_map(|name| schema[name].as_array())?;
            all.get(rng.usize(..all.len().max(1)))
        };
        if let Some(pointer) = schema["$ref"].as_str() {
            let name = pointer.rsplit('/').next().unwrap();
            let field = if self.0.contains_key(name) {
                name
            } else {
                field
            };
            return inner(rng, root.pointer(&pointer[1..]).unwrap(), field);
        }
        if let Some(fixed) = schema.get("const").or_else(|| any(rng, ["enum"; 2])) {
            return fixed.clone();
        }
        let kind = schema["type"].as_str().or(schema["type"][0].as_str());
        let fits = |word: &&Value| {
            kind.is_none_or(|kind| (kind == "string") == word.is_string() && kind != "array")
        };
        if depth > 0
            && let Some(word) = self.0.get(field).map(|words| pick(rng, words)).filter(fits)
        {
            return word.clone();
        }
        if schema["properties"].is_null()
            && let Some(choice) = any(rng, ["anyOf", "oneOf"]).or(schema["allOf"].get(0))
        {
            return inner(rng, choice, field);
        }
        match kind {
            _ if depth > 12 => Value::Null,
            Some("object") => {
                let mut object = json!({});
                for (name, part) in schema["properties"].as_object().into_iter().flatten() {
                    let is_required = schema["required"]
                        .as_array()
                        .is_some_and(|all| all.contains(&json!(name)));
                    if is_required || rng.u32(..depth + 3) == 0 {
                        object[name] = inner(rng, part, name);
                    }
                }
                object
            }
            Some("array") => (0..rng.u8(1..3))
                .map(|_| inner(rng, &schema["items"], field))
                .collect(),
            Some("boolean") => rng.bool().into(),
            Some("integer" | "number") => json!(pick(
                rng,
                &[
                    0,
                    1,
                    1,
                    2,
                    1_000,
                    i32::MAX as u64,
                    u32::MAX.into(),
                    u64::MAX
                ]
            )),
            Some("string") if rng.u8(..4) > 0 => json!(pick(rng, &["a", "b", "p", "n", "clerk-1"])),
            Some("null") => Value::Null,
            _ => mutate::odd(rng),
        }
    }
}
