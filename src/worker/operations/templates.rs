//! Reading templates.

use super::start::may_start;
use crate::engine::Source;
use crate::protocol::{GetTemplate, Mode, TemplateInfo};
use crate::worker::Done;
use crate::worker::call::{Call, internal};
use crate::worker::dispatch::Read;
use crate::worker::txn::Txn;

impl Read for GetTemplate {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<TemplateInfo> {
        let version = txn.catalog().resolve(&self.template)?.clone();
        // Whoever may see a template sees those embedded in it.
        let outermost = txn.plan(&Source::of(version.id.clone(), &[])).await?;
        may_start(
            txn.org(),
            &outermost.template,
            &call.agent,
            Mode::Production,
        )?;
        let source = Source::of(version.id.clone(), &self.template.path);
        let plan = txn.plan(&source).await?;
        Ok(TemplateInfo {
            id: source.to_string(),
            name: plan.template.name.to_string(),
            version: version.id.version,
            derived_from: version.derived_from.map(|id| id.to_string()),
            status: version.status,
            deployed_at: version.deployed_at,
            deployed_by: version.deployed_by.to_string(),
            definition: Some(serde_json::to_value(&plan.template).map_err(internal)?),
        })
    }
}
