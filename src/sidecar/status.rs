//! A sidecar's account of itself, for `/v1/status` and the gauges.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::Serialize;

use super::{Phase, Sidecar};
use crate::telemetry::health::FeedReport;

#[derive(Serialize)]
pub struct Status {
    version: &'static str,
    pub ready: bool,
    pub uptime_seconds: u64,
    configuration: Configuration,
    pub feeds: Vec<FeedReport>,
    pub key_sources: Vec<FeedReport>,
    pub revocations: usize,
    pub unsaved_revocations: usize,
    pub cached_tokens: usize,
    pub tracked_budgets: usize,
}

#[derive(Serialize)]
struct Configuration {
    listen: SocketAddr,
    upstream: String,
    workers: usize,
    issuers: Vec<IssuerReport>,
    routes: Vec<Arc<str>>,
}

#[derive(Serialize)]
struct IssuerReport {
    name: Arc<str>,
    format: &'static str,
}

impl Sidecar {
    pub fn status(&self) -> Status {
        let config = &self.config;
        let issuers = config.trust.issuers().iter();
        let issuers = issuers
            .map(|issuer| IssuerReport { name: issuer.name.clone(), format: issuer.format.name });
        Status {
            version: env!("CARGO_PKG_VERSION"),
            ready: self.phase() == Phase::Ready,
            uptime_seconds: self.started.elapsed().as_secs(),
            configuration: Configuration {
                listen: self.address,
                upstream: config.upstream.to_string(),
                workers: config.workers,
                issuers: issuers.collect(),
                routes: config.router.routes().iter().map(|route| route.name.clone()).collect(),
            },
            feeds: config.feeds.iter().map(|feed| feed.health.report()).collect(),
            key_sources: config
                .trust
                .key_sources()
                .iter()
                .map(|source| source.health.report())
                .collect(),
            revocations: self.revocations.set().len(),
            unsaved_revocations: self.revocations.unsaved(),
            cached_tokens: config.trust.cache().len(),
            tracked_budgets: self.budgets.tracked(),
        }
    }
}
