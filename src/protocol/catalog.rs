//! Requests and results about finding and governing deployed templates, and about filters.

use std::collections::BTreeMap;

use super::TemplateStatus;
use crate::model::filter::{DetectKey, DetectKeys};
use crate::model::{Filter, Id, Period, TemplateRef, Time};

requests! {
    pub struct ListTemplates {
        /// On the fields that `template.get` returns.
        pub filter: Option<Filter>,
        /// Only the versions that the caller can start now, or only the others.
        pub startable: Option<bool>,
        /// Lists the archive in place of the live versions.
        pub archived: Option<bool>,
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }

    pub struct GetTemplateTree {
        pub name: Id,
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }

    pub struct SetTemplateStatus {
        pub template: TemplateRef,
        pub status: StatusChange,
    }

    /// A flag that is left out stays as it is.
    #[derive(Copy, Default)]
    pub struct StatusChange {
        pub startable: Option<bool>,
        pub callable: Option<bool>,
        pub outdated: Option<bool>,
        pub derivable: Option<bool>,
        pub changeable: Option<bool>,
        pub migratable_to: Option<bool>,
    }

    pub struct LockTemplate {
        pub template: TemplateRef,
        /// From now. Five minutes by default, and a day at most.
        pub ttl: Option<Period>,
    }

    pub struct UnlockTemplate {
        pub template: TemplateRef,
        /// Has no effect. It lets one set of arguments serve `template.lock` too.
        pub ttl: Option<Period>,
    }

    pub struct ArchiveTemplate {
        pub template: TemplateRef,
    }

    pub struct DefineFilterKeys {
        /// Each is created or replaced. Null removes one.
        pub keys: BTreeMap<String, Option<DetectKey>>,
    }
}

results! {
    pub struct TemplateLock {
        pub agent: String,
        pub until: Time,
    }

    /// The versions of one name, oldest first.
    pub struct TemplateTree {
        pub name: String,
        pub versions: Vec<TreeVersion>,
        /// The `cursor` of the next page. Null on the last.
        pub next: Option<String>,
    }

    pub struct TreeVersion {
        /// Such as `order@2`.
        pub id: String,
        pub version: u32,
        pub derived_from: Option<String>,
        pub status: TemplateStatus,
        pub archived: bool,
        /// How many instances it has, in any status, the archived ones included.
        pub instances: u64,
        /// How many of those have not ended.
        pub open_instances: u64,
        /// How many of those are in the archive.
        pub archived_instances: u64,
    }

    pub struct FilterKeys {
        /// All that are defined now.
        pub keys: DetectKeys,
    }
}

impl StatusChange {
    pub fn applied_to(self, old: TemplateStatus) -> TemplateStatus {
        TemplateStatus {
            startable: self.startable.unwrap_or(old.startable),
            callable: self.callable.unwrap_or(old.callable),
            outdated: self.outdated.unwrap_or(old.outdated),
            derivable: self.derivable.unwrap_or(old.derivable),
            changeable: self.changeable.unwrap_or(old.changeable),
            migratable_to: self.migratable_to.unwrap_or(old.migratable_to),
        }
    }
}
