//! Points and spans of time, as the wire spells them.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::str::FromStr;

use jiff::tz::TimeZone;
use jiff::{Span, Timestamp};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::excerpt;
use super::ids::as_text;

/// A point in time: RFC 3339 with an offset, or `YYYY-MM-DD`. Written in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub(crate) Timestamp);

impl Time {
    /// Microseconds since 1970, which is how the database keeps time. Saturates.
    pub(crate) fn from_micros(micros: i64) -> Self {
        Self(
            Timestamp::from_microsecond(micros).unwrap_or(if micros < 0 {
                Timestamp::MIN
            } else {
                Timestamp::MAX
            }),
        )
    }

    pub(crate) fn micros(self) -> i64 {
        self.0.as_microsecond()
    }

    /// Saturates: a deadline beyond the calendar never comes.
    pub(crate) fn plus(self, period: &Period) -> Self {
        self.checked_plus(period).unwrap_or(Self(Timestamp::MAX))
    }

    pub(crate) fn checked_plus(self, period: &Period) -> Option<Self> {
        Some(Self(
            self.0
                .to_zoned_datetime(TimeZone::UTC)
                .checked_add(period.span)
                .ok()?
                .timestamp(),
        ))
    }

    /// Saturates.
    pub(crate) fn minus(self, period: &Period) -> Self {
        let earlier = self
            .0
            .to_zoned_datetime(TimeZone::UTC)
            .checked_sub(period.span);
        Self(earlier.map_or(Timestamp::MIN, |earlier| earlier.timestamp()))
    }

    pub(crate) fn plus_seconds(self, seconds: f64) -> Self {
        Self::from_micros(self.micros().saturating_add((seconds * 1e6) as i64))
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // jiff also reads ISO 8601's compact and extended forms, which are not RFC 3339.
        let shaped = |shape: &[u8]| {
            text.len() >= shape.len()
                && shape.iter().zip(text.bytes()).all(|(want, b)| match want {
                    b'0' => b.is_ascii_digit(),
                    b'T' => matches!(b, b'T' | b't' | b' '),
                    _ => *want == b,
                })
        };
        let time = if text.len() == 10 && shaped(b"0000-00-00") {
            format!("{text}T00:00:00Z").parse().ok()
        } else if shaped(b"0000-00-00T00:00:00") && !text.ends_with(']') {
            text.parse().ok()
        } else {
            None
        };
        const YEAR_ZERO: i64 = -62_167_219_200;
        time.filter(|time: &Timestamp| time.as_second() >= YEAR_ZERO).map(Self).ok_or_else(|| {
            format!(
                "expected a date such as \"2027-03-01\" or \"2027-03-01T09:30:00+01:00\", from 0000-01-01 to 9999-12-30, but found {:?}",
                excerpt(text)
            )
        })
    }
}

impl Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

as_text!(Time, { "type": "string", "description": "RFC 3339 with an offset, or YYYY-MM-DD" });

/// An ISO 8601 duration such as `PT30S` or `P1M`. Days, months and years count in UTC.
#[derive(Clone, Debug)]
pub struct Period {
    span: Span,
}

impl Period {
    pub(crate) fn times(&self, count: i64) -> Option<Self> {
        self.span.checked_mul(count).ok().map(|span| Self { span })
    }

    pub(crate) fn seconds(seconds: i32) -> Self {
        Self {
            span: Span::new().seconds(seconds),
        }
    }
}

impl PartialEq for Period {
    fn eq(&self, other: &Self) -> bool {
        self.span.fieldwise() == other.span.fieldwise()
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(span) if text.starts_with(['P', 'p']) => Ok(Self { span }),
            _ => Err(format!(
                "expected an ISO 8601 duration such as \"PT30S\" or \"P2D\", but found {:?}",
                excerpt(text)
            )),
        }
    }
}

impl Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.span.fmt(f)
    }
}

as_text!(Period, { "type": "string", "pattern": "^[Pp]", "description": "An ISO 8601 duration" });

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_are_returned_in_utc() {
        let utc = |text: &str| text.parse::<Time>().map(|time| time.to_string());
        assert_eq!(utc("2027-03-01").unwrap(), "2027-03-01T00:00:00Z");
        assert_eq!(
            utc("2027-03-01T09:30:00.25+01:00").unwrap(),
            "2027-03-01T08:30:00.25Z"
        );
        for text in [
            "2027-03-01T09:30:00",
            "20270301",
            "2027-02-30",
            "+012027-03-01T00:00:00Z",
            "0000-01-01T00:00:00+01:00",
        ] {
            assert!(utc(text).is_err(), "{text}");
        }
    }

    #[test]
    fn periods_follow_the_calendar_and_never_overflow() {
        let start: Time = "2027-01-31".parse().unwrap();
        assert_eq!(
            start.plus(&"P1M".parse().unwrap()).to_string(),
            "2027-02-28T00:00:00Z"
        );
        assert_eq!(start.checked_plus(&"P9999Y".parse().unwrap()), None);
        assert!("-PT1S".parse::<Period>().is_err() && "5 minutes".parse::<Period>().is_err());
    }
}
