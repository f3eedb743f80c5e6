//! Which index terms narrow a search.

use serde_json::{Value, json};

use super::listing::{Mark, Term, term};
use crate::model::filter::{Filter, Op};
use crate::model::{InstanceId, TemplateId};
use crate::protocol::Status;

/// The most terms in one lead, and the most leads that a search tries.
const TERMS: usize = 1_000;
const LEADS: usize = 8;

/// Every instance that a search may find has one of these terms, or is one of these.
#[derive(Clone, Debug, Default)]
pub struct Lead {
    pub(super) terms: Vec<Term>,
    pub(super) ids: Vec<InstanceId>,
}

/// The deployed versions of a name.
pub type Versions<'a> = &'a dyn Fn(&str) -> Vec<TemplateId>;

impl FromIterator<Term> for Lead {
    fn from_iter<I: IntoIterator<Item = Term>>(terms: I) -> Self {
        Self {
            terms: terms.into_iter().collect(),
            ids: Vec::new(),
        }
    }
}

impl FromIterator<Lead> for Lead {
    fn from_iter<I: IntoIterator<Item = Lead>>(leads: I) -> Self {
        let mut all = Self::default();
        for lead in leads {
            all.terms.extend(lead.terms);
            all.ids.extend(lead.ids);
        }
        all.terms.sort_unstable();
        all.terms.dedup();
        all
    }
}

fn of_statuses(statuses: [Status; 3]) -> impl Iterator<Item = Term> {
    (statuses.into_iter()).filter_map(|status| term("status", &json!(status)))
}

impl Lead {
    pub fn of_version(id: &TemplateId) -> Self {
        Self::from_iter([Mark::Version(&id.to_string()).term()])
    }

    /// Has all that have ended.
    pub fn ended() -> Self {
        of_statuses(Status::ENDED).collect()
    }

    /// Has exactly those that have not.
    pub fn open() -> Self {
        let going = [Status::Running, Status::Suspended, Status::SoftlySuspended];
        of_statuses(going).chain([Mark::Ending.term()]).collect()
    }

    /// Has all that an agent who is no admin may read.
    pub fn readable_by(agent: &str) -> Option<Self> {
        let own = term("initiator", &json!(agent))?;
        Some(Self::from_iter([own, Mark::Supervised.term()]))
    }

    /// The leads of a filter with no `detect` in it. Any one of them will do.
    pub fn all_of(filter: &Filter, versions: Versions<'_>) -> Vec<Self> {
        let inner = |filter| Self::all_of(filter, versions);
        let mut leads = match filter {
            Filter::And(all) => all.iter().flat_map(inner).collect(),
            Filter::Or(any) => {
                let each: Option<Self> = any.iter().map(|one| inner(one).pop()).collect();
                Vec::from_iter(each)
            }
            Filter::Compare { path, op, value } => match &path[..] {
                [field] => Vec::from_iter(Self::of(field, *op, value, versions)),
                [data, name] if data == "data" && name != "*" => {
                    Vec::from_iter(Self::of(&format!("data.{name}"), *op, value, versions))
                }
                _ => Vec::new(),
            },
            _ => Vec::new(),
        };
        leads.retain(|lead| lead.terms.len() <= TERMS);
        leads.truncate(LEADS);
        leads
    }

    fn of(field: &str, op: Op, value: &Value, versions: Versions<'_>) -> Option<Self> {
        match (field, op, value) {
            (_, Op::In, Value::Array(all)) => (all.iter())
                .map(|one| Self::of(field, Op::Eq, one, versions))
                .collect(),
            ("incidents", Op::Gt | Op::Ge | Op::Eq | Op::Ne, Value::Number(number)) => {
                let zero_fits = match (op, number.as_f64()?) {
                    (Op::Gt, bound) => 0.0 > bound,
                    (Op::Ge, bound) => 0.0 >= bound,
                    (op, other) => (other == 0.0) == (op == Op::Eq),
                };
                (!zero_fits).then(|| Self::from_iter([Mark::Failed.term()]))
            }
            ("instance", Op::Eq, Value::String(id)) => Some(Self {
                terms: Vec::new(),
                ids: Vec::from_iter(id.parse().ok()),
            }),
            ("template", Op::Eq, Value::String(id)) => {
                let version = id.split('/').next()?;
                Some(Self::from_iter([Mark::Version(version).term()]))
            }
            ("template", Op::Like, Value::String(pattern)) => {
                let (name, rest) = pattern.split_once('@')?;
                let is_plain = !name.replace("\\_", "").contains(['%', '_', '\\']);
                let mut versions = is_plain.then(|| versions(&name.replace('\\', "")))?;
                let number = rest.split('/').next().and_then(|first| first.parse().ok());
                versions.retain(|id| number.is_none_or(|number: u32| id.version == number));
                Some(versions.iter().map(Self::of_version).collect())
            }
            (_, Op::Eq, value) => Some(Self::from_iter([term(field, value)?])),
            _ => None,
        }
    }
}
