//! A set of numbers that stays small while they come in runs.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// Sorted, half-open, and never touching.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ranges(Vec<(u32, u32)>);

impl Ranges {
    pub fn of(range: Range<u32>) -> Self {
        Self(Vec::from_iter(
            (!range.is_empty()).then_some((range.start, range.end)),
        ))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> u32 {
        self.0.iter().map(|(start, end)| end - start).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        self.0.iter().flat_map(|&(start, end)| start..end)
    }

    pub fn insert(&mut self, number: u32) {
        self.remove(number);
        let at = self.0.partition_point(|&(start, _)| start < number);
        self.0.insert(at, (number, number + 1));
        self.0.dedup_by(|later, earlier| {
            let touch = earlier.1 == later.0;
            if touch {
                earlier.1 = later.1;
            }
            touch
        });
    }

    /// Whether it was there.
    pub fn remove(&mut self, number: u32) -> bool {
        let at = self.0.partition_point(|&(_, end)| end <= number);
        let Some(&(start, end)) = self.0.get(at).filter(|(start, _)| *start <= number) else {
            return false;
        };
        let halves = [(start, number), (number + 1, end)];
        self.0.splice(
            at..=at,
            halves.into_iter().filter(|(start, end)| start < end),
        );
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn it_behaves_as_a_set_and_merges_runs() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut ranges, mut set) = (Ranges::of(3..9), BTreeSet::from_iter(3..9));
        for _ in 0..2_000 {
            let number = rng.u32(0..20);
            if rng.bool() {
                ranges.insert(number);
                set.insert(number);
            } else {
                assert_eq!(ranges.remove(number), set.remove(&number));
            }
            assert!(ranges.iter().eq(set.iter().copied()));
            assert!(ranges.0.windows(2).all(|pair| pair[0].1 < pair[1].0));
        }
    }
}
