//! Brings events and waits together, after the batch's commands and in their transaction.
//!
//! Between transactions, no kept event fits a wait in the database. So a new event goes straight to
//! the oldest wait that it fits, or is kept, and a new wait takes the oldest kept event that fits
//! it, or is stored. The locks on event names keep the two from passing each other.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use super::{Batch, Hints};
use crate::engine::{Event, Letter, WaitRow};
use crate::model::{Code, InstanceId, Org};
use crate::store::{Error, Range, Slot};
use crate::worker::call::rejected;
use crate::worker::{Done, Trouble};

/// The most kept events that one batch delivers. The instances go on in the next.
const DELIVERIES: usize = 1_000;

/// As much of one slot as has been read, oldest first.
struct Line<T> {
    read: VecDeque<(i64, T)>,
    last: i64,
    /// How many to read next. Zero at the end.
    more: usize,
}

impl<T> Line<T> {
    fn new(more: usize) -> Self {
        Self {
            read: VecDeque::new(),
            last: 0,
            more,
        }
    }

    fn range(&self, slot: Slot) -> Range {
        Range {
            slot,
            after: self.last,
            limit: self.more,
        }
    }

    fn extend(&mut self, found: Vec<(i64, T)>) {
        self.more = if found.len() < self.more {
            0
        } else {
            (4 * self.more).min(256)
        };
        self.last = found.last().map_or(self.last, |(number, _)| *number);
        self.read.extend(found);
    }

    /// The number and position of the first that fits. An error if it may be among the unread.
    fn first(&self, fits: impl Fn(i64, &T) -> bool) -> Result<Option<(i64, usize)>, Unread> {
        match self
            .read
            .iter()
            .position(|(number, each)| fits(*number, each))
        {
            None if self.more > 0 => Err(Unread),
            found => Ok(found.map(|position| (self.read[position].0, position))),
        }
    }
}

struct Unread;

type Lines<T> = HashMap<Slot, Line<T>>;

fn fits(wait: &WaitRow, event: &Event, org: &Org) -> bool {
    wait.filter
        .as_ref()
        .is_none_or(|filter| filter.matches(&event.payload, &org.vocabulary))
}

/// The slots of the waits that may take an event.
fn slots(event: &Event) -> impl Iterator<Item = Slot> {
    let keyed = event
        .key
        .as_deref()
        .map(|key| Slot::of(&event.name, Some(key)));
    keyed.into_iter().chain([Slot::of(&event.name, None)])
}

fn slot(wait: &WaitRow) -> Slot {
    Slot::of(&wait.event, wait.key.as_deref())
}

struct Matching<'b> {
    batch: &'b mut Batch,
    hints: &'b mut Hints,
    /// The event names that are locked, and whether alone.
    names: BTreeMap<Slot, bool>,
    /// Instances that another transaction has locked.
    busy: HashSet<InstanceId>,
    taken: HashSet<i64>,
}

impl Batch {
    pub(super) async fn match_events(&mut self, hints: &mut Hints) -> Done {
        let mut matching = Matching {
            batch: self,
            hints,
            names: BTreeMap::new(),
            busy: HashSet::new(),
            taken: HashSet::new(),
        };
        // A delivery can end an instance, which then gives back the events that it held.
        loop {
            let events = std::mem::take(&mut matching.batch.events);
            matching.lock_names(&events).await?;
            matching.bring(events).await?;
            matching.serve_new_waits().await?;
            if matching.batch.events.is_empty() {
                matching.batch.writes.taken_events.extend(matching.taken);
                return Ok(());
            }
            // Those events may have been kept before, and get their numbers back.
            let taken: Vec<_> = matching.taken.drain().collect();
            matching.batch.txn.db.remove_kept(&taken).await?;
            for changed in &mut matching.batch.changed {
                changed.waiting.clone_from(&changed.registered);
            }
        }
    }

    /// The waits of a changed instance that have not looked for a kept event yet.
    fn new_waits(&self, place: usize) -> Vec<WaitRow> {
        let changed = &self.changed[place];
        let mut waits = changed.instance.waits(&changed.plan);
        waits.retain(|wait| !changed.waiting.contains(wait));
        waits
    }

    fn all_new_waits(&self) -> impl Iterator<Item = WaitRow> {
        (0..self.changed.len()).flat_map(|place| self.new_waits(place))
    }

    /// Whether the event is used up: delivered, or rejected because its values do not fit.
    async fn deliver(&mut self, id: InstanceId, wait: &WaitRow, event: &Event) -> Done<bool> {
        match self.run(id, None, |run| run.deliver(wait, event)).await {
            Err(Trouble::Refused(refusal)) if refusal.code == Code::InvalidState => Ok(false),
            Err(Trouble::Refused(refusal)) => {
                let subject = self.txn.worker.settings.namespace.event(&event.name);
                let body = event.payload.to_string();
                self.writes.rejected.push(rejected(
                    &subject,
                    body.as_bytes(),
                    self.txn.now(),
                    refusal,
                ));
                Ok(true)
            }
            other => Ok(other?.is_some()),
        }
    }
}

impl Matching<'_> {
    /// Locks the names of these events and of the new waits. Only the first locks are waited for.
    async fn lock_names(&mut self, events: &[Event]) -> Done {
        let waits = self
            .batch
            .all_new_waits()
            .map(|wait| (Slot::of(&wait.event, None), false));
        let events = events
            .iter()
            .map(|event| (Slot::of(&event.name, None), true));
        for (name, alone) in waits.chain(events) {
            *self.hints.names.entry(name).or_default() |= alone;
        }
        let mut wanted = self.hints.names.clone();
        wanted.retain(|name, alone| self.names.get(name) != Some(alone));
        if !wanted.is_empty() {
            self.batch
                .txn
                .db
                .lock_names(&wanted, self.names.is_empty())
                .await?;
            self.names.extend(wanted);
        }
        Ok(())
    }

    /// Reads on in these slots, and locks the instances that wait there.
    async fn read_waits(
        &mut self,
        lines: &mut Lines<(InstanceId, WaitRow)>,
        slots: &[Slot],
    ) -> Done {
        let ranges: Vec<_> = slots.iter().map(|slot| lines[slot].range(*slot)).collect();
        let found = self.batch.txn.db.waits(&ranges).await?;
        let owners = found.iter().flatten().map(|(_, (id, _))| *id);
        let unlocked: Vec<_> = owners.filter(|id| !self.batch.has(*id)).collect();
        if !unlocked.is_empty() {
            for (id, state) in self.batch.txn.db.try_lock(&unlocked).await? {
                match state {
                    Some(state) => drop(self.batch.locked.insert(id, state)),
                    None => drop(self.busy.insert(id)),
                }
            }
            self.hints.instances.extend(unlocked);
        }
        for (slot, found) in slots.iter().zip(found) {
            lines.entry(*slot).and_modify(|line| line.extend(found));
        }
        Ok(())
    }

    /// Gives each event to a stored wait, or keeps it.
    async fn bring(&mut self, events: Vec<Event>) -> Done {
        let mut lines = Lines::new();
        for slot in events.iter().flat_map(slots) {
            lines.entry(slot).or_insert(Line::new(0)).more += 1;
        }
        if !lines.is_empty() {
            let all: Vec<_> = lines.keys().copied().collect();
            self.read_waits(&mut lines, &all).await?;
        }
        let (mut kept, now) = (Vec::new(), self.batch.txn.now());
        for event in events.into_iter().filter(|event| event.expires >= now) {
            if !self.offer(&mut lines, &event).await? {
                kept.push(event);
            }
        }
        Ok(self.batch.txn.db.keep(&kept).await?)
    }

    /// Whether the event is used up.
    async fn offer(
        &mut self,
        lines: &mut Lines<(InstanceId, WaitRow)>,
        event: &Event,
    ) -> Done<bool> {
        let (org, own) = (
            self.batch.txn.org().clone(),
            slots(event).collect::<Vec<_>>(),
        );
        loop {
            let (mut oldest, mut unread) = (None, Vec::new());
            for &slot in &own {
                match lines[&slot].first(|_, (_, wait)| fits(wait, event, &org)) {
                    Ok(first) => {
                        oldest = oldest
                            .into_iter()
                            .chain(first.map(|first| (first, slot)))
                            .min()
                    }
                    Err(Unread) => unread.push(slot),
                }
            }
            if !unread.is_empty() {
                self.read_waits(lines, &unread).await?;
                continue;
            }
            let Some(((_, position), slot)) = oldest else {
                return Ok(false);
            };
            let (id, wait) = &lines[&slot].read[position].1;
            if !self.batch.has(*id) && self.busy.contains(id) {
                return Err(Error::Race("a waiting instance is locked".to_owned()).into());
            }
            let rejected = self.batch.writes.rejected.len();
            let is_used = self.batch.deliver(*id, wait, event).await?;
            // A wait that an event does not fit goes on waiting.
            if self.batch.writes.rejected.len() == rejected {
                lines
                    .entry(slot)
                    .and_modify(|line| drop(line.read.remove(position)));
            }
            if is_used {
                return Ok(true);
            }
        }
    }

    /// Gives kept events to the new waits, and to the waits that follow from that.
    async fn serve_new_waits(&mut self) -> Done {
        let mut lines = Lines::new();
        loop {
            let mut unread = HashSet::new();
            for place in 0..self.batch.changed.len() {
                unread.extend(self.serve(place, &mut lines).await?);
            }
            if self.taken.len() >= DELIVERIES {
                // A wait that is not stored can be passed by no new event.
                let batch = &mut *self.batch;
                let unserved =
                    (0..batch.changed.len()).filter(|place| !batch.new_waits(*place).is_empty());
                let letters: Vec<_> = unserved
                    .map(|place| (batch.changed[place].instance.id, Letter::GoOn))
                    .collect();
                batch.writes.mail.extend(letters);
                return Ok(());
            }
            if unread.is_empty() {
                return Ok(());
            }
            self.lock_names(&[]).await?;
            let ranges: Vec<_> = unread
                .into_iter()
                .map(|slot| lines[&slot].range(slot))
                .collect();
            let now = self.batch.txn.now();
            for (range, found) in ranges
                .iter()
                .zip(self.batch.txn.db.kept(&ranges, now).await?)
            {
                lines
                    .entry(range.slot)
                    .and_modify(|line| line.extend(found));
            }
        }
    }

    /// Takes one instance as far as the events that have been read allow. Returns the slots that
    /// have to be read for it to go on.
    async fn serve(&mut self, place: usize, lines: &mut Lines<Event>) -> Done<Vec<Slot>> {
        let (id, org) = (
            self.batch.changed[place].instance.id,
            self.batch.txn.org().clone(),
        );
        while self.taken.len() < DELIVERIES {
            let (mut fitting, mut unread) = (Vec::new(), Vec::new());
            for wait in self.batch.new_waits(place) {
                let (slot, taken) = (slot(&wait), &self.taken);
                let line = lines.entry(slot).or_insert(Line::new(2));
                match line
                    .first(|number, event| !taken.contains(&number) && fits(&wait, event, &org))
                {
                    Ok(Some(first)) => fitting.push((first, slot, wait)),
                    Ok(None) => self.batch.changed[place].waiting.push(wait),
                    Err(Unread) => unread.push(slot),
                }
            }
            let oldest = fitting.into_iter().min_by_key(|(first, ..)| *first);
            let Some(((number, position), slot, wait)) = oldest.filter(|_| unread.is_empty())
            else {
                return Ok(unread);
            };
            if self
                .batch
                .deliver(id, &wait, &lines[&slot].read[position].1)
                .await?
            {
                self.taken.insert(number);
                lines
                    .entry(slot)
                    .and_modify(|line| drop(line.read.remove(position)));
            } else {
                self.batch.changed[place].waiting.push(wait);
            }
        }
        Ok(Vec::new())
    }
}
