//! Changing running instances, deriving versions, and migrating instances to them.

use futures_util::Stream;
use serde::Serialize;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{Client, Error, InstanceId, to_json};
use crate::protocol::*;

/// How [`Client::change`] goes about it. Begin with the default, and set what you need.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ChangeOptions {
    /// Written with the change, for every node that has not started.
    pub values: Map<String, Value>,
    /// Answers as the change would, and changes nothing.
    pub dry_run: bool,
    /// Takes back the published jobs that are in the way.
    pub withdraw_jobs: bool,
    /// `conflict` unless this is the number of the latest history entry.
    pub if_seq: Option<u64>,
}

/// How [`Client::migrate`] goes about it. Begin with the default, and set what you need.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct MigrationOptions {
    /// Only the instances that fit this filter.
    pub filter: Option<Value>,
    /// Finds out what would happen, and changes nothing.
    pub dry_run: bool,
    /// Takes back the published jobs that are in the way.
    pub withdraw_jobs: bool,
    /// An instance that only the current pass of a loop holds back migrates when the next begins.
    pub at_next_pass: bool,
}

impl Client {
    /// Applies a list of operations to one instance, or refuses with `not_compliant`.
    pub async fn change(
        &self,
        instance: InstanceId,
        changes: impl Serialize,
        options: &ChangeOptions,
    ) -> Result<Changed, Error> {
        let mut request = to_json(options)?;
        (request["instance"], request["changes"]) = (json!(instance), to_json(&changes)?);
        self.send::<ChangeInstance>(request).await
    }

    /// The template that an instance runs on, and its own changes.
    pub async fn definition(&self, instance: InstanceId) -> Result<Definition, Error> {
        self.request(&GetDefinition { instance }).await
    }

    /// Derives a new version from `order` or `order@2` by a list of operations.
    pub async fn evolve(&self, template: &str, changes: impl Serialize) -> Result<Evolved, Error> {
        self.send::<Evolve>(json!({ "template": template, "changes": to_json(&changes)? }))
            .await
    }

    /// Begins to migrate the unended instances of one version, and returns the migration's id.
    pub async fn migrate(
        &self,
        from: &str,
        to: &str,
        options: &MigrationOptions,
    ) -> Result<Uuid, Error> {
        let mut request = to_json(options)?;
        (request["from"], request["to"]) = (from.into(), to.into());
        Ok(self.send::<StartMigration>(request).await?.migration)
    }

    /// How far a migration is, with its first instance.
    pub async fn migration(&self, migration: Uuid) -> Result<Migration, Error> {
        self.send::<GetMigration>(json!({ "migration": migration, "limit": 1 }))
            .await
    }

    /// The instances that a migration has not moved, each with the reasons.
    pub fn not_migrated(
        &self,
        migration: Uuid,
    ) -> impl Stream<Item = Result<MigrationItem, Error>> {
        let request = json!({ "migration": migration, "migrated": false, "limit": 1000 });
        self.list(GetMigration::NAME, request)
    }
}
