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
        let uptime = std::time::Duration::from_secs(status["uptime_seconds"].as_u64().unwrap_or(0));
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
        say!("requests     {}", counts(&status["requests"]).unwrap_or_else(|| "none yet".into()));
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
    let agreed = |of: &Value| {
        of["age_seconds"]
            .as_f64()
            .map_or("not yet in step".into(), |age| format!("in step {age:.0} s ago"))
    };
    let stale = if gossip["stale"] == true { ", STALE: tokens are refused" } else { "" };
    say!(
        "gossip       {}, {} peers, {}{stale}",
        text(&gossip["listen"]),
        items(&status["peers"]).len(),
        agreed(gossip)
    );
    for peer in items(&status["peers"]) {
        say!("peer         {}: {}", text(&peer["address"]), agreed(peer));
    }
    for peer in items(&status["unreachable"]) {
        say!("peer         {}: UNREACHABLE: {}", text(&peer["address"]), text(&peer["error"]));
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
