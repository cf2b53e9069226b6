//! Wall-clock time as a value, so that decisions can take it as an argument.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Nanoseconds since the Unix epoch. Wide enough that no token's arithmetic overflows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(i128);

impl Moment {
    pub fn now() -> Self {
        Self(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    /// Now, for formats that carry no fractions.
    pub fn this_second() -> Self {
        Self::from_seconds(Self::now().seconds())
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self(i128::from(seconds) * NANOS_PER_SECOND)
    }

    /// To the microsecond. `None` if that is no date.
    pub fn from_float(seconds: f64) -> Option<Self> {
        let whole = seconds.floor();
        let fraction = Duration::from_micros(((seconds - whole) * 1e6).round() as u64);
        Some(Self::from_seconds(whole as i64) + fraction).filter(|moment| moment.date().is_some())
    }

    /// Whole seconds, rounded down.
    pub fn seconds(self) -> i64 {
        let seconds = self.0.div_euclid(NANOS_PER_SECOND);
        seconds.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }

    /// The time from `earlier` to this moment, or zero if that one is later.
    pub fn since(self, earlier: Self) -> Duration {
        let nanos = (self.0 - earlier.0).max(0);
        let seconds = u64::try_from(nanos / NANOS_PER_SECOND).unwrap_or(u64::MAX);
        Duration::new(seconds, (nanos % NANOS_PER_SECOND) as u32)
    }

    /// The calendar date, if the moment has one (years -9999 to 9999).
    pub fn date(self) -> Option<jiff::Timestamp> {
        let range = jiff::Timestamp::MIN.as_nanosecond()..=jiff::Timestamp::MAX.as_nanosecond();
        range.contains(&self.0).then(|| jiff::Timestamp::from_nanosecond(self.0).ok()).flatten()
    }
}

impl From<jiff::Timestamp> for Moment {
    fn from(date: jiff::Timestamp) -> Self {
        Self(date.as_nanosecond())
    }
}

/// Unix seconds, or an RFC 3339 time.
impl std::str::FromStr for Moment {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let seconds = text
            .parse()
            .ok()
            .filter(|seconds: &f64| seconds.is_finite())
            .and_then(Self::from_float);
        let moment = seconds.or_else(|| text.parse::<jiff::Timestamp>().ok().map(Self::from));
        moment.ok_or("write Unix seconds, or a time such as 2026-06-09T10:13:20Z")
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0 + span.as_nanos() as i128)
    }
}

impl Sub<Duration> for Moment {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0 - span.as_nanos() as i128)
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.date() {
            Some(date) => date.fmt(f),
            None => write!(f, "{} s after 1970", self.seconds()),
        }
    }
}

/// In JSON a moment is Unix seconds.
impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_i64(self.seconds())
    }
}

impl<'de> Deserialize<'de> for Moment {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_float(f64::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("the time is not a date"))
    }
}

/// A duration as people write it, such as `1h 30m`.
pub fn span(duration: Duration) -> impl fmt::Display {
    humantime::format_duration(duration)
}
