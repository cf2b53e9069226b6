//! `[limits]`: what one caller, or all together, can make the sidecar hold or wait for.

use std::time::Duration;

use governor::Quota;
use serde::{Deserialize, Deserializer, de};

use super::units::{Interval, Limit, Rate, Size};

/// Up to this many, hyper parses headers without allocating.
const USUAL_HEADER_COUNT: usize = 100;

#[derive(Clone, Debug, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    #[serde(deserialize_with = "header_size")]
    pub headers: usize,
    #[serde(deserialize_with = "header_count")]
    header_count: usize,
    #[serde(deserialize_with = "positive_count")]
    pub connections: usize,
    #[serde(deserialize_with = "stream_count")]
    pub http2_streams: u32,
    #[serde(deserialize_with = "size")]
    pub inspected_total: usize,
    #[serde(deserialize_with = "rate")]
    pub failed_verifications: Option<Quota>,
    #[serde(deserialize_with = "interval")]
    pub upstream_max_age: Duration,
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
            header_count: USUAL_HEADER_COUNT,
            connections: 20_000,
            http2_streams: 256,
            inspected_total: 128 << 20,
            failed_verifications: None,
            upstream_max_age: Duration::from_secs(10),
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

impl Limits {
    pub fn unusual_header_count(&self) -> Option<usize> {
        (self.header_count != USUAL_HEADER_COUNT).then_some(self.header_count)
    }
}

fn rate<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Quota>, D::Error> {
    Rate::deserialize(deserializer).map(|rate| Some(rate.0))
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    match Size::deserialize(deserializer)? {
        Size(bytes @ ..=bytesize::GIB) => Ok(bytes as usize),
        _ => Err(de::Error::custom("this size must be at most \"1GiB\"")),
    }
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
    within(deserializer, 0, 100_000_000)
}

fn positive_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    within(deserializer, 1, 100_000_000)
}

fn header_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<usize, D::Error> {
    within(deserializer, 10, 10_000)
}

fn stream_count<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    within(deserializer, 1, 100_000).map(|count| count as u32)
}

fn within<'de, D: Deserializer<'de>>(
    deserializer: D,
    least: usize,
    most: usize,
) -> Result<usize, D::Error> {
    let count = usize::try_from(i64::deserialize(deserializer)?)
        .ok()
        .filter(|count| (least..=most).contains(count));
    count.ok_or_else(|| de::Error::custom(format!("the number must be from {least} to {most}")))
}
