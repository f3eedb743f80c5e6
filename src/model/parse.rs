//! Reads JSON into a type, with refusals that name the place and the nearest known field.

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Code, Refusal, excerpt, suggestion};

/// Begins a `Deserialize` error that is about a limit, so that it is answered `too_large`.
pub const PAST_LIMIT: &str = "past a limit: ";

/// `details.path` of a refusal is the place, such as `flow[0].reads`.
pub fn from_slice<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refusal> {
    let bytes = bytes.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(bytes);
    // Tracking the path costs time, so only a failed reading is repeated with it.
    serde_json::from_slice(bytes).map_err(|plain| {
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_slice(
            bytes,
        )) {
            Err(error) => refusal(&error.path().to_string(), error.inner()),
            Ok(_) => refusal(".", &plain),
        }
    })
}

pub fn from_value<T: DeserializeOwned>(value: &Value) -> Result<T, Refusal> {
    serde_path_to_error::deserialize(value)
        .map_err(|error| refusal(&error.path().to_string(), error.inner()))
}

fn refusal(path: &str, error: &serde_json::Error) -> Refusal {
    let full = error.to_string();
    if full.starts_with("recursion limit exceeded") {
        return Refusal::too_large("levels of JSON nesting", 127, "more");
    }
    if !error.is_data() {
        return Code::InvalidRequest.because(format!("expected JSON, but it is broken: {full}"));
    }
    let said = full
        .strip_suffix(&format!(
            " at line {} column {}",
            error.line(),
            error.column()
        ))
        .unwrap_or(&full);
    let (code, said) = match said.strip_prefix(PAST_LIMIT) {
        Some(said) => (Code::TooLarge, said.to_owned()),
        None => (Code::InvalidRequest, reworded(said)),
    };
    if path == "." {
        return code.because(said);
    }
    let path: String = path.chars().take(2_000).collect();
    code.because(format!("at `{path}`: {said}"))
        .with(json!({ "path": path }))
}

fn reworded(said: &str) -> String {
    for what in ["unknown field", "unknown variant"] {
        if let Some((word, known)) = said
            .strip_prefix(what)
            .and_then(|rest| rest.strip_prefix(" `")?.rsplit_once("`, expected "))
        {
            let what = what.replace("variant", "value");
            let hint = suggestion(word, known.split('`').skip(1).step_by(2));
            let hint = if hint.is_empty() {
                format!("; expected {known}")
            } else {
                hint
            };
            return format!("{what} `{}`{hint}", excerpt(word));
        }
    }
    let mismatch = said
        .strip_prefix("invalid type: ")
        .or(said.strip_prefix("invalid value: "));
    match mismatch.and_then(|rest| rest.rsplit_once(", expected ")) {
        Some((found, expected)) => {
            let expected = match expected {
                "a sequence" => "a list",
                "i32" | "i64" => "an integer",
                "u32" | "u64" | "usize" => "an integer from 0",
                "f64" => "a number",
                other if other.starts_with("struct ") || other == "a map" => "an object",
                other => other,
            };
            format!("expected {expected}, but found {}", excerpt(found))
        }
        None => said.chars().take(1_000).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Template;

    fn message(node: Value) -> String {
        from_value::<Template>(&json!({ "name": "p", "flow": [{ "id": "l", "type": "loop", "until": "true", "flow": [node] }] }))
            .unwrap_err()
            .message
    }

    #[test]
    fn a_refusal_names_the_place_and_the_mend() {
        assert_eq!(
            message(json!({ "id": "a", "type": "job", "knid": "x" })),
            "at `flow[0].flow[0].knid`: unknown field `knid`; did you mean `kind`?"
        );
        assert_eq!(
            message(json!({ "id": "a", "type": "job", "kind": "x", "reads": "y" })),
            "at `flow[0].flow[0].reads`: expected a list, but found string \"y\""
        );
        assert!(
            message(json!({ "id": "a", "type": "end", "kind": "x" }))
                .contains("has no field `kind`")
        );
        assert!(message(json!({ "id": "a", "type": "job" })).contains("needs `kind`"));
    }

    #[test]
    fn broken_and_bottomless_json_are_told_apart() {
        assert_eq!(
            from_slice::<Value>(b"{} x").unwrap_err().code,
            Code::InvalidRequest
        );
        assert_eq!(
            from_slice::<Value>(&[b'['; 500]).unwrap_err().code,
            Code::TooLarge
        );
    }
}
