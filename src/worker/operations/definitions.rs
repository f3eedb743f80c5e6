//! Defining events.

use serde_json::json;

use crate::engine::Source;
use crate::model::event::{Action, Handler, bad_field};
use crate::model::{Code, Refusal, Values, excerpt, json_size, limits, suggestion};
use crate::protocol::{self, DefineEvent, EventInfo, ListEvents, Page, UndefineEvent, page_size};
use crate::store::{Defined, Position};
use crate::worker::call::Call;
use crate::worker::dispatch::{Read, Write};
use crate::worker::events::{outside, sources};
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;
use crate::worker::{Done, Worker};

fn info(defined: &Defined, source_error: Option<String>) -> EventInfo {
    let mut definition: Values =
        serde_json::from_value(json!(defined.definition)).unwrap_or_default();
    definition.remove("name");
    let (name, defined_by) = (defined.definition.name.to_string(), defined.by.to_string());
    EventInfo {
        name,
        definition,
        defined_at: defined.at,
        defined_by,
        source_error,
    }
}

/// Refuses a `start` that would fail for every event, as its template is now.
async fn check_start(txn: &mut Txn, handler: &Handler, path: &str) -> Done {
    let Some(reference) = &handler.template else {
        return Ok(());
    };
    let source = Source::of(
        txn.catalog().resolve(reference)?.id.clone(),
        &reference.path,
    );
    let plan = txn.plan(&source).await?;
    let inputs = || {
        plan.template
            .data
            .iter()
            .filter(|(_, element)| element.input)
    };
    if let Some(name) = handler
        .inputs
        .keys()
        .find(|name| inputs().all(|(input, _)| input != *name))
    {
        let hint = suggestion(name, inputs().map(|(name, _)| name.as_str()));
        return Err(bad_field(
            path,
            format!("`{source}` has no input `{}`{hint}", excerpt(name)),
        )
        .into());
    }
    let mut needed = inputs().filter(|(_, element)| !element.optional && element.default.is_none());
    match needed.find(|(name, _)| !handler.inputs.contains_key(*name)) {
        Some((name, _)) => Err(bad_field(
            path,
            format!("`{source}` needs the input `{name}`; add it to `inputs`"),
        )
        .into()),
        None => Ok(()),
    }
}

impl Write for DefineEvent {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, call: &Call) -> Done<EventInfo> {
        Refusal::at_most(
            "bytes in an event's definition",
            limits::VALUE_BYTES,
            json_size(self),
        )?;
        self.check()?;
        let earlier = txn.catalog().events.get(&self.name).cloned();
        let mut defined = Defined {
            definition: self.clone(),
            at: txn.now(),
            by: call.agent.clone(),
            source_since: txn.now(),
        };
        // The same source goes on where it was.
        match earlier {
            Some(earlier) if earlier.definition.source == self.source => {
                defined.source_since = earlier.source_since
            }
            Some(earlier) => txn.db.undefine(&earlier).await?,
            None => {}
        }
        sources::check(&defined, &txn.worker.settings)?;
        for (index, handler) in self.handlers.iter().enumerate() {
            check_start(txn, handler, &format!("handlers[{index}].inputs")).await?;
            if handler.action == Action::Job {
                txn.db
                    .add_handler_template(&outside::template(handler)?)
                    .await?;
            }
        }
        if self
            .source
            .as_ref()
            .is_some_and(|source| source.cron.is_some() || source.every.is_some())
        {
            let start = Position {
                sequence: 0,
                stored_at: defined.source_since.micros(),
            };
            txn.db.begin_feed(&defined.feed(), start).await?;
        }
        txn.db.define(&defined).await?;
        Ok(info(&defined, None))
    }

    async fn follow_up(&self, worker: &Worker) -> Done {
        worker.ensure_job_kinds().await?;
        let all = worker.store.plain().await?.definitions().await?;
        sources::prepare(
            worker,
            all.iter()
                .find(|defined| defined.definition.name == self.name),
        )
        .await
    }
}

impl Write for UndefineEvent {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<protocol::Done> {
        let catalog = txn.catalog().clone();
        let defined = catalog.events.get(&self.name).ok_or_else(|| {
            let hint = suggestion(&self.name, catalog.events.keys().map(|name| &**name));
            Code::NotFound.because(format!("the event `{}` has no definition{hint}", self.name))
        })?;
        txn.db.undefine(defined).await?;
        Ok(protocol::Done {})
    }

    async fn follow_up(&self, worker: &Worker) -> Done {
        sources::prepare(worker, None).await
    }
}

impl Read for ListEvents {
    async fn read(&self, txn: &mut Txn, _: &Call) -> Done<Page<EventInfo>> {
        let reports = txn.db.source_reports().await?;
        let overdue = txn.now().plus_seconds(-sources::LEASE.as_secs_f64());
        let error = |defined: &Defined| {
            defined.definition.source.as_ref()?;
            let (_, until, trouble) = reports
                .iter()
                .find(|(name, ..)| **name == *defined.definition.name)?;
            let is_left = *until < overdue.micros() && defined.at < overdue;
            is_left
                .then(|| "no worker reads it; see whether their settings have it".to_owned())
                .or(trouble.clone())
        };
        let rest = txn
            .catalog()
            .events
            .iter()
            .filter(|(name, _)| Some(&***name) > self.cursor.as_deref());
        Ok(PageSize::page(
            rest.map(|(name, defined)| (name, info(defined, error(defined)))),
            page_size(self.limit)?,
        ))
    }
}
