//! `[limits]`, and the range that each may have.

use std::time::Duration;

use governor::Quota;
use serde::{Deserialize, Deserializer, de};

use crate::proxy::Limits;
use crate::support::units::{Interval, Limit, Rate, Size};

#[derive(Deserialize)]
#[serde(remote = "Limits", default = "Limits::default", deny_unknown_fields)]
pub struct LimitsTable {
    #[serde(deserialize_with = "header_size")]
    headers: usize,
    #[serde(deserialize_with = "header_count")]
    header_count: usize,
    #[serde(deserialize_with = "positive_count")]
    connections: usize,
    #[serde(deserialize_with = "stream_count")]
    http2_streams: u32,
    #[serde(deserialize_with = "size")]
    inspected_total: usize,
    #[serde(deserialize_with = "rate")]
    failed_verifications: Option<Quota>,
    #[serde(deserialize_with = "interval")]
    upstream_max_age: Duration,
    #[serde(deserialize_with = "size")]
    inspected_body: usize,
    #[serde(deserialize_with = "interval")]
    header_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    body_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    idle_timeout: Duration,
    #[serde(deserialize_with = "interval_or_off")]
    stream_idle_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    connect_timeout: Duration,
    #[serde(deserialize_with = "interval")]
    upstream_idle_timeout: Duration,
    #[serde(deserialize_with = "count")]
    token_cache: usize,
    #[serde(deserialize_with = "count")]
    tracked_budgets: usize,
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
