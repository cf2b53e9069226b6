//! `[limits]`, and the range that each may have.

use std::time::Duration;

use serde::Deserialize;
use toml::Value;

use crate::proxy::Limits;
use crate::support::units::{Interval, Limit, Rate, Size};

/// With less, the sidecar's own needs would leave no room for requests.
const LEAST_MEMORY: u64 = 32 * bytesize::MIB;

#[derive(Default, Deserialize)]
// `expecting` keeps the released wording of the error for a value of the wrong type.
#[serde(default, deny_unknown_fields, expecting = "struct Limits")]
pub struct LimitsTable {
    memory: Option<Memory>,
    headers: Option<HeaderSize>,
    header_count: Option<Count<10, 10_000>>,
    connections: Option<Count<1>>,
    http2_streams: Option<Count<1, 100_000>>,
    inspected_total: Option<BodySize>,
    failed_verifications: Option<Rate>,
    upstream_max_age: Option<Interval>,
    inspected_body: Option<BodySize>,
    header_timeout: Option<Interval>,
    body_timeout: Option<Interval>,
    idle_timeout: Option<Interval>,
    stream_idle_timeout: Option<Limit>,
    connect_timeout: Option<Interval>,
    upstream_idle_timeout: Option<Interval>,
    token_cache: Option<Count<0>>,
    tracked_budgets: Option<Count<0>>,
}

impl LimitsTable {
    pub fn limits(&self, cgroup_memory: Option<u64>) -> Limits {
        let memory = match self.memory {
            Some(Memory(stated)) => stated.map(|it| it.min(cgroup_memory.unwrap_or(it))),
            None => cgroup_memory,
        };
        let usual = memory.map_or_else(Limits::default, Limits::within);
        let time = |stated: Option<Interval>, usual: Duration| stated.map_or(usual, |it| it.0);
        Limits {
            memory,
            headers: self.headers.map_or(usual.headers, |it| it.0),
            header_count: self.header_count.map_or(usual.header_count, |it| it.0),
            connections: self.connections.map_or(usual.connections, |it| it.0),
            http2_streams: self.http2_streams.map_or(usual.http2_streams, |it| it.0 as u32),
            inspected_total: self.inspected_total.map_or(usual.inspected_total, |it| it.0),
            failed_verifications: self.failed_verifications.as_ref().map(|rate| rate.0),
            upstream_max_age: time(self.upstream_max_age, usual.upstream_max_age),
            inspected_body: self.inspected_body.map_or(usual.inspected_body, |it| it.0),
            header_timeout: time(self.header_timeout, usual.header_timeout),
            body_timeout: time(self.body_timeout, usual.body_timeout),
            idle_timeout: time(self.idle_timeout, usual.idle_timeout),
            stream_idle_timeout: (self.stream_idle_timeout)
                .map_or(usual.stream_idle_timeout, Limit::or_never),
            connect_timeout: time(self.connect_timeout, usual.connect_timeout),
            upstream_idle_timeout: time(self.upstream_idle_timeout, usual.upstream_idle_timeout),
            token_cache: self.token_cache.map_or(usual.token_cache, |it| it.0),
            tracked_budgets: self.tracked_budgets.map_or(usual.tracked_budgets, |it| it.0),
        }
    }
}

/// `None` for `"off"`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Value")]
struct Memory(Option<u64>);

impl TryFrom<Value> for Memory {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let bytes = match value {
            Value::String(text) if text.trim() == "off" => return Ok(Self(None)),
            Value::String(text) => text.trim().parse().ok().map(|Size(bytes)| bytes),
            // As Kubernetes puts a container's limit into a variable.
            Value::Integer(bytes) => bytes.try_into().ok(),
            _ => None,
        };
        match bytes {
            Some(LEAST_MEMORY..) => Ok(Self(bytes)),
            _ => Err("the memory limit must be a size of at least \"32MiB\", or \"off\""),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Size")]
struct BodySize(usize);

impl TryFrom<Size> for BodySize {
    type Error = &'static str;

    fn try_from(size: Size) -> Result<Self, Self::Error> {
        match size {
            Size(bytes @ ..=bytesize::GIB) => Ok(Self(bytes as usize)),
            _ => Err("this size must be at most \"1GiB\""),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Size")]
struct HeaderSize(usize);

impl TryFrom<Size> for HeaderSize {
    type Error = &'static str;

    fn try_from(size: Size) -> Result<Self, Self::Error> {
        match size {
            Size(bytes @ bytesize::KIB..=bytesize::MIB) => Ok(Self(bytes as usize)),
            _ => Err("the header limit must be from \"1KiB\" to \"1MiB\""),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "i64")]
struct Count<const LEAST: usize, const MOST: usize = 100_000_000>(usize);

impl<const LEAST: usize, const MOST: usize> TryFrom<i64> for Count<LEAST, MOST> {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        let count = usize::try_from(number).ok().filter(|count| (LEAST..=MOST).contains(count));
        count.map(Self).ok_or_else(|| format!("the number must be from {LEAST} to {MOST}"))
    }
}

#[cfg(test)]
mod tests {
    use bytesize::{GIB, MIB};

    use super::*;

    fn limits(table: &str, cgroup_memory: Option<u64>) -> Limits {
        toml::from_str::<LimitsTable>(table).unwrap().limits(cgroup_memory)
    }

    #[test]
    fn the_lower_of_two_memory_limits_lowers_only_what_is_not_stated() {
        let small = limits("", Some(128 * MIB));
        assert_eq!(
            (small.connections, small.inspected_total, small.token_cache, small.tracked_budgets),
            (2048, 32 << 20, 4096, 65_536)
        );
        assert_eq!(limits("memory = '128MiB'", None), small);
        assert_eq!(limits("memory = '128MiB'", Some(GIB)), small);
        assert_eq!(limits("memory = 134217728", None), small);
        assert_eq!(limits("memory = '1GiB'", Some(128 * MIB)), small);
        assert_eq!(limits("memory = 'off'", Some(128 * MIB)), Limits::default());
        assert_eq!(limits("connections = 9", small.memory), Limits { connections: 9, ..small });
        let large = Limits { memory: Some(2 * GIB), ..Limits::default() };
        assert_eq!(limits("", large.memory), large);
    }
}
