//! Every metric's name and help, and the gauges that are read at the time of a scrape.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::Metrics;
use crate::sidecar::Status;
use crate::telemetry::health::FeedReport;
use crate::telemetry::logs;
use crate::{audit, gossip};

type LabelledGauge = Family<Vec<(&'static str, String)>, Gauge<f64, AtomicU64>>;

impl Metrics {
    pub fn registry(&self, status: &Status) -> Registry {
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
        register_audit(ours, &status.audit);
        register_revocations(ours, status.revocations, status.unsaved_revocations);
        let dropped = ConstCounter::new(logs::dropped_lines() as u64);
        ours.register(
            "log_lines_dropped",
            "Lines that standard error did not take in time",
            dropped,
        );
        if let Some(collector) = &status.trace_collector {
            let spans = Family::<_, Counter>::default();
            for (result, count) in &collector.events {
                spans.get_or_create(&[("result", *result)]).inc_by(*count);
            }
            ours.register("spans", "Spans, by whether the collector took them", spans);
        }
        let build = LabelledGauge::default();
        build.get_or_create(&vec![("version", crate::VERSION.into())]).set(1.0);
        ours.register("build_info", "Always 1", build);
        ours.register("reloads", "Reloads, by result", self.reloads.clone());
        ours.register(
            "streams_cut",
            "Open requests ended because their token had",
            self.cuts.clone(),
        );
        if let Some(gossip) = &status.gossip {
            register_gossip(ours, gossip, &status.links, status.uptime_seconds);
        }
        if let Some(store) = &status.budget_store {
            ours.register(
                "budget_store_up",
                "1 while Redis answers",
                ConstGauge::new(i64::from(store.is_up())),
            );
        }
        for (name, help, value) in [
            ("connections", "Client connections now open", status.connections),
            (
                "config_current",
                "0 while the last reload has failed",
                status.reload_error.is_none().into(),
            ),
            ("open_requests", "Requests and streams now open", status.open_requests),
            ("ready", "1 while the sidecar takes traffic", status.ready.into()),
            ("cached_tokens", "Verified tokens remembered", status.cached_tokens),
            ("tracked_budgets", "Budgets held in memory", status.tracked_budgets),
            (
                "tracked_budgets_limit",
                "The room for budgets of one kind",
                status.most_tracked_budgets,
            ),
        ] {
            ours.register(name, help, ConstGauge::new(value as i64));
        }

        for (prefix, reports) in [("feed", &status.feeds), ("key_source", &status.key_sources)] {
            register_health(ours.sub_registry_with_prefix(prefix), reports, status.uptime_seconds);
        }
        registry
    }
}

pub fn register_revocations(registry: &mut Registry, count: usize, unsaved: usize) {
    registry.register("revocations", "Revocations in force", ConstGauge::new(count as i64));
    let unsaved = ConstGauge::new(unsaved as i64);
    registry.register("revocations_unsaved", "Revocations in force but not on disk", unsaved);
}

pub fn register_audit(registry: &mut Registry, report: &audit::Report) {
    for (name, help, value) in [
        ("audit_records", "Audit records written", report.written),
        ("audit_summarised", "Events that the audit log only counted", report.summarised),
        ("audit_lost", "Events that the audit log had no room for", report.lost),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    let is_up = ConstGauge::new(i64::from(report.error.is_none()));
    registry.register("audit_up", "0 while the audit log cannot be written", is_up);
}

pub fn register_gossip(
    registry: &mut Registry,
    report: &gossip::Report,
    links: &gossip::Links,
    uptime_seconds: u64,
) {
    registry.register("gossip_peers", "Peers linked", ConstGauge::new(links.peers.len() as i64));
    registry.register(
        "gossip_age_seconds",
        "Time since a peer confirmed the revocations, or since the start",
        ConstGauge::new(report.age_seconds.unwrap_or(uptime_seconds as f64)),
    );
    registry.register(
        "gossip_refused",
        "Links, messages and records refused",
        ConstCounter::new(report.refused),
    );
}

fn register_health(registry: &mut Registry, reports: &[FeedReport], uptime_seconds: u64) {
    let [up, age, events]: [LabelledGauge; 3] = Default::default();
    for report in reports {
        let labels = vec![("issuer", report.issuer.to_string()), ("feed", report.url.clone())];
        up.get_or_create(&labels).set(report.is_up().into());
        age.get_or_create(&labels).set(report.age_seconds.unwrap_or(uptime_seconds as f64));
        for (outcome, count) in &report.events {
            let labels = [labels.as_slice(), &[("outcome", outcome.to_string())]].concat();
            events.get_or_create(&labels).set(*count as f64);
        }
    }
    registry.register("up", "1 while it answers", up);
    registry.register("age_seconds", "Time since it last answered, or since the start", age);
    registry.register("events", "Events in its log, by what became of them", events);
}
