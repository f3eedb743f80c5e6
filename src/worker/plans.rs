//! Templates laid out for running. A source's plan never changes, so a worker keeps it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Done;
use super::txn::Txn;
use crate::engine::{Source, Step};
use crate::model::{Code, Plan, TemplateId, Types};

/// The cache starts afresh when it holds this many nodes.
const NODES: usize = 100_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct PlanKey(TemplateId, String);

impl PlanKey {
    pub fn of(source: &Source) -> Self {
        let steps = (!source.steps.is_empty()).then(|| serde_json::to_string(&source.steps).ok());
        Self(source.template.clone(), steps.flatten().unwrap_or_default())
    }
}

#[derive(Default)]
pub struct Cache(Mutex<(HashMap<PlanKey, Arc<Plan>>, usize)>);

impl Cache {
    fn lock(&self) -> MutexGuard<'_, (HashMap<PlanKey, Arc<Plan>>, usize)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn get(&self, key: &PlanKey) -> Option<Arc<Plan>> {
        self.lock().0.get(key).cloned()
    }

    fn put(&self, key: PlanKey, plan: Plan) -> Arc<Plan> {
        let (plans, nodes) = &mut *self.lock();
        if *nodes > NODES {
            (*plans, *nodes) = Default::default();
        }
        *nodes += plan.slots.len() + 10;
        plans.entry(key).or_insert(Arc::new(plan)).clone()
    }
}

/// The plan that one step leads to from `plan`, which is that of `source`.
fn follow(plan: &Plan, source: &Source, step: &Step) -> Done<Plan> {
    match step {
        Step::Embedded(id) => {
            let template = plan
                .find(id)
                .and_then(|node| plan[node].node.embedded())
                .ok_or_else(|| {
                    Code::NotFound.because(format!(
                        "`{source}` has no call `{id}` with an embedded template"
                    ))
                })?;
            Ok(Plan::new(
                Arc::new(template.clone()),
                plan.pins.clone(),
                plan.types.clone(),
            ))
        }
    }
}

impl Txn {
    /// The source's version must have been committed.
    pub async fn plan(&mut self, source: &Source) -> Done<Arc<Plan>> {
        if let Some(plan) = self.worker.plans.get(&PlanKey::of(source)) {
            return Ok(plan);
        }
        let mut reached = Source::of(source.template.clone(), &[]);
        let mut plan = match self.worker.plans.get(&PlanKey::of(&reached)) {
            Some(plan) => plan,
            None => {
                let (template, pins) = self.db.template(&source.template).await?;
                let pinned = pins.types.iter().filter_map(|(name, version)| {
                    Some((
                        name.clone(),
                        self.catalog()
                            .all_types
                            .get(&(name.clone(), *version))?
                            .clone(),
                    ))
                });
                let types: Types = pinned.collect();
                self.worker.plans.put(
                    PlanKey::of(&reached),
                    Plan::new(Arc::new(template), pins, types),
                )
            }
        };
        for step in &source.steps {
            let next = follow(&plan, &reached, step)?;
            reached.steps.push(step.clone());
            plan = self.worker.plans.put(PlanKey::of(&reached), next);
        }
        Ok(plan)
    }
}
