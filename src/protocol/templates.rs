//! Requests and results about templates and types.

use serde_json::Value;

use crate::model::{Id, Report, Template, TemplateId, TemplateRef, Time, TypeDefinition, Values};

requests! {
    pub struct CheckTemplate {
        pub template: Template,
    }

    pub struct Deploy {
        /// All or none are deployed. They may call each other.
        pub templates: Vec<Template>,
    }

    pub struct GetTemplate {
        pub template: TemplateRef,
    }

    pub struct GetType {
        pub name: Id,
        /// By default, the latest.
        pub version: Option<u32>,
    }

    pub struct ListTypes {
        pub limit: Option<u32>,
        pub cursor: Option<String>,
    }

    pub struct RemoveType {
        pub name: Id,
    }

    pub struct CallType {
        #[serde(alias = "type")]
        pub name: Id,
        /// By default, the latest.
        pub version: Option<u32>,
        pub function: String,
        pub value: Value,
        #[serde(default)]
        pub args: Values,
    }
}

results! {
    pub struct Deployed {
        pub templates: Vec<DeployedTemplate>,
        pub report: Report,
    }

    pub struct DeployedTemplate {
        /// Such as `order@2`.
        pub id: String,
        pub name: String,
        pub version: u32,
        /// False if the latest version had this content already.
        pub created: bool,
    }

    pub struct TemplateInfo {
        /// Such as `order@2`, or `order@2/check` for an embedded template.
        pub id: String,
        pub name: String,
        pub version: u32,
        #[schemars(with = "Option<TemplateId>")]
        pub derived_from: Option<String>,
        pub status: TemplateStatus,
        pub archived: bool,
        /// Who holds its lock now.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub lock: Option<super::TemplateLock>,
        pub deployed_at: Time,
        pub deployed_by: String,
        /// Left out of lists.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[schemars(with = "Option<Template>")]
        pub definition: Option<Value>,
    }

    /// What may be done with a version.
    #[derive(Copy)]
    pub struct TemplateStatus {
        pub startable: bool,
        pub callable: bool,
        /// A reference without a version passes it over.
        pub outdated: bool,
        pub derivable: bool,
        pub changeable: bool,
        pub migratable_to: bool,
    }

    pub struct TypeInfo {
        pub name: String,
        pub version: u32,
        pub schema: Value,
        pub parent: Option<String>,
        pub functions: std::collections::BTreeMap<String, String>,
    }

    pub struct TypeCalled {
        pub value: Value,
    }
}

pub type PutType = TypeDefinition;

impl TemplateInfo {
    /// The fields that a filter on templates may begin with.
    #[rustfmt::skip]
    pub(crate) const FIELDS: [&str; 10] = [
        "id", "name", "version", "derived_from", "status", "archived", "lock", "deployed_at",
        "deployed_by", "definition",
    ];
}

impl Default for TemplateStatus {
    fn default() -> Self {
        Self {
            startable: true,
            callable: true,
            outdated: false,
            derivable: true,
            changeable: true,
            migratable_to: true,
        }
    }
}
