//! Holds every message to the published schemas.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use jsonschema::Validator;
use serde_json::Value;

static COMPILED: LazyLock<Mutex<HashMap<String, Arc<Validator>>>> = LazyLock::new(Mutex::default);

/// Panics unless `message` is valid under `schemas/<name>.json`.
pub fn validate(name: &str, message: &Value) {
    let known = COMPILED.lock().unwrap().get(name).cloned();
    let validator = known.unwrap_or_else(|| compile(name));
    let errors: Vec<_> = validator
        .iter_errors(message)
        .map(|error| format!("{}: {error}", error.instance_path()))
        .collect();
    assert!(
        errors.is_empty(),
        "schemas/{name}.json refuses {message}\n{errors:#?}"
    );
}

fn compile(name: &str) -> Arc<Validator> {
    let path = format!("{}/schemas/{name}.json", env!("CARGO_MANIFEST_DIR"));
    let bytes = std::fs::read(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
    let schema = serde_json::from_slice(&bytes).unwrap();
    let validator = Arc::new(jsonschema::validator_for(&schema).unwrap());
    COMPILED
        .lock()
        .unwrap()
        .insert(name.to_owned(), validator.clone());
    validator
}
