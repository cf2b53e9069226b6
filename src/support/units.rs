//! Values that the file writes as text: durations, sizes and addresses.

use std::fmt;
use std::marker::PhantomData;
use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroU32;
use std::str::FromStr;
use std::time::Duration;

use governor::Quota;
use serde::{Deserialize, Deserializer, de};

/// Far beyond any use, and small enough to add to any clock.
const LONGEST: Duration = Duration::from_hours(100 * 366 * 24);

/// A value with a text form.
pub trait Written: FromStr<Err = String> {
    const EXAMPLE: &'static str;

    fn misread(text: &str) -> String {
        format!("\"{text}\" is not {}", Self::EXAMPLE)
    }
}

macro_rules! deserialize_from_text {
    ($($kind:ty),*) => {$(
        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str(TextVisitor(PhantomData))
            }
        }
    )*};
}

deserialize_from_text!(Span, Interval, Limit, Size, Listen);

struct TextVisitor<T>(PhantomData<T>);

impl<T: Written> de::Visitor<'_> for TextVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::EXAMPLE)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.trim().parse().map_err(E::custom)
    }
}

/// A duration that may be zero.
#[derive(Clone, Copy, Debug)]
pub struct Span(pub Duration);

impl Written for Span {
    const EXAMPLE: &'static str = "a duration such as \"500ms\", \"5s\" or \"24h\"";
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // humantime would read "5M" as five months.
        let duration = humantime::parse_duration(text).ok().filter(|_| !text.contains('M'));
        duration
            .filter(|duration| *duration <= LONGEST)
            .map(Self)
            .ok_or_else(|| Self::misread(text))
    }
}

/// A duration above zero.
#[derive(Clone, Copy, Debug)]
pub struct Interval(pub Duration);

impl Written for Interval {
    const EXAMPLE: &'static str = Span::EXAMPLE;
}

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse()? {
            Span(duration) if duration >= Duration::from_millis(1) => Ok(Self(duration)),
            _ => Err("this duration must be at least \"1ms\"".into()),
        }
    }
}

/// A duration above zero, or `"off"`.
#[derive(Clone, Copy, Debug)]
pub struct Limit(pub Option<Duration>);

impl Written for Limit {
    const EXAMPLE: &'static str = "a duration such as \"24h\", or \"off\"";
}

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "off" {
            return Ok(Self(None));
        }
        text.parse().map(|Interval(duration)| Self(Some(duration))).map_err(|_| Self::misread(text))
    }
}

impl Limit {
    pub fn or_never(self) -> Duration {
        self.0.unwrap_or(LONGEST)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl Written for Size {
    const EXAMPLE: &'static str = "a size such as \"64KiB\"";
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(bytesize::ByteSize(bytes @ 1..=bytesize::PIB)) => Ok(Self(bytes)),
            _ => Err(Self::misread(text)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Listen(pub SocketAddr);

impl Written for Listen {
    const EXAMPLE: &'static str =
        "an address with a port, such as \"127.0.0.1:8080\" or \"[::]:8080\"";
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address =
            text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        address.map(Self).ok_or_else(|| Self::misread(text))
    }
}

/// A list, or one text standing for a list of one.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Texts(pub Vec<String>);

impl<'de> Deserialize<'de> for Texts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl<'de> de::Visitor<'de> for Visitor {
            type Value = Texts;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string or a list of strings")
            }

            fn visit_str<E>(self, text: &str) -> Result<Texts, E> {
                Ok(Texts(vec![text.to_owned()]))
            }

            fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Texts, A::Error> {
                Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(Texts)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

/// `{ per_second = 10, burst = 20 }`, or with `per_minute`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "RateTable")]
pub struct Rate(pub Quota);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RateTable {
    per_second: Option<NonZeroU32>,
    per_minute: Option<NonZeroU32>,
    burst: Option<NonZeroU32>,
}

impl TryFrom<RateTable> for Rate {
    type Error = &'static str;

    fn try_from(table: RateTable) -> Result<Self, Self::Error> {
        Self::new(table.per_second, table.per_minute, table.burst)
    }
}

impl Rate {
    pub fn new(
        per_second: Option<NonZeroU32>,
        per_minute: Option<NonZeroU32>,
        burst: Option<NonZeroU32>,
    ) -> Result<Self, &'static str> {
        let (calls, per) = match (per_second, per_minute) {
            (Some(calls), None) => (calls, Duration::from_secs(1)),
            (None, Some(calls)) => (calls, Duration::from_secs(60)),
            _ => return Err("a rate needs one of `per_second` and `per_minute`"),
        };
        let period = per / calls.get();
        let burst = burst.unwrap_or(calls);
        let quota = Quota::with_period(period).filter(|_| period * burst.get() <= LONGEST / 100);
        quota
            .map(|quota| Self(quota.allow_burst(burst)))
            .ok_or("the rate or the burst is too high to count; lower it, or remove the limit")
    }
}
