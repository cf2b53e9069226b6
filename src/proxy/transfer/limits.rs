//! What one caller, or all together, can make the sidecar hold or wait for.

use std::time::Duration;

use governor::Quota;

/// Up to this many, hyper parses headers without allocating.
const USUAL_HEADER_COUNT: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub struct Limits {
    /// In bytes, for the whole process.
    pub memory: Option<u64>,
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
            memory: None,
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
    /// The defaults, lowered so that each table takes only a part of `memory`. Their sum, and
    /// what busy connections hold, are left to [`MemoryGuard`](super::memory_guard::MemoryGuard).
    pub fn within(memory: u64) -> Self {
        let usual = Self::default();
        // As many as fit into one of so many parts of the memory, at so many bytes each.
        let fitting = |usual: usize, parts: u64, bytes_each: u64| {
            usize::try_from(memory / parts / bytes_each).map_or(usual, |it| it.clamp(1, usual))
        };
        Self {
            memory: Some(memory),
            connections: fitting(usual.connections, 2, 32 << 10),
            inspected_total: fitting(usual.inspected_total, 4, 1),
            token_cache: fitting(usual.token_cache, 8, 4 << 10),
            tracked_budgets: fitting(usual.tracked_budgets, 4, 512),
            ..usual
        }
    }

    pub fn unusual_header_count(&self) -> Option<usize> {
        (self.header_count != USUAL_HEADER_COUNT).then_some(self.header_count)
    }
}
