//! Changing and reading the organisation.

use std::collections::{BTreeSet, HashSet};

use uuid::Uuid;

use crate::model::{Agent, Code, Org, Refusal, Unit, excerpt, parse, suggestion};
use crate::protocol::{
    self, Access, AgentInfo, ListOrg, OrgChanged, OrgEntry, Page, PutOrg, RemoveFromOrg,
    ResolveRule, UnitInfo, page_size,
};
use crate::worker::Done;
use crate::worker::call::Call;
use crate::worker::dispatch::{Read, Write};
use crate::worker::fit::PageSize;
use crate::worker::txn::Txn;

const BLOB_BYTES: usize = 32 * 1024 * 1024;

async fn unpack(txn: &mut Txn, id: Uuid) -> Done<PutOrg> {
    let blob = txn.db.blob(id, false).await?.filter(|blob| blob.finished);
    let blob =
        blob.ok_or_else(|| Code::NotFound.because(format!("there is no finished blob {id}")))?;
    let size = blob.size as usize;
    Refusal::at_most("bytes of agents and units at once", BLOB_BYTES, size)?;
    Ok(parse::from_slice(&txn.db.blob_bytes(id, 0, size).await?)?)
}

impl OrgChanged {
    /// Counts an entry, and says whether it has to be written.
    fn count<T: PartialEq>(&mut self, known: Option<&T>, given: &T) -> bool {
        match known {
            None => self.created += 1,
            Some(known) if known == given => self.unchanged += 1,
            Some(_) => self.changed += 1,
        }
        known != Some(given)
    }
}

impl Write for PutOrg {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<OrgChanged> {
        let mut given = self.clone();
        if let Some(blob) = self.blob {
            let packed = unpack(txn, blob).await?;
            given.agents.extend(packed.agents);
            given.units.extend(packed.units);
        }
        let mut problems: Vec<_> = given.problems().into_iter().map(|(_, each)| each).collect();
        let PutOrg {
            mut agents,
            mut units,
            ..
        } = given;
        let (org, mut counts) = (txn.org(), OrgChanged::default());
        agents.retain(|agent| counts.count(org.agents.get(&agent.id), agent));
        units.retain(|unit| counts.count(org.units.get(&unit.id), unit));
        let after = Org::new(
            org.agents.values().chain(&agents).cloned().collect(),
            org.units.values().chain(&units).cloned().collect(),
            Default::default(),
            Default::default(),
        );
        problems.extend(after.cycles());
        Refusal::unless_none(problems)?;
        if !agents.is_empty() || !units.is_empty() {
            txn.db.put_org(&agents, &units).await?;
        }
        Ok(counts)
    }
}

fn unknown<'a>(kind: &str, id: &str, known: impl Iterator<Item = &'a str>) -> Refusal {
    let (hint, id) = (suggestion(id, known), excerpt(id));
    Code::NotFound.because(format!("there is no {kind} `{id}`{hint}"))
}

impl Write for RemoveFromOrg {
    const CHANGES_DIRECTORY: bool = true;

    async fn write(&self, txn: &mut Txn, _: &Call) -> Done<protocol::Done> {
        let org = txn.org();
        if let Some(id) = self.agents.iter().find(|id| !org.agents.contains_key(*id)) {
            return Err(unknown("agent", id, org.agents.keys().map(|id| &**id)).into());
        }
        if let Some(id) = self.units.iter().find(|id| !org.units.contains_key(*id)) {
            return Err(unknown("unit", id, org.units.keys().map(String::as_str)).into());
        }
        let agents: HashSet<_> = self.agents.iter().collect();
        let units: HashSet<_> = self.units.iter().collect();
        let staying = org
            .agents
            .values()
            .filter(|agent| !agents.contains(&agent.id));
        let members = staying.flat_map(|agent| agent.units.iter().map(|unit| (&*agent.id, unit)));
        let below = org.units.values().filter(|unit| !units.contains(&unit.id));
        let below = below.filter_map(|unit| Some((unit.id.as_str(), unit.parent.as_ref()?)));
        // A rule on the unit would go on selecting them.
        if let Some((inner, unit)) = members.chain(below).find(|(_, unit)| units.contains(unit)) {
            let (inner, unit) = (excerpt(inner), excerpt(unit));
            let message = format!(
                "expected an empty unit, but `{inner}` is in `{unit}`; move its members and sub-units, or remove them with it"
            );
            return Err(Code::InvalidState.because(message).into());
        }
        if !agents.is_empty() || !units.is_empty() {
            txn.db.remove_from_org(&self.agents, &self.units).await?;
        }
        Ok(protocol::Done {})
    }
}

fn agent_entry(org: &Org, agent: &Agent) -> OrgEntry {
    OrgEntry::Agent(AgentInfo {
        id: agent.id.to_string(),
        name: agent.name.clone(),
        roles: agent.roles.clone(),
        units: agent.units.clone(),
        manager: agent.manager.as_ref().map(ToString::to_string),
        attributes: agent.attributes.clone(),
        absence: org.absences.get(&agent.id).cloned(),
    })
}

fn unit_entry(unit: &Unit) -> OrgEntry {
    let Unit { id, name, parent } = unit.clone();
    OrgEntry::Unit(UnitInfo { id, name, parent })
}

impl Read for ListOrg {
    async fn read(&self, txn: &mut Txn, _: &Call) -> Done<Page<OrgEntry>> {
        let (org, after) = (txn.org(), self.cursor.as_deref().unwrap_or_default());
        let units = self.units == Some(true);
        let entries: Box<dyn Iterator<Item = _>> = if units {
            let rest = org.units.values().filter(|unit| *unit.id > *after);
            Box::new(rest.map(|unit| (unit.id.as_str(), unit_entry(unit))))
        } else {
            let rest = org.agents.values().filter(|agent| *agent.id > *after);
            Box::new(rest.map(|agent| (&*agent.id, agent_entry(org, agent))))
        };
        if let Some(filter) = &self.filter {
            filter.check_paths(Self::fields(units), &org.vocabulary)?;
        }
        let fitting = entries.filter(|(_, entry)| {
            self.filter.as_ref().is_none_or(|filter| {
                serde_json::to_value(entry)
                    .is_ok_and(|entry| filter.matches(&entry, &org.vocabulary))
            })
        });
        Ok(PageSize::page(fitting, page_size(self.limit)?))
    }
}

impl Read for ResolveRule {
    async fn read(&self, txn: &mut Txn, call: &Call) -> Done<Page<String>> {
        txn.org().check_rule(&self.rule)?;
        let rule = match self.instance {
            Some(id) => {
                let instance = txn.instance(id, &call.agent, Access::Supervisor).await?;
                instance.bind(&*txn.plan(&instance.source).await?, &self.rule, None)
            }
            None if self.rule.needs_instance() => {
                let message = "expected `instance`, because the rule has `agent_in`, `initiator` or `performer_of`";
                return Err(Code::InvalidRequest.because(message).into());
            }
            None => self.rule.clone(),
        };
        let after = self.cursor.as_deref().unwrap_or_default();
        let ids: BTreeSet<_> = txn
            .org()
            .resolve(&rule)
            .filter(|id| ***id > *after)
            .collect();
        let rows = ids.into_iter().map(|id| (id, id.to_string()));
        Ok(PageSize::page(rows, page_size(self.limit)?))
    }
}
