//! Typed access to an activity's data.

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::model::{excerpt, parse, suggestion};
use crate::protocol::{Context, ParameterInfo};

/// A parameter is unknown, has no value, or has another type than was asked for.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{what} of `{node}`: {problem}")]
pub struct DataError {
    node: String,
    what: String,
    problem: String,
}

impl Context {
    /// An input that must have a value.
    pub fn input<T: DeserializeOwned>(&self, name: &str) -> Result<T, DataError> {
        let missing = || {
            self.error(
                format!("the input `{name}`"),
                "expected a value, but it has none",
            )
        };
        self.optional_input(name)?.ok_or_else(missing)
    }

    /// An input, or `None` if it is unwritten.
    pub fn optional_input<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DataError> {
        let what = || format!("the input `{name}`");
        self.declared(self.parameters.inputs.iter(), name, what)?;
        self.typed(self.inputs.get(name), what)
    }

    /// The input at a position in the node's `reads`, from 0. Ask for an `Option` if it may be unwritten.
    pub fn input_at<T: DeserializeOwned>(&self, position: usize) -> Result<T, DataError> {
        let Some(ParameterInfo { name, .. }) = self.parameters.inputs.get(position) else {
            let problem = format!(
                "expected it to exist, but the node has {} inputs",
                self.parameters.inputs.len()
            );
            return Err(self.error(format!("input {position}"), problem));
        };
        self.convert(self.inputs.get(name).unwrap_or(&Value::Null), || {
            format!("the input `{name}`")
        })
    }

    /// All inputs as a struct. An unwritten one is absent, so `Option` and `#[serde(default)]` work.
    pub fn inputs<T: DeserializeOwned>(&self) -> Result<T, DataError> {
        let written = self.inputs.iter().filter(|(_, value)| !value.is_null());
        let written = written.map(|(name, value)| (name.clone(), value.clone()));
        self.convert(&Value::Object(written.collect()), || {
            "the inputs".to_owned()
        })
    }

    /// An input if the node has it and it is written, else the node's config of that name.
    pub fn input_or_config<T: DeserializeOwned>(&self, name: &str) -> Result<T, DataError> {
        match self.typed(self.inputs.get(name), || format!("the input `{name}`"))? {
            Some(input) => Ok(input),
            None => self.config(name)?.ok_or_else(|| {
                self.error(
                    format!("`{name}`"),
                    "expected an input or a config of that name, but there is neither",
                )
            }),
        }
    }

    /// What has been saved for an output so far.
    pub fn output<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DataError> {
        let what = || format!("the output `{name}`");
        self.declared(self.parameters.outputs.iter(), name, what)?;
        self.typed(self.outputs.get(name), what)
    }

    /// A field of the node's `config`.
    pub fn config<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>, DataError> {
        self.typed(self.config.get(name), || format!("the config `{name}`"))
    }

    /// A field of the `config` of an input or output.
    pub fn parameter_config<T: DeserializeOwned>(
        &self,
        parameter: &str,
        name: &str,
    ) -> Result<Option<T>, DataError> {
        let mut all = self
            .parameters
            .inputs
            .iter()
            .chain(&self.parameters.outputs);
        self.declared(all.clone(), parameter, || {
            format!("the parameter `{parameter}`")
        })?;
        let value = all.find_map(|p| p.config.get(name).filter(|_| p.name == parameter));
        self.typed(value, || {
            format!("the config `{name}` of the parameter `{parameter}`")
        })
    }

    /// The application's state from the latest savepoint.
    pub fn state<T: DeserializeOwned>(&self) -> Result<Option<T>, DataError> {
        self.typed(Some(&self.state), || "the saved state".to_owned())
    }

    fn declared<'a>(
        &self,
        parameters: impl Iterator<Item = &'a ParameterInfo>,
        name: &str,
        what: impl Fn() -> String,
    ) -> Result<(), DataError> {
        let names: Vec<_> = parameters
            .map(|parameter| parameter.name.as_str())
            .collect();
        if names.contains(&name) {
            return Ok(());
        }
        let (known, hint) = (excerpt(&names.join(", ")), suggestion(name, names));
        Err(self.error(
            what(),
            format!("expected it to exist, but the node has only [{known}]{hint}"),
        ))
    }

    fn typed<T: DeserializeOwned>(
        &self,
        value: Option<&Value>,
        what: impl Fn() -> String,
    ) -> Result<Option<T>, DataError> {
        value
            .filter(|value| !value.is_null())
            .map(|value| self.convert(value, what))
            .transpose()
    }

    fn convert<T: DeserializeOwned>(
        &self,
        value: &Value,
        what: impl Fn() -> String,
    ) -> Result<T, DataError> {
        parse::from_value(value).map_err(|refusal| self.error(what(), refusal.message))
    }

    fn error(&self, what: String, problem: impl Into<String>) -> DataError {
        DataError {
            node: self.node.clone(),
            what,
            problem: problem.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn context() -> Context {
        let parameter = |name| json!({ "name": name, "type": "json", "optional": true, "config": { "unit": name } });
        serde_json::from_value(json!({
            "activity": uuid::Uuid::nil(), "instance": uuid::Uuid::nil(), "template": "p@1", "node": "ship",
            "iteration": 1, "attempt": 1, "mode": "production", "resumed": false,
            "inputs": { "weight": 9_007_199_254_740_993_i64, "carrier": null },
            "outputs": { "tracking": "T-1" },
            "config": { "carrier": "post", "weight": 0 },
            "parameters": { "inputs": [parameter("weight"), parameter("carrier")], "outputs": [parameter("tracking")] },
        }))
        .unwrap()
    }

    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Parcel<W> {
        weight: W,
        #[serde(default)]
        carrier: String,
    }

    #[test]
    fn values_are_read_by_name_by_position_and_into_a_struct() {
        let (context, weight) = (context(), 9_007_199_254_740_993_i64);
        assert_eq!(context.input("weight"), Ok(weight));
        assert_eq!(context.input_at(0), Ok(weight));
        assert_eq!(context.input_at::<Option<String>>(1), Ok(None));
        assert_eq!(context.optional_input::<String>("carrier"), Ok(None));
        assert_eq!(
            context.inputs(),
            Ok(Parcel {
                weight,
                carrier: String::new()
            })
        );
        assert_eq!(context.output("tracking"), Ok(Some("T-1".to_owned())));
        assert_eq!(
            context.parameter_config("tracking", "unit"),
            Ok(Some("tracking".to_owned()))
        );
        assert_eq!(context.state::<u8>(), Ok(None));
    }

    #[test]
    fn config_serves_only_where_the_input_is_unwritten() {
        assert_eq!(context().input_or_config("carrier"), Ok("post".to_owned()));
        assert_eq!(
            context().input_or_config("weight"),
            Ok(9_007_199_254_740_993_i64)
        );
    }

    #[test]
    fn an_error_names_the_parameter() {
        let context = context();
        let cases = [
            (
                context.input::<String>("weight").unwrap_err(),
                "the input `weight` of `ship`: expected a string",
            ),
            (
                context.input::<String>("carrier").unwrap_err(),
                "the input `carrier` of `ship`: expected a value",
            ),
            (
                context.optional_input::<i64>("wieght").unwrap_err(),
                "did you mean `weight`?",
            ),
            (
                context.input_at::<String>(1).unwrap_err(),
                "the input `carrier`",
            ),
            (context.input_at::<i64>(2).unwrap_err(), "input 2 of `ship`"),
            (context.inputs::<Parcel<bool>>().unwrap_err(), "at `weight`"),
            (
                context.input_or_config::<i64>("size").unwrap_err(),
                "`size` of `ship`",
            ),
            (
                context.output::<i64>("weight").unwrap_err(),
                "the output `weight`",
            ),
        ];
        for (error, part) in cases {
            assert!(error.to_string().contains(part), "{error}");
        }
    }
}
