//! All that an instance keeps of its own changes.

use serde::{Deserialize, Serialize};

use crate::model::{Change, Pins, Plan, Refusal, json_size, limits};

/// Applied to its version's template, it gives the instance's. A stored format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Amendment {
    pub changes: Vec<Change>,
    /// For the callees and types that the changes brought in.
    pub pins: Pins,
}

impl Amendment {
    /// The changes that lead from `base` to `changed`. None if they have come to nothing.
    pub fn of(base: &Plan, changed: &Plan, changes: Vec<Change>) -> Result<Option<Self>, Refusal> {
        if base.template == changed.template {
            return Ok(None);
        }
        let what = "in all the changes of one instance";
        Refusal::at_most(
            &format!("operations {what}"),
            limits::OWN_OPERATIONS,
            changes.len(),
        )?;
        Refusal::at_most(
            &format!("bytes {what}"),
            limits::OWN_BYTES,
            json_size(&changes),
        )?;
        let mut pins = changed.pins.clone();
        pins.templates
            .retain(|callee, _| !base.pins.templates.contains_key(callee));
        pins.types
            .retain(|name, _| !base.pins.types.contains_key(name));
        Ok(Some(Self { changes, pins }))
    }
}
