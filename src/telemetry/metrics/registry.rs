//! The name and help of each metric that is counted as things happen.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::Metrics;
use crate::telemetry::logs;

pub type LabelledGauge = Family<Vec<(&'static str, String)>, Gauge<f64, AtomicU64>>;

impl Metrics {
    pub fn registry(&self) -> Registry {
        let mut registry = Registry::default();
        registry.register(
            "hearthnet_token_calls",
            "Calls with a valid HearthNet token, by whether its scope covered them",
            self.token_calls.clone(),
        );
        registry.register(
            "hearthnet_federation_calls",
            "Calls from other communities, by peer, granted capability and result",
            self.federation_calls.clone(),
        );
        let ours = registry.sub_registry_with_prefix("capgate");
        ours.register("requests", "Requests, by route, issuer and outcome", self.requests.clone());
        ours.register(
            "shadow_refusals",
            "Requests that only shadow mode let through",
            self.waived.clone(),
        );
        ours.register(
            "added_latency_seconds",
            "From a request's head to its verdict",
            self.added.0.clone(),
        );
        ours.register(
            "upstream_latency_seconds",
            "From the verdict to the head of the upstream's reply",
            self.upstream.0.clone(),
        );
        ours.register(
            "token_cache_lookups",
            "Tokens shown, by whether they were remembered",
            self.cache_lookups.clone(),
        );
        ours.register(
            "mcp_messages",
            "MCP messages, by route, method, tool and outcome",
            self.mcp_messages.counts.clone(),
        );
        let dropped = ConstCounter::new(logs::dropped_lines() as u64);
        ours.register(
            "log_lines_dropped",
            "Lines that standard error did not take in time",
            dropped,
        );
        let build = LabelledGauge::default();
        build.get_or_create(&vec![("version", crate::support::VERSION.into())]).set(1.0);
        ours.register("build_info", "Always 1", build);
        ours.register("reloads", "Reloads, by result", self.reloads.clone());
        ours.register(
            "streams_cut",
            "Open requests ended because their token had",
            self.cuts.clone(),
        );
        ours.register(
            "memory_resets",
            "Connections reset to stay under limits.memory",
            self.memory_resets.clone(),
        );
        registry
    }
}
