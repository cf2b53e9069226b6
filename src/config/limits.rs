//! `[limits]`: what one caller, or all together, can make the sidecar hold or wait for.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

use super::units::{Interval, Limit, Size};

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    #[serde(deserialize_with = "header_size")]
    pub headers: usize,
    #[serde(deserialize_with = "size")]
    pub inspected_body: usize,
    #[serde(deserialize_with = "interval")]
    pub header_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    pub body_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "interval_or_off")]
    pub stream_idle_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    pub connect_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    pub upstream_idle_timeout: Duration,
    #[serde(deserialize_with = "count")]
    pub token_cache: usize,
    #[serde(deserialize_with = "count")]
    pub tracked_budgets: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            headers: 64 << 10,
            inspected_body: 1 << 20,
            header_timeout: Duration::from_secs(10),
            body_timeout: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(75),
            stream_idle_timeout: Duration::from_hours(1),
            connect_timeout: Duration::from_secs(5),
            // Under the 5 s after which uvicorn, Node and Apache close an idle connection.
            upstream_idle_timeout: Duration::from_secs(4),
            token_cache: 16_384,
            tracked_budgets: 500_000,
        }
    }
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    Size::deserialize(deserializer).map(|size| size.0)
}

fn header_size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    match size(deserializer)? {
        size @ 1024..=0x10_0000 => Ok(size),
        _ => Err(de::Error::custom("the header limit must be from \"1KiB\" to \"1MiB\"")),
    }
}

fn interval<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Interval::deserialize(deserializer).map(|interval| interval.0)
}

fn interval_or_off<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Limit::deserialize(deserializer).map(Limit::or_never)
}

fn count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    match i64::deserialize(deserializer)? {
        count @ 0..=100_000_000 => Ok(count as usize),
        _ => Err(de::Error::custom("the number must be from 0 to 100000000")),
    }
}
