//! Names that are checked once, where they come in.

use std::borrow::{Borrow, Cow};
use std::fmt::{self, Display};
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::excerpt;

/// Serde and a schema for a type that is a string on the wire, through `Display` and `FromStr`.
macro_rules! as_text {
    ($name:ident, $schema:tt) => {
        impl Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                String::deserialize(from)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}
pub(super) use as_text;

macro_rules! name {
    ($(#[$doc:meta])* $name:ident, $expected:literal, $fits:expr, $schema:tt) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(Arc<str>);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                if $fits(text) {
                    Ok(Self(text.into()))
                } else {
                    Err(format!("expected {}, but found {:?}", $expected, excerpt(text)))
                }
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        as_text!($name, $schema);
    };
}

fn is_token(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text
            .bytes()
            .all(|b| b.is_ascii_alphanumeric() || b == b'_' || b == b'-')
}

name!(
    /// A template name, a node or branch id, a job kind or a type name. Safe in a NATS subject.
    Id,
    "1 to 64 letters, digits, `_` or `-`",
    is_token,
    { "type": "string", "pattern": "^[A-Za-z0-9_-]{1,64}$" }
);

name!(
    /// Who does something: a person or a service.
    AgentId,
    "an agent id of 1 to 200 bytes with no control characters",
    |text: &str| (1..=200).contains(&text.len()) && !text.contains(char::is_control),
    { "type": "string", "minLength": 1, "maxLength": 200 }
);

name!(
    /// An event's name, which is the end of its subject.
    EventName,
    "an event name of up to 200 bytes: words joined by dots, with no spaces, `*` or `>`",
    |text: &str| text.len() <= 200
        && text.split('.').all(|word| !word.is_empty())
        && !text.contains(|c: char| c.is_control() || c.is_whitespace() || c == '*' || c == '>'),
    { "type": "string", "minLength": 1, "maxLength": 200 }
);

impl AgentId {
    /// The caller in `trust` mode when none is named.
    pub(crate) fn system() -> Self {
        Self("system".into())
    }
}

/// An instance's id. Ids sort by age.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(transparent)]
pub struct InstanceId(pub(crate) Uuid);

impl InstanceId {
    pub(crate) fn not_found(self) -> super::Refusal {
        super::Code::NotFound.because(format!("there is no instance {self}"))
    }
}

impl FromStr for InstanceId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse().map(Self).map_err(|_| {
            format!(
                "expected an instance id (a UUID), but found {:?}",
                excerpt(text)
            )
        })
    }
}

impl Display for InstanceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One deployed version: `order@2`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TemplateId {
    pub name: Id,
    pub version: u32,
}

impl FromStr for TemplateId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse()? {
            TemplateRef {
                name,
                version: Some(version),
                path,
            } if path.is_empty() => Ok(Self { name, version }),
            _ => Err(format!(
                "expected a template version such as \"order@2\", but found {text:?}"
            )),
        }
    }
}

impl Display for TemplateId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.name, self.version)
    }
}

as_text!(TemplateId, { "type": "string", "pattern": "^[A-Za-z0-9_-]{1,64}@[0-9]+$" });

/// `order` (the latest version), `order@2`, or `order@2/check` (embedded in the call `check`).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TemplateRef {
    pub name: Id,
    pub version: Option<u32>,
    /// The `call` nodes that lead to an embedded template.
    pub path: Vec<Id>,
}

impl From<TemplateId> for TemplateRef {
    fn from(id: TemplateId) -> Self {
        Self {
            name: id.name,
            version: Some(id.version),
            path: Vec::new(),
        }
    }
}

impl FromStr for TemplateRef {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let mut parts = text.split('/');
            let first = parts.next()?;
            let (name, version) = match first.split_once('@') {
                Some((name, version)) => (
                    name,
                    Some(u32::try_from(version.parse::<i32>().ok()?).ok()?),
                ),
                None => (first, None),
            };
            let path = parts.map(|id| id.parse().ok()).collect::<Option<_>>()?;
            Some(Self {
                name: name.parse().ok()?,
                version,
                path,
            })
        };
        read().ok_or_else(|| {
            format!(
                "expected a template such as \"order\" or \"order@2\", but found {:?}",
                excerpt(text)
            )
        })
    }
}

impl Display for TemplateRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        if let Some(version) = self.version {
            write!(f, "@{version}")?;
        }
        self.path.iter().try_for_each(|id| write!(f, "/{id}"))
    }
}

as_text!(TemplateRef, { "type": "string", "pattern": "^[A-Za-z0-9_-]{1,64}(@[0-9]+)?(/[A-Za-z0-9_-]{1,64})*$" });

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn references_come_back_as_written() {
        for text in ["order", "order@2", "order@2/check/inner"] {
            assert_eq!(text.parse::<TemplateRef>().unwrap().to_string(), text);
        }
        for text in [
            "",
            "a b",
            "order@",
            "order@-1",
            "order@9999999999",
            "order/",
            "a.b",
        ] {
            assert!(text.parse::<TemplateRef>().is_err(), "{text}");
        }
    }

    #[test]
    fn event_names_cannot_widen_a_subject() {
        assert!("payment.received".parse::<EventName>().is_ok());
        for text in ["", "a.", "a.*", ">", "a b", "a\r\nb"] {
            assert!(text.parse::<EventName>().is_err(), "{text}");
        }
    }
}
