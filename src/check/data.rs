//! Data elements, and the parameters and titles that name them.

use std::collections::HashSet;

use serde_json::Value;

use super::Checker;
use super::findings::At;
use crate::model::{Element, Ix, Title, Type, excerpt};

#[rustfmt::skip]
const RESERVED: [&str; 21] = [
    "as", "break", "const", "continue", "else", "false", "for", "function", "if", "import", "in",
    "let", "loop", "namespace", "null", "package", "return", "true", "var", "void", "while",
];

fn is_identifier(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// Whether the element's type is well formed, and may be registered on some server.
fn may_be_registered(element: &Element) -> bool {
    match (element.type_name.as_str(), element.of.as_deref()) {
        ("list", Some(name)) | (name, None) => !Type::BUILT_IN.contains(&name),
        _ => false,
    }
}

impl Checker<'_> {
    pub fn elements(&self) {
        for (name, element) in &self.plan.template.data {
            let shown = excerpt(name);
            let path = format!("data.{shown}");
            let at = At::top(&path).data(name);
            if RESERVED.contains(&name.as_str()) {
                self.error(
                    "bad_name",
                    at,
                    format!("`{name}` is a reserved word in expressions; rename the element"),
                );
            } else if !is_identifier(name) {
                self.error("bad_name", at, format!(
                    "expressions cannot name `{shown}`; rename it with only ASCII letters, digits and `_`, and no digit first"
                ));
            }
            match self.resolve(element) {
                Ok(_) => self.default_fits(name, element.default.as_ref(), at),
                Err(why) if self.offline && may_be_registered(element) => self.warn(
                    "unknown_type",
                    at,
                    format!(
                        "only a server knows the type of `{shown}`, so deploy checks it: {why}"
                    ),
                ),
                Err(why) => self.error("unknown_type", at, format!("`{shown}` has no type: {why}")),
            }
        }
        self.placeholders(self.plan.template.title.as_ref(), At::top("title"));
    }

    /// Whether the element is declared. If not, that is a finding.
    pub fn declared(&self, name: &str, at: At) -> bool {
        let data = &self.plan.template.data;
        let known = data.contains_key(name);
        if !known {
            let hint = self.hint(name, data.keys().map(String::as_str));
            self.error(
                "unknown_data",
                at.data(name),
                format!(
                    "there is no element `{}`; declare it under `data`{hint}",
                    excerpt(name)
                ),
            );
        }
        known
    }

    fn default_fits(&self, name: &str, default: Option<&Value>, at: At) {
        if let Some(default) = default
            && let Some(kind) = self.type_of(name)
            && let Err(problem) = kind.admit(name, default.clone())
        {
            self.error(
                "type_mismatch",
                at,
                format!(
                    "the default for `{}` does not fit: {}; change the default or the type",
                    excerpt(name),
                    problem.message
                ),
            );
        }
    }

    fn placeholders(&self, title: Option<&Title>, at: At) {
        let mut seen = HashSet::new();
        for name in title.into_iter().flat_map(Title::elements) {
            if seen.insert(name) {
                self.declared(name, at);
            }
        }
    }

    pub fn parameters(&self, node: Ix) {
        let (own, id) = (&self.plan[node].node, self.id(node));
        self.placeholders(own.title.as_ref(), At::node(node).field("title"));
        for (list, parameters) in [("reads", &own.reads), ("writes", &own.writes)] {
            let (mut names, mut written) = (HashSet::new(), HashSet::new());
            for (number, parameter) in parameters.iter().enumerate() {
                let path = format!("{list}[{number}]");
                let at = At::node(node).field(&path).data(&parameter.data);
                let fault = |message| self.error("bad_parameter", at, message);
                self.declared(&parameter.data, at);
                if parameter.alias.as_deref() == Some("") {
                    fault(format!(
                        "a parameter of `{id}` has an empty `as`; name it, or remove `as`"
                    ));
                } else if !names.insert(parameter.name()) {
                    fault(format!(
                        "`{id}` {list} two parameters named `{}`; remove one, or rename it with `as`",
                        excerpt(parameter.name())
                    ));
                } else if list == "writes" && !written.insert(&parameter.data) {
                    fault(format!(
                        "`{id}` writes `{}` twice; remove one of the writes",
                        excerpt(&parameter.data)
                    ));
                }
                if list == "reads" {
                    self.default_fits(&parameter.data, parameter.default.as_ref(), at);
                } else if parameter.consume || parameter.default.is_some() {
                    fault(format!(
                        "a write of `{id}` has `consume` or `default`, which only a read can have; remove it"
                    ));
                }
            }
        }
    }

    pub fn unread_data(&self) {
        let template = &self.plan.template;
        let mut read: HashSet<_> = template.title.iter().flat_map(Title::elements).collect();
        for node in self.plan.slots.iter().map(|slot| &slot.node) {
            read.extend(node.elements_read());
            read.extend(node.title.iter().flat_map(Title::elements));
        }
        for (name, element) in &template.data {
            if !element.output && !element.public && !read.contains(name.as_str()) {
                let shown = excerpt(name);
                self.warn("unread_data", At::top(&format!("data.{shown}")).data(name), format!(
                    "nothing reads `{shown}`; read it, make it `output` or `public`, or remove it"
                ));
            }
        }
    }
}
