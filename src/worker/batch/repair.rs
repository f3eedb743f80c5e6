//! `instance.repair`: writes anew whatever should follow from an instance's state and does not.

use super::{Batch, Wants, Work};
use crate::protocol::{Operation, Repair, Repaired};
use crate::store::{Listing, Survey};
use crate::worker::Done;
use crate::worker::call::Call;

/// The most faults that a reply and the history name.
const NAMED: usize = 100;

fn faults<T>(survey: &Survey<T>, what: &str, node: impl Fn(&T) -> &str) -> Vec<String> {
    let missing = survey.missing.iter().map(|one| (one, "missing"));
    let named = missing.chain(survey.wrong.iter().map(|one| (one, "wrong")));
    let stray = format!("a {what} belonged to no node");
    named
        .map(|(one, fault)| format!("the {what} of `{}` was {fault}", node(one)))
        .chain(std::iter::repeat_n(stray, survey.stray()))
        .collect()
}

impl Work for Repair {
    type Output = Repaired;

    /// It compares the database with the instance, so no earlier command may have changed one alone.
    const ALONE: bool = true;

    fn wants(&self, wants: &mut Wants) {
        wants.rows.instances.push(self.instance);
    }

    async fn apply(&self, batch: &mut Batch, call: &Call) -> Done<Repaired> {
        let id = self.instance;
        let Some((instance, plan)) = batch.get(id).await? else {
            return Err(batch.txn.not_live(id).await?.into());
        };
        (batch
            .txn
            .view(&instance, &call.agent, |run| run.authorise(Self::ACCESS)))
        .await?;

        let (db, derived) = (&mut batch.txn.db, instance.derived(&plan));
        let items = db.survey_items(id, derived.items).await?;
        let waits = db.survey_waits(id, derived.waits).await?;
        let mut wrong = db.survey_columns(&instance, instance.due(&plan)).await?;
        if !db.mend_listing(Listing::of(&instance, &plan)).await? {
            wrong.push("its entry for searches");
        }
        let mut found = faults(&items, "work item", |item| &item.view.node);
        found.extend(faults(&waits, "wait", |wait| &wait.holder));
        found.extend(wrong.into_iter().map(|what| format!("{what} was wrong")));
        found.truncate(NAMED);

        batch
            .run(id, Some(&call.agent), |run| run.repair(&found))
            .await?;
        batch
            .txn
            .db
            .remove_rows(id, &items.bad_rows, &waits.bad_rows)
            .await?;
        // The batch writes whatever the database is not known to have.
        for changed in &mut batch.changed {
            changed.stored.items.clone_from(&items.sound);
            changed.waiting.clone_from(&waits.sound);
            changed.registered.clone_from(&waits.sound);
        }
        Ok(Repaired {
            found,
            status: instance.status,
            republished: instance.published_sessions().count() as u32,
        })
    }
}
