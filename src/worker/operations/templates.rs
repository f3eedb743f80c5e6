//! Reading templates: one, a list, a graph, or the versions of a name.

use std::time::Instant;

use super::search::PATIENCE;
use super::start::{may_start, supervises};
use crate::engine::{Source, graph};
use crate::model::{AgentId, Code, Id, TemplateId, TemplateRef};
use crate::protocol::{
    Access, GetGraph, GetTemplate, GetTemplateTree, Graph, ListTemplates, Mode, Page, TemplateInfo,
    TemplateTree, TreeVersion, page_size, read_cursor,
};
use crate::store::{Shelf, Version};
use crate::worker::call::{Call, internal};
use crate::worker::dispatch::Read;
use crate::worker::fit::{PAGE_BYTES, PageSize};
use crate::worker::txn::Txn;
use crate::worker::{Done, Trouble};

impl Txn {
    /// Whoever may see a template sees those embedded in it.
    async fn may_see(&mut self, id: &TemplateId, agent: &AgentId) -> Done {
        if self.org().is_admin(agent) {
            return Ok(());
        }
        let outermost = self.plan(&Source::of(id.clone(), &[])).await?;
        Ok(may_start(
            self.org(),
            &outermost.template,
            agent,
            Mode::Production,
        )?)
    }

    /// A version, without its definition.
    fn summary(&self, version: &Version) -> TemplateInfo {
        TemplateInfo {
            id: version.id.to_string(),
            name: version.id.name.to_string(),
            version: version.id.version,
            derived_from: version.derived_from.as_ref().map(ToString::to_string),
            status: version.status,
            archived: version.archived,
            lock: version.lock_at(self.now()).cloned(),
            deployed_at: version.deployed_at,
            deployed_by: version.deployed_by.to_string(),
            definition: None,
        }
    }

    async fn describe(&mut self, version: &Version, path: &[Id]) -> Done<TemplateInfo> {
        let source = Source::of(version.id.clone(), path);
        let plan = self.plan(&source).await?;
        Ok(TemplateInfo {
            id: source.to_string(),
            name: plan.template.name.to_string(),
            definition: Some(serde_json::to_value(&plan.template).map_err(internal)?),
            ..self.summary(version)
        })
    }
}

impl Read for GetTemplate {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<TemplateInfo> {
        let version = txn.catalog().resolve(&self.template)?.clone();
        txn.may_see(&version.id, &call.agent).await?;
        txn.describe(&version, &self.template.path).await
    }
}

impl ListTemplates {
    async fn wants(&self, txn: &mut Txn, version: &Version, agent: &AgentId) -> Done<bool> {
        let is_startable =
            version.status.startable && version.require_unlocked(agent, txn.now()).is_ok();
        if version.archived != self.archived.unwrap_or(false)
            || self.startable == Some(!is_startable)
        {
            return Ok(false);
        }
        match txn.may_see(&version.id, agent).await {
            Err(Trouble::Refused(_)) => return Ok(false),
            other => other?,
        }
        let Some(filter) = &self.filter else {
            return Ok(true);
        };
        let info = serde_json::to_value(txn.describe(version, &[]).await?).map_err(internal)?;
        Ok(filter.matches(&info, &txn.org().vocabulary))
    }
}

impl Read for ListTemplates {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Page<TemplateInfo>> {
        let (limit, after) = (
            page_size(self.limit)?,
            read_cursor::<TemplateId>(self.cursor.as_deref())?,
        );
        if let Some(filter) = &self.filter {
            filter.check_paths(&TemplateInfo::FIELDS, &txn.org().vocabulary)?;
        }
        let (catalog, mut rows, began) = (txn.catalog().clone(), Vec::new(), Instant::now());
        let versions = catalog
            .templates
            .values()
            .flat_map(|versions| versions.values());
        let versions: Vec<_> = versions
            .filter(|version| Some(&version.id) > after.as_ref())
            .collect();
        let mut stopped_at = None;
        for version in versions {
            if self.wants(txn, version, &call.agent).await? {
                rows.push((version.id.clone(), txn.summary(version)));
            }
            if rows.len() > limit || began.elapsed() > PATIENCE {
                stopped_at = Some(version.id.to_string());
                break;
            }
        }
        let mut page = PageSize::page(rows, limit);
        page.next = page.next.or(stopped_at);
        Ok(page)
    }
}

impl Read for GetGraph {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Graph> {
        let skip = read_cursor(self.cursor.as_deref())?.unwrap_or(0);
        let (source, instance) = match (&self.template, self.instance) {
            (Some(reference), None) => {
                let id = txn.catalog().resolve(reference)?.id.clone();
                txn.may_see(&id, &call.agent).await?;
                (Source::of(id, &reference.path), None)
            }
            (None, Some(id)) => {
                let instance = txn.instance(id, &call.agent, Access::Reader).await?;
                (instance.source.clone(), Some(instance))
            }
            (given, _) => {
                let found = if given.is_some() { "both" } else { "neither" };
                let message = format!("expected `template` or `instance`, but found {found}");
                return Err(Code::InvalidRequest.because(message).into());
            }
        };
        let plan = txn.plan(&source).await?;
        let whole = graph(&source, &plan, instance.as_ref(), self.locale.as_deref());
        Ok(whole.page(skip, PAGE_BYTES))
    }
}

impl Read for GetTemplateTree {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<TemplateTree> {
        let (limit, after) = (
            page_size(self.limit)?,
            read_cursor::<u32>(self.cursor.as_deref())?,
        );
        let (catalog, name) = (txn.catalog().clone(), &self.name);
        let version = catalog.latest(name).map(|latest| latest.id.version);
        let latest = catalog.resolve(&TemplateRef {
            name: name.clone(),
            version,
            path: Vec::new(),
        })?;
        let plan = txn.plan(&Source::of(latest.id.clone(), &[])).await?;
        if !supervises(txn.org(), &plan.template, &call.agent) {
            let message = format!(
                "expected an admin or a supervisor of `{}`, but `{}` is not",
                latest.id, call.agent
            );
            return Err(Code::Forbidden.because(message).into());
        }

        let versions = catalog.templates[name]
            .values()
            .filter(|one| Some(one.id.version) > after);
        let versions: Vec<_> = versions.take(limit).collect();
        let ids: Vec<_> = versions.iter().map(|version| version.id.clone()).collect();
        let live = txn.db.count_instances(Shelf::Live, &ids).await?;
        let archived = txn.db.count_instances(Shelf::Archive, &ids).await?;
        let open = txn.db.count_open(name, &ids).await?;
        let counted = versions.iter().zip(live.into_iter().zip(archived));
        let counted = counted.map(|(one, (live, archived))| TreeVersion {
            id: one.id.to_string(),
            version: one.id.version,
            derived_from: one.derived_from.as_ref().map(ToString::to_string),
            status: one.status,
            archived: one.archived,
            instances: live + archived,
            open_instances: open.get(&one.id.version).copied().unwrap_or(0),
            archived_instances: archived,
        });
        Ok(TemplateTree {
            name: name.to_string(),
            versions: counted.collect(),
            next: ids
                .last()
                .filter(|last| **last != latest.id)
                .map(|last| last.version.to_string()),
        })
    }
}
