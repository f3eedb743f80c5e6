//! Archiving by request. What a request leaves, the archiver's loop moves.

use serde_json::json;

use crate::model::{Code, InstanceId, Refusal};
use crate::protocol::{
    ArchiveInstance, ArchiveTemplate, Archived, Operation, Settlement, TemplateStatus,
};
use crate::store::{Lead, Shelf, Version};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::Write;
use crate::worker::txn::Txn;

/// The most instances that a request moves itself.
const AT_ONCE: usize = 1_000;

pub fn is_archived(id: InstanceId) -> Refusal {
    Code::InvalidState.because(format!(
        "expected a live instance, but {id} is in the archive, where it can only be read"
    ))
}

impl Txn {
    /// The answer to a write for an instance that the live tables lack.
    pub async fn not_live(&mut self, id: InstanceId) -> Done<Refusal> {
        Ok(if self.db.is_archived(id).await? {
            is_archived(id)
        } else {
            id.not_found()
        })
    }
}

impl Write for ArchiveInstance {
    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<Archived> {
        let id = self.instance;
        txn.db.lock_instance(id).await?;
        let instance = txn.instance(id, &call.agent, Self::ACCESS).await?;
        if txn.db.is_archived(id).await? {
            return Err(is_archived(id).into());
        }
        txn.view(&instance, &call.agent, |run| run.require_archivable())
            .await?;
        let (moved, more) = txn.db.archive(&[id], AT_ONCE).await?;
        Ok(Archived {
            templates: 0,
            instances: moved as u64,
            more,
        })
    }
}

impl Write for ArchiveTemplate {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<Archived> {
        let version = txn.governable(&self.template, &call.agent)?;
        let (id, old) = (version.id.clone(), version.status);
        if old.startable || !old.outdated {
            let found = if old.outdated {
                "startable"
            } else {
                "not outdated"
            };
            let message = format!(
                "expected a version that is outdated and not startable, but `{id}` is {found}; see `template.set_status`"
            );
            return Err(Code::InvalidState
                .because(message)
                .with(json!({ "status": old }))
                .into());
        }
        if let Some(open) = txn
            .db
            .count_open(&id.name, std::slice::from_ref(&id))
            .await?
            .get(&id.version)
        {
            let message = format!(
                "expected all instances of `{id}` to have ended, but found {open} still open; let them finish, or abort them"
            );
            return Err(Code::InvalidState
                .because(message)
                .with(json!({ "open_instances": open }))
                .into());
        }
        let status = TemplateStatus {
            callable: false,
            derivable: false,
            migratable_to: false,
            ..old
        };
        txn.check_calls(&version, status).await?;
        txn.db
            .put_version(&Version {
                status,
                archived: true,
                lock: None,
                ..version
            })
            .await?;

        let window = txn
            .db
            .window(Shelf::Live, &[Lead::of_version(&id)], None, AT_ONCE)
            .await?;
        let tops = txn
            .db
            .lock_ended(&window.ids, txn.now(), &[Settlement::RollingBack])
            .await?;
        let (moved, has_left_some) = txn.db.archive(&tops, AT_ONCE).await?;
        let rest = txn
            .db
            .window(Shelf::Live, &[Lead::of_version(&id)], None, 1)
            .await?;
        Ok(Archived {
            templates: 1,
            instances: moved as u64,
            more: has_left_some || !rest.ids.is_empty(),
        })
    }
}
