//! Between JSON and CEL's values.

use std::collections::HashMap;
use std::sync::Arc;

use cel::Value as Cel;
use cel::objects::{Key, Map};
use serde_json::Value;

use crate::model::{Time, Type};

pub fn to_cel(value: &Value, kind: &Type) -> Cel {
    match (value, kind) {
        (Value::Null, _) => Cel::Null,
        (Value::Bool(flag), _) => Cel::Bool(*flag),
        (Value::Number(number), _) => match number.as_i64() {
            Some(integer) if *kind != Type::Float => Cel::Int(integer),
            _ => Cel::Float(number.as_f64().unwrap_or(f64::NAN)),
        },
        (Value::String(text), Type::Date) => {
            chrono::DateTime::parse_from_rfc3339(text).map_or(Cel::Null, Cel::Timestamp)
        }
        (Value::String(text), _) => Cel::String(Arc::new(text.clone())),
        (Value::Array(items), _) => {
            let of = if let Type::List(of) = kind {
                of
            } else {
                &Type::Json
            };
            Cel::List(Arc::new(
                items.iter().map(|item| to_cel(item, of)).collect(),
            ))
        }
        (Value::Object(fields), _) => {
            let entries = fields.iter().map(|(name, field)| {
                (
                    Key::String(Arc::new(name.clone())),
                    to_cel(field, &Type::Json),
                )
            });
            Cel::Map(Map {
                map: Arc::new(entries.collect::<HashMap<_, _>>()),
            })
        }
    }
}

pub fn to_json(value: &Cel) -> Result<Value, String> {
    Ok(match value {
        Cel::Null => Value::Null,
        Cel::Bool(flag) => (*flag).into(),
        Cel::Int(integer) => (*integer).into(),
        Cel::UInt(integer) => (*integer).into(),
        Cel::Float(number) if number.is_finite() => (*number).into(),
        Cel::Float(number) => {
            return Err(format!("expected a finite number, but it gave {number}"));
        }
        Cel::String(text) => text.as_str().into(),
        Cel::Timestamp(date) => date.to_rfc3339().parse::<Time>()?.to_string().into(),
        Cel::List(items) => items.iter().map(to_json).collect::<Result<_, _>>()?,
        Cel::Map(map) => {
            let entry = |(key, field): (&Key, &Cel)| match key {
                Key::String(name) => Ok((name.to_string(), to_json(field)?)),
                _ => Err("expected a map whose keys are strings".to_owned()),
            };
            Value::Object(map.map.iter().map(entry).collect::<Result<_, _>>()?)
        }
        other => {
            return Err(format!(
                "it gave a {}, which data cannot hold; convert it with string()",
                other.type_of()
            ));
        }
    })
}
