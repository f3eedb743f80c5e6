//! An event log as XES (IEEE 1849): a trace for each instance, and an event for each entry of a node.

use std::io;

use super::{Log, timestamp};
use crate::client::{HistoryEntry, InstanceSummary};

const HEAD: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<log xes.version="1849-2016" xes.features="" xmlns="http://www.xes-standard.org/">
  <extension name="Concept" prefix="concept" uri="http://www.xes-standard.org/concept.xesext"/>
  <extension name="Lifecycle" prefix="lifecycle" uri="http://www.xes-standard.org/lifecycle.xesext"/>
  <extension name="Organizational" prefix="org" uri="http://www.xes-standard.org/org.xesext"/>
  <extension name="Time" prefix="time" uri="http://www.xes-standard.org/time.xesext"/>
  <global scope="trace">
    <string key="concept:name" value=""/>
  </global>
  <global scope="event">
    <string key="concept:name" value=""/>
    <string key="lifecycle:transition" value="unknown"/>
    <date key="time:timestamp" value="1970-01-01T00:00:00.000+00:00"/>
  </global>
  <classifier name="Activity" keys="concept:name"/>
  <classifier name="Transition" keys="concept:name lifecycle:transition"/>
  <string key="lifecycle:model" value="standard"/>
"#;

pub struct Xes;

/// The step of the standard life cycle that a type of entry stands for.
fn transition(kind: &str) -> &'static str {
    match kind {
        "node.activated" => "schedule",
        "node.claimed" => "assign",
        "node.delegated" | "node.delegated_back" => "reassign",
        "node.started" => "start",
        "node.suspended" => "suspend",
        "node.resumed" => "resume",
        "node.completed" => "complete",
        "node.skipped" => "autoskip",
        "node.failed" => "ate_abort",
        "node.cancelled" => "withdraw",
        _ => "unknown",
    }
}

fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '<' | '>' | '&' | '"' | '\t' | '\n' | '\r' => safe += &format!("&#{};", u32::from(c)),
            // XML has no way to write these.
            '\0'..='\x1f' | '\u{FFFE}' | '\u{FFFF}' => safe.push(char::REPLACEMENT_CHARACTER),
            c => safe.push(c),
        }
    }
    safe
}

/// Adds the attributes that have a value. Each is a type, a key and that value.
fn attributes(xml: &mut String, indent: usize, all: &[(&str, &str, Option<String>)]) {
    for (kind, key, value) in all {
        if let Some(value) = value.as_deref().map(escape) {
            *xml += &format!("{:indent$}<{kind} key=\"{key}\" value=\"{value}\"/>\n", "");
        }
    }
}

impl Log for Xes {
    fn head(&self) -> io::Result<Vec<u8>> {
        Ok(HEAD.into())
    }

    fn case(&self, case: &InstanceSummary, history: &[HistoryEntry]) -> io::Result<Vec<u8>> {
        let mut xml = "  <trace>\n".to_owned();
        let facts = [
            ("string", "concept:name", Some(case.instance.to_string())),
            ("string", "template", Some(case.template.clone())),
            ("string", "key", case.key.clone()),
            ("string", "title", Some(case.title.clone())),
            ("string", "status", Some(case.status.to_string())),
            ("string", "parent", case.parent.map(|id| id.to_string())),
        ];
        attributes(&mut xml, 4, &facts);
        for entry in history.iter().filter(|entry| entry.node.is_some()) {
            let step = transition(&entry.kind).to_owned();
            let facts = [
                ("string", "concept:name", entry.node.clone()),
                ("string", "lifecycle:transition", Some(step)),
                ("date", "time:timestamp", Some(timestamp(entry))),
                ("string", "org:resource", entry.agent.clone()),
                ("string", "type", Some(entry.kind.clone())),
                ("int", "iteration", entry.iteration.map(|n| n.to_string())),
            ];
            xml += "    <event>\n";
            attributes(&mut xml, 6, &facts);
            xml += "    </event>\n";
        }
        Ok((xml + "  </trace>\n").into())
    }

    fn tail(&self) -> &'static [u8] {
        b"</log>\n"
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn any_text_makes_a_well_formed_attribute() {
        assert_eq!(
            super::escape("<a b=\"&\">\n\0ü"),
            "&#60;a b=&#34;&#38;&#34;&#62;&#10;\u{FFFD}ü"
        );
    }
}
