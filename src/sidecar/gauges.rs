//! The metrics that are read from the sidecar's status at the time of a scrape.

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::Status;
use crate::budget_store::redis_store;
use crate::service::gauges::{
    register_audit, register_gossip, register_needs_restart, register_revocations,
};
use crate::telemetry::health::FeedReport;
use crate::telemetry::metrics::{LabelledGauge, Metrics};

pub fn registry(metrics: &Metrics, status: &Status) -> Registry {
    let mut registry = metrics.registry();
    let ours = registry.sub_registry_with_prefix("capgate");
    register_audit(ours, &status.audit);
    register_revocations(ours, &status.revocations);
    register_needs_restart(ours, &status.needs_restart);
    if let Some(collector) = &status.trace_collector {
        let spans = Family::<_, Counter>::default();
        for (result, count) in &collector.events {
            spans.get_or_create(&[("result", *result)]).inc_by(*count);
        }
        ours.register("spans", "Spans, by whether the collector took them", spans);
    }
    if let Some(gossip) = &status.gossip {
        register_gossip(ours, gossip, &status.links, status.uptime_seconds);
    }
    if let Some(store) = &status.budget_store {
        ours.register(
            "budget_store_up",
            "1 while a charge works in Redis",
            ConstGauge::new(i64::from(store.is_up())),
        );
        let count = |event| store.events.get(event).copied().unwrap_or(0);
        let failures = Family::<_, Counter>::default();
        for (cause, _) in redis_store::CAUSES {
            failures.get_or_create(&[("cause", cause)]).inc_by(count(cause));
        }
        ours.register(
            "budget_store_failures",
            "Failed calls and probes of Redis, by cause",
            failures,
        );
        let fallbacks = ConstCounter::new(count(redis_store::LOCAL_FALLBACK));
        ours.register(
            "budget_local_fallbacks",
            "Charges made here alone, because Redis failed",
            fallbacks,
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
        ("tracked_budgets_limit", "The room for budgets of one kind", status.most_tracked_budgets),
    ] {
        ours.register(name, help, ConstGauge::new(value as i64));
    }
    for (name, help, bytes) in [
        ("memory_bytes", "The memory that counts against limits.memory", status.memory_bytes),
        ("memory_limit_bytes", "The memory limit in force", status.memory_limit_bytes),
    ] {
        if let Some(bytes) = bytes {
            ours.register(name, help, ConstGauge::new(bytes as i64));
        }
    }

    for (prefix, reports) in [("feed", &status.feeds), ("key_source", &status.key_sources)] {
        register_health(ours.sub_registry_with_prefix(prefix), reports, status.uptime_seconds);
    }
    registry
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
