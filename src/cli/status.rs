use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use serde_json::Value;

use super::admin_port::AdminPort;
use super::{Outcome, printable};
use crate::support::json::items;
use crate::support::time;

/// Show a running sidecar's state
#[derive(Args)]
pub struct Status {
    #[command(flatten)]
    port: AdminPort,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Status {
    pub(super) async fn run(self) -> Outcome {
        let status = self.port.connect()?.get("/v1/status").await?;
        if self.json {
            say!("{status:#}");
            return Ok(());
        }
        let config = &status["configuration"];
        let uptime = Duration::from_secs(status["uptime_seconds"].as_u64().unwrap_or(0));
        let state = if status["ready"] == true { "ready" } else { "NOT READY" };
        say!("capgate {}, {state}, up {}", text(&status["version"]), time::span(uptime));
        if config["listen"].is_string() {
            say!(
                "proxy        {} -> {}",
                text(&config["listen"]),
                config["upstream"].as_str().map_or("by route".into(), printable)
            );
        }
        if config["forward_auth"].is_string() {
            say!("forward auth {}", text(&config["forward_auth"]));
        }
        if status["reload_error"].is_string() {
            say!(
                "reload       FAILED, so the old configuration stays: {}",
                text(&status["reload_error"])
            );
        }
        let waiting: Vec<_> = items(&status["needs_restart"]).iter().map(text).collect();
        if !waiting.is_empty() {
            say!("restart      NEEDED for these to apply: {}", waiting.join(", "));
        }
        for warning in items(&status["warnings"]) {
            say!("warning      {}", text(warning));
        }
        for issuer in items(&config["issuers"]) {
            say!("issuer       {} ({})", text(&issuer["name"]), text(&issuer["format"]));
        }
        say!("routes       {}", items(&config["routes"]).len());
        match status["unsaved_revocations"].as_u64() {
            Some(unsaved @ 1..) => {
                say!("revocations  {}, of which {unsaved} NOT ON DISK", status["revocations"])
            }
            _ => say!("revocations  {}", status["revocations"]),
        }
        if let Some(lag @ 60..) = status["retention_lag_seconds"].as_u64() {
            let lag = time::span(Duration::from_secs(lag));
            say!(
                "             those that end are kept {lag} longer, after downtime or a clock step"
            );
        }
        say!(
            "tokens       {} cached, {} with budgets in use",
            status["cached_tokens"],
            status["tracked_budgets"]
        );
        say!(
            "open         {} requests on {} connections",
            status["open_requests"],
            status["connections"]
        );
        if let Some(used) = status["memory_bytes"].as_u64() {
            let limit = status["memory_limit_bytes"].as_u64();
            let limit = limit.map_or("with no limit".into(), |it| format!("of {}", ByteSize(it)));
            say!("memory       {} {limit}", ByteSize(used));
        }
        let shadowed = counts(&status["shadowed"]);
        let none = if shadowed.is_some() { "only the shadowed ones" } else { "none yet" };
        say!("requests     {}", counts(&status["requests"]).unwrap_or_else(|| none.into()));
        if let Some(shadowed) = shadowed {
            say!("shadowed     {shadowed}, forwarded though they would be refused");
        }
        print_audit(&status["audit"]);
        if status["trace_collector"].is_object() {
            print_feed("traces", &status["trace_collector"]);
        }
        if status["gossip"].is_object() {
            print_gossip(&status);
        }
        if status["budget_store"].is_object() {
            print_feed("redis", &status["budget_store"]);
        }
        for (label, list) in [("feed", "feeds"), ("keys", "key_sources")] {
            for feed in items(&status[list]) {
                print_feed(label, feed);
            }
        }
        Ok(())
    }
}

fn print_audit(audit: &Value) {
    // An older sidecar does not report its audit log.
    let Some(head) = audit["head"].as_str() else { return };
    say!("audit        head {}", printable(head));
    if audit["error"].is_string() {
        say!("             FAILING: {}", text(&audit["error"]));
    }
    if let Some(lost @ 1..) = audit["lost"].as_u64() {
        say!("             {lost} events LOST");
    }
}

fn counts(by_name: &Value) -> Option<String> {
    let counts = by_name.as_object()?.iter();
    let counts: Vec<_> =
        counts.map(|(name, count)| format!("{count} {}", printable(name))).collect();
    (!counts.is_empty()).then(|| counts.join(", "))
}

fn print_gossip(status: &Value) {
    let gossip = &status["gossip"];
    let peers = items(&status["peers"]);
    let age = gossip["age_seconds"].as_f64();
    let age = age.map_or("not yet caught up".into(), |age| format!("caught up {age:.0} s ago"));
    let stale = if gossip["stale"] == true { ", STALE: tokens are refused" } else { "" };
    say!("gossip       {}, {} peers, {age}{stale}", text(&gossip["listen"]), peers.len());
    for peer in peers {
        say!("peer         {}: {}", text(&peer["address"]), relation(peer));
        if let Some(count @ 1..) = peer["cannot_take"].as_u64() {
            say!("             runs an older release, and CANNOT TAKE {count} of our records");
        }
    }
    for address in items(&status["lost_peers"]) {
        say!(
            "warning      peer {} went away with revocations that this sidecar had not yet \
             fetched; they may be LOST",
            text(address)
        );
    }
    for peer in items(&status["unreachable"]) {
        say!("peer         {}: UNREACHABLE: {}", text(&peer["address"]), text(&peer["error"]));
    }
}

fn relation(peer: &Value) -> String {
    // An older sidecar reports only the age.
    match (peer["state"].as_str(), peer["age_seconds"].as_f64()) {
        (Some("in_step") | None, Some(age)) => format!("in step {age:.0} s ago"),
        (Some("peer_behind"), _) => "it lacks records that this sidecar holds".into(),
        (Some("catching_up"), _) => "it holds records that this sidecar is yet to fetch".into(),
        (Some("refusing"), _) => "it holds records that are REFUSED here; see operator_keys".into(),
        (Some("clocks_differ"), _) => {
            "it has dropped records that are in force by this clock; the CLOCKS DIFFER".into()
        }
        _ => "not yet in step".into(),
    }
}

fn print_feed(label: &str, feed: &Value) {
    let age = feed["age_seconds"]
        .as_f64()
        .map_or("never read".into(), |age| format!("read {age:.1} s ago"));
    match label {
        "traces" => say!("{label:<12} {}: {}", text(&feed["url"]), age.replace("read", "sent")),
        _ => say!("{label:<12} {} for {}: {age}", text(&feed["url"]), text(&feed["issuer"])),
    }
    if !feed["error"].is_null() {
        say!("             FAILING: {}", text(&feed["error"]));
    }
    if let Some(events) = counts(&feed["events"]) {
        say!("             events: {events}");
    }
}

fn text(value: &Value) -> String {
    printable(value.as_str().unwrap_or("?"))
}
