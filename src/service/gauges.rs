//! The metrics that both programs read at the time of a scrape.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::gossip::Relation;
use crate::{audit, gossip, revocation_store};

pub fn register_revocations(registry: &mut Registry, report: &revocation_store::Report) {
    for (name, help, value) in [
        ("revocations", "Revocations in force", report.revocations),
        ("revocations_unsaved", "Revocations in force but not on disk", report.unsaved_revocations),
        (
            "revocation_records",
            "Records held, with restores, repeats and what has lately ended",
            report.revocation_records,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    registry.register(
        "revocation_retention_lag_seconds",
        "How much longer than needed the records that end are kept",
        ConstGauge::new(report.retention_lag_seconds as i64),
    );
}

pub fn register_needs_restart(registry: &mut Registry, settings: &[&str]) {
    let count = ConstGauge::new(settings.len() as i64);
    registry.register("config_needs_restart", "Changed settings that wait for a restart", count);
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
    let out_of_step = links.peers.iter().filter(|peer| peer.state != Relation::InStep);
    let older = links.peers.iter().filter(|peer| peer.cannot_take > 0);
    for (name, help, value) in [
        ("gossip_peers_out_of_step", "Peers whose set differed from ours", out_of_step.count()),
        ("gossip_older_peers", "Peers too old to take some of our records", older.count()),
        ("gossip_lost_peers", "Peers gone with records that we lacked", links.lost_peers.len()),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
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
