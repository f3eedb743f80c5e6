//! A set of numbers that stays small while they come in runs.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Sorted, half-open, and never touching.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ranges(Vec<(u32, u32)>);

/// Past this many runs the set is stored as bits, of which 10,000 children need under 2 KB.
const RUNS: usize = 32;

impl Serialize for Ranges {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        let Some((_, end)) = self.0.last().filter(|_| self.0.len() > RUNS) else {
            return self.0.serialize(to);
        };
        let mut bytes = vec![0_u8; end.div_ceil(8) as usize];
        for number in self.iter() {
            bytes[number as usize / 8] |= 1 << (number % 8);
        }
        to.serialize_str(&BASE64_STANDARD_NO_PAD.encode(bytes))
    }
}

impl<'de> Deserialize<'de> for Ranges {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Form {
            Runs(Vec<(u32, u32)>),
            Bits(String),
        }

        let bytes = match Form::deserialize(from)? {
            Form::Runs(runs) => return Ok(Self(runs)),
            Form::Bits(text) => BASE64_STANDARD_NO_PAD.decode(text),
        };
        let bytes = bytes.map_err(D::Error::custom)?;
        let is_set = |number: &u32| bytes[*number as usize / 8] >> (number % 8) & 1 == 1;
        let mut runs: Vec<(u32, u32)> = Vec::new();
        for number in (0..8 * bytes.len() as u32).filter(is_set) {
            match runs.last_mut() {
                Some((_, end)) if *end == number => *end += 1,
                _ => runs.push((number, number + 1)),
            }
        }
        Ok(Self(runs))
    }
}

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

    #[test]
    fn a_scattered_set_is_stored_small() {
        for step in [2, 3, 7, 1_000] {
            let mut ranges = Ranges::of(0..10_000);
            for number in (0..10_000).step_by(step) {
                ranges.remove(number);
            }
            let stored = serde_json::to_string(&ranges).unwrap();
            assert!(stored.len() < 1_700, "{}", stored.len());
            assert_eq!(serde_json::from_str::<Ranges>(&stored).unwrap(), ranges);
        }
    }
}
