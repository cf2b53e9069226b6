//! The metrics that both programs read at the time of a scrape.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::{audit, gossip};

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
