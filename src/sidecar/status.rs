//! A sidecar's current state, for `/v1/status` and the gauges.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::Serialize;

use super::Sidecar;
use crate::proxy::{Phase, memory_used};
use crate::telemetry::health::FeedReport;
use crate::{audit, gossip, revocation_store};

#[derive(Serialize)]
pub struct Status {
    version: &'static str,
    pub ready: bool,
    pub uptime_seconds: u64,
    configuration: Configuration,
    pub gossip: Option<gossip::Report>,
    #[serde(flatten)]
    pub links: gossip::Links,
    pub budget_store: Option<FeedReport>,
    pub trace_collector: Option<FeedReport>,
    pub audit: audit::Report,
    pub reload_error: Option<String>,
    pub needs_restart: Vec<&'static str>,
    pub warnings: Vec<String>,
    pub connections: usize,
    pub open_requests: usize,
    pub memory_bytes: Option<u64>,
    pub memory_limit_bytes: Option<u64>,
    pub feeds: Vec<FeedReport>,
    pub key_sources: Vec<FeedReport>,
    #[serde(flatten)]
    pub revocations: revocation_store::Report,
    pub cached_tokens: usize,
    pub tracked_budgets: usize,
    pub most_tracked_budgets: usize,
    /// Requests since the start, counted under `allowed` or under the reason for the refusal.
    requests: BTreeMap<&'static str, u64>,
    /// Those that only shadow mode let through, which `requests` leaves out.
    shadowed: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
struct Configuration {
    listen: Option<SocketAddr>,
    forward_auth: Option<SocketAddr>,
    upstream: Option<String>,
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
        let config = self.config();
        let issuers = config.trust().issuers().iter();
        let issuers = issuers
            .map(|issuer| IssuerReport { name: issuer.name.clone(), format: issuer.format.name });
        Status {
            version: crate::support::VERSION,
            ready: self.phase() == Phase::Ready && !self.service.revocations.set().is_stale(),
            uptime_seconds: self.service.started.elapsed().as_secs(),
            configuration: Configuration {
                listen: self.address,
                forward_auth: self.forward_auth_address,
                upstream: config.proxy.upstream.as_ref().map(ToString::to_string),
                workers: config.workers,
                issuers: issuers.collect(),
                routes: config
                    .policy()
                    .router
                    .routes()
                    .iter()
                    .filter(|route| route.is_configured())
                    .map(|route| route.name.clone())
                    .collect(),
            },
            gossip: self.service.gossip.as_ref().map(|gossip| gossip.report()),
            links: self.service.gossip.as_ref().map(|gossip| gossip.links()).unwrap_or_default(),
            budget_store: self.budgets.redis.as_ref().map(|fleet| fleet.health.report()),
            trace_collector: config.proxy.traces.as_ref().map(|traces| traces.health.report()),
            audit: self.service.audit.report(),
            reload_error: self.reload_error.lock().clone(),
            needs_restart: self.needs_restart.lock().clone(),
            warnings: config
                .warnings
                .iter()
                .cloned()
                .chain(config.awaited().flat_map(|it| it.warnings()))
                .collect(),
            connections: self.proxy.connections.load(std::sync::atomic::Ordering::Relaxed),
            memory_bytes: memory_used(),
            memory_limit_bytes: config.proxy.limits.memory,
            open_requests: self.metrics.open_requests(),
            feeds: config.feeds.iter().map(|feed| feed.health().report()).collect(),
            key_sources: config
                .proxy
                .key_sources
                .reports()
                .chain(config.memberships.iter().map(|membership| membership.health.report()))
                .collect(),
            revocations: self.service.revocations.report(),
            cached_tokens: config.trust().cache().len(),
            tracked_budgets: self.budgets.local.tracked(),
            most_tracked_budgets: self.budgets.local.capacity,
            requests: self.metrics.requests_by_reason(false),
            shadowed: self.metrics.requests_by_reason(true),
        }
    }
}
