//! An entry of `reads` or `writes`.

use std::fmt;

use schemars::JsonSchema;
use serde::de::value::MapAccessDeserializer;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::is_default;

/// How a node reads or writes one element.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(remote = "Self", deny_unknown_fields)]
#[schemars(rename = "Parameter", transform = or_a_name)]
pub struct Parameter {
    /// The element.
    pub data: String,
    /// The parameter's name, if not the element's.
    #[serde(rename = "as", default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub optional: bool,
    /// The read leaves the element unwritten once the node completes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub consume: bool,
    /// Serves an optional read that has no value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<Value>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config: Option<Value>,
}

fn or_a_name(schema: &mut schemars::Schema) {
    *schema = schemars::json_schema!({ "anyOf": [{ "type": "string" }, schema] });
}

impl Parameter {
    pub fn plain(data: &str) -> Self {
        Self {
            data: data.to_owned(),
            ..Self::default()
        }
    }

    /// The name under which an activity or a child knows it.
    pub fn name(&self) -> &str {
        self.alias.as_deref().unwrap_or(&self.data)
    }

    /// A read with a default never lacks a value, so it is optional too.
    pub fn is_optional(&self) -> bool {
        self.optional || self.default.is_some()
    }
}

impl Serialize for Parameter {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if *self == Self::plain(&self.data) {
            to.serialize_str(&self.data)
        } else {
            Self::serialize(self, to)
        }
    }
}

impl<'de> Deserialize<'de> for Parameter {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct NameOrObject;

        impl<'de> Visitor<'de> for NameOrObject {
            type Value = Parameter;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an element's name, or an object with `data`")
            }

            fn visit_str<E>(self, name: &str) -> Result<Parameter, E> {
                Ok(Parameter::plain(name))
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Parameter, A::Error> {
                Parameter::deserialize(MapAccessDeserializer::new(map))
            }
        }

        from.deserialize_any(NameOrObject)
    }
}
