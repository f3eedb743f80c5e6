//! The waits or the kept events of one slot, read a growing stretch at a time.

use std::collections::{HashMap, VecDeque};

use crate::store::{Range, Slot};

pub type Lines<T> = HashMap<Slot, Line<T>>;

/// As much of one slot as has been read, oldest first.
pub struct Line<T> {
    /// Each with its number.
    pub read: VecDeque<(i64, T)>,
    /// How many to read next. Zero at the end.
    pub more: usize,
    last: i64,
}

/// The answer may be among what has not been read.
pub struct Unread;

impl<T> Line<T> {
    pub fn new(more: usize) -> Self {
        Self {
            read: VecDeque::new(),
            last: 0,
            more,
        }
    }

    pub fn range(&self, slot: Slot) -> Range {
        Range {
            slot,
            after: self.last,
            limit: self.more,
        }
    }

    pub fn extend(&mut self, found: Vec<(i64, T)>) {
        self.more = if found.len() < self.more {
            0
        } else {
            (4 * self.more).min(256)
        };
        self.last = found.last().map_or(self.last, |(number, _)| *number);
        self.read.extend(found);
    }

    /// The number and position of the first that fits.
    pub fn first(&self, fits: impl Fn(i64, &T) -> bool) -> Result<Option<(i64, usize)>, Unread> {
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
