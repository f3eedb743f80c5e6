//! What a worker is told at its start.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::{Auth, Collector, Mailbox};
use crate::link::Link;
use crate::model::{AgentId, Code, Id, Period, Refusal};
use crate::protocol::Namespace;

pub struct Settings {
    pub nats: Link,
    pub database_url: String,
    pub namespace: Namespace,
    pub auth: Auth,
    /// Agents who are admins whatever their roles.
    pub admins: Vec<String>,
    /// A reply goes only to a subject that begins with one of these.
    pub inbox_prefixes: Vec<String>,
    /// Of the streams that the worker creates.
    pub replicas: usize,
    /// Whether every history entry is published.
    pub history_stream: bool,
    /// What the sources of events may name.
    pub directories: BTreeMap<Id, PathBuf>,
    pub mailboxes: BTreeMap<Id, Mailbox>,
    /// How long ended instances stay in the live tables. Without it, for ever.
    pub retention: Option<Period>,
    /// Where probes and metrics are served.
    pub http_addr: Option<String>,
    pub collector: Option<Collector>,
}

impl Settings {
    pub fn new(nats: Link, database_url: String, namespace: Namespace, auth: Auth) -> Self {
        Self {
            nats,
            database_url,
            namespace,
            auth,
            admins: Vec::new(),
            inbox_prefixes: vec!["_".to_owned()],
            replicas: 1,
            history_stream: false,
            directories: BTreeMap::new(),
            mailboxes: BTreeMap::new(),
            retention: None,
            http_addr: None,
            collector: None,
        }
    }

    pub(super) fn all_admins(&self) -> Result<BTreeSet<AgentId>, Refusal> {
        let read = |id: &String| {
            id.parse()
                .map_err(|error| Code::InvalidRequest.because(format!("in `admins`: {error}")))
        };
        self.admins
            .iter()
            .map(read)
            .chain(self.auth.own_admin().map(Ok))
            .collect()
    }

    pub(super) fn is_inbox(&self, subject: &str) -> bool {
        let is_plain = |word: &str| !matches!(word, "" | "*" | ">");
        self.inbox_prefixes
            .iter()
            .any(|prefix| subject.starts_with(prefix))
            && subject.len() <= 1_000
            && subject.split('.').all(is_plain)
            && !subject.contains(|c: char| c.is_whitespace() || c.is_control())
    }
}
