//! What one caller, or all together, can make the sidecar hold or wait for.

use std::time::Duration;

use governor::Quota;

/// Up to this many, hyper parses headers without allocating.
const USUAL_HEADER_COUNT: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    pub headers: usize,
    pub header_count: usize,
    pub connections: usize,
    pub http2_streams: u32,
    pub inspected_total: usize,
    pub failed_verifications: Option<Quota>,
    pub upstream_max_age: Duration,
    pub inspected_body: usize,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub stream_idle_timeout: Duration,
    pub connect_timeout: Duration,
    pub upstream_idle_timeout: Duration,
    pub token_cache: usize,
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
