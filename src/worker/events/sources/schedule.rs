//! Cron patterns and intervals.

use std::convert::Infallible;
use std::time::Duration;

use croner::Cron;
use jiff::SignedDuration;
use jiff::tz::TimeZone;
use serde_json::json;

use super::{Failure, Reader};
use crate::model::event::{EventSource, Missed};
use crate::model::{Period, Time, excerpt};
use crate::store::Position;

/// A time counts as missed once it is this many seconds past. A takeover takes less.
const GRACE: f64 = 10.0;
const SHORTEST_MICROS: i64 = 100_000;
const AT_ONCE: usize = 100;

pub struct Schedule {
    times: Times,
    missed: Missed,
}

enum Times {
    Cron(Box<Cron>, TimeZone),
    Every(Period, Time),
}

/// The least number above `low`, and up to `high`, for which `holds`, which then goes on holding.
fn first_where(mut low: i64, mut high: i64, holds: impl Fn(i64) -> bool) -> i64 {
    while high - low > 1 {
        let middle = low + (high - low) / 2;
        *(if holds(middle) { &mut high } else { &mut low }) = middle;
    }
    high
}

/// Each matching time on the wall clock fires once: a repeated one when it first comes, and a
/// skipped one as far past the jump as it lay within it.
fn next_on_the_clock(cron: &Cron, zone: &TimeZone, after: Time) -> Option<Time> {
    let earlier = after.0.checked_sub(SignedDuration::from_hours(24)).ok()?;
    let mut wall = zone
        .to_offset(after.0)
        .min(zone.to_offset(earlier))
        .to_datetime(after.0);
    let mut next = None;
    loop {
        let Ok(found) =
            cron.find_next_occurrence(&wall.with().subsec_nanosecond(0).build().ok()?, false)
        else {
            return next;
        };
        wall = found;
        let meanings = zone.to_ambiguous_timestamp(wall);
        let (is_plain, at) = (!meanings.is_ambiguous(), Time(meanings.compatible().ok()?));
        if at > after {
            next = Some(next.map_or(at, |next: Time| next.min(at)));
            if is_plain {
                return next;
            }
        }
    }
}

impl Schedule {
    pub fn of(source: &EventSource, since: Time) -> Result<Self, String> {
        let times = match (&source.every, source.cron.as_deref().unwrap_or_default()) {
            (Some(every), _) if Time::default().plus(every).micros() < SHORTEST_MICROS => {
                return Err(format!(
                    "expected an interval of at least PT0.1S, but found {every}"
                ));
            }
            (Some(every), _) => Times::Every(every.clone(), source.from.unwrap_or(since)),
            (None, pattern) if pattern.len() > 1_000 => {
                return Err("expected a cron pattern of at most 1,000 bytes".to_owned());
            }
            (None, pattern) => {
                let cron = pattern.parse().map_err(|error| {
                    format!("expected a cron pattern such as \"0 6 * * MON-FRI\", but: {error}")
                })?;
                let zone = source.time_zone.as_deref().unwrap_or("UTC");
                let unknown = |_| {
                    format!(
                        "expected a time zone such as Europe/Berlin, but found {:?}",
                        excerpt(zone)
                    )
                };
                Times::Cron(Box::new(cron), TimeZone::get(zone).map_err(unknown)?)
            }
        };
        let schedule = Self {
            times,
            missed: source.missed.unwrap_or_default(),
        };
        schedule
            .next(since)
            .map(|_| schedule)
            .ok_or_else(|| "expected a schedule that fires, but its time never comes".to_owned())
    }

    /// The first time after this one.
    fn next(&self, after: Time) -> Option<Time> {
        match &self.times {
            Times::Cron(cron, zone) => next_on_the_clock(cron, zone, after),
            // Counted from the start each time, so that short months do not shift the rest.
            Times::Every(every, from) => {
                let nth = |count| from.checked_plus(&every.times(count)?);
                nth(first_where(-1, 1 << 45, |count| {
                    nth(count).is_none_or(|at| at > after)
                }))
            }
        }
    }

    /// What has to fire now, if `last` was the last time that did.
    fn due(&self, mut last: Time, now: Time) -> Vec<Time> {
        let cutoff = now.plus_seconds(-GRACE);
        let none_missed = |after| {
            self.next(Time::from_micros(after))
                .is_none_or(|at| at > cutoff)
        };
        if !none_missed(last.micros()) {
            last = match self.missed {
                Missed::All => last,
                Missed::None => cutoff,
                Missed::Last => {
                    Time::from_micros(first_where(last.micros(), cutoff.micros(), none_missed) - 1)
                }
            };
        }
        let times = std::iter::successors(self.next(last), |at| self.next(*at));
        times.take_while(|at| *at <= now).take(AT_ONCE).collect()
    }

    pub(super) async fn read(&self, reader: &Reader) -> Result<Infallible, Failure> {
        let position = |at: Time| Position {
            sequence: 0,
            stored_at: at.micros(),
        };
        let mut last = Time::from_micros(
            reader
                .position(position(reader.defined.source_since))
                .await?
                .stored_at,
        );
        reader.report(None).await?;
        loop {
            let now = Time::from_micros(reader.worker.store.plain().await?.stamp(false).await?.now);
            let due = self.due(last, now);
            let Some(&latest) = due.last() else {
                let micros = self
                    .next(now)
                    .map_or(i64::MAX, |next| next.micros() - now.micros());
                // The database's clock counts, and this one may drift from it.
                tokio::time::sleep(Duration::from_micros(micros.clamp(1_000, 60_000_000) as u64))
                    .await;
                continue;
            };
            let firing = |at: Time| super::Arrival {
                position: Some(position(at)),
                ..reader.arrival(json!({ "at": at }), &[])
            };
            reader.submit(due.into_iter().map(firing).collect()).await?;
            last = latest;
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    fn time(text: &str) -> Time {
        text.parse().unwrap()
    }

    fn schedule(source: Value) -> Schedule {
        Schedule::of(&serde_json::from_value(source).unwrap(), time("2027-01-01")).unwrap()
    }

    fn times(source: Value, after: &str, count: usize) -> Vec<String> {
        let schedule = schedule(source);
        let times = std::iter::successors(schedule.next(time(after)), |at| schedule.next(*at));
        times
            .take(count)
            .map(|at| at.to_string()[5..16].to_owned())
            .collect()
    }

    fn berlin(cron: &str) -> Value {
        json!({ "cron": cron, "time_zone": "Europe/Berlin" })
    }

    #[test]
    fn a_time_that_the_clocks_skip_fires_once() {
        assert_eq!(
            times(berlin("30 2 * * *"), "2027-03-27", 3),
            ["03-27T01:30", "03-28T01:30", "03-29T00:30"]
        );
        assert_eq!(
            times(berlin("0,30 2 * * *"), "2027-03-28", 3),
            ["03-28T01:00", "03-28T01:30", "03-29T00:00"]
        );
        assert_eq!(
            times(berlin("*/30 * * * *"), "2027-03-28", 4),
            ["03-28T00:30", "03-28T01:00", "03-28T01:30", "03-28T02:00"]
        );
    }

    #[test]
    fn a_time_that_the_clocks_repeat_fires_once() {
        assert_eq!(
            times(berlin("30 2 * * *"), "2027-10-31", 2),
            ["10-31T00:30", "11-01T01:30"]
        );
        assert_eq!(
            times(berlin("30 2 * * *"), "2027-10-31T01:10:00Z", 1),
            ["11-01T01:30"]
        );
    }

    #[test]
    fn an_interval_keeps_its_phase() {
        let monthly = json!({ "every": "P1M", "from": "2027-01-31" });
        assert_eq!(
            times(monthly, "2027-01-01", 3),
            ["01-31T00:00", "02-28T00:00", "03-31T00:00"]
        );
        assert_eq!(
            times(json!({ "every": "PT7M" }), "2027-01-01T00:15:30Z", 2),
            ["01-01T00:21", "01-01T00:28"]
        );
    }

    #[test]
    fn missed_times_fire_as_the_definition_says() {
        for (missed, hours) in [("last", vec![3]), ("all", vec![1, 2, 3]), ("none", vec![])] {
            for mut source in [json!({ "every": "PT1H" }), json!({ "cron": "0 * * * *" })] {
                source["missed"] = json!(missed);
                let (schedule, start) = (schedule(source), time("2027-01-01"));
                let hour = |hour: i32| start.plus_seconds(3600.0 * f64::from(hour));
                assert_eq!(
                    schedule.due(start, hour(3).plus_seconds(60.0)),
                    hours.iter().map(|each| hour(*each)).collect::<Vec<_>>(),
                    "{missed}"
                );
                assert_eq!(
                    schedule.due(start, hour(1).plus_seconds(5.0)),
                    [hour(1)],
                    "a little late is not missed"
                );
            }
        }
    }

    #[test]
    fn a_schedule_that_cannot_work_is_refused() {
        for source in [
            json!({ "every": "PT0S" }),
            json!({ "cron": "0 0 30 2 *" }),
            json!({ "cron": "soon" }),
            json!({ "cron": "* * * * *", "time_zone": "Mars" }),
        ] {
            assert!(
                Schedule::of(
                    &serde_json::from_value(source.clone()).unwrap(),
                    time("2027-01-01")
                )
                .is_err(),
                "{source}"
            );
        }
    }
}
