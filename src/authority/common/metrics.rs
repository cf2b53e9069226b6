//! The twelve metrics of AgentWrit's broker, under its own names.

use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::revocation::Level;
use crate::token::Claims;

/// Callers choose their scopes, so only this many get a label of their own.
const MOST_SCOPES: usize = 100;
const OTHER: &str = "(other)";

type Label = [(&'static str, String); 1];

pub struct BrokerMetrics {
    issued: Family<Label, Counter>,
    named_scopes: Mutex<foldhash::HashSet<String>>,
    revoked: Family<Label, Counter>,
    registrations: Family<Label, Counter>,
    admin_sign_ins: Family<Label, Counter>,
    launch_tokens: Counter,
    durations: Family<Label, Histogram>,
    pub clock_skew: Counter,
    audit_events: Counter,
    audit_writes: Histogram,
    pub store_errors: Counter,
    events_at_start: i64,
}

fn seconds() -> Histogram {
    Histogram::new(exponential_buckets(0.000_25, 2.0, 16))
}

/// A family with no series would be left out of the page.
fn counters(name: &'static str, values: &[&str]) -> Family<Label, Counter> {
    let family = Family::default();
    for value in values {
        let _: Counter = family.get_or_create_owned(&[(name, (*value).to_owned())]);
    }
    family
}

impl BrokerMetrics {
    pub fn new(events_at_start: i64) -> Self {
        let durations = Family::new_with_constructor(seconds as fn() -> Histogram);
        durations.get_or_create_owned(&[("endpoint", "/v1/metrics".into())]);
        Self {
            issued: counters("scope", &[OTHER]),
            named_scopes: Mutex::default(),
            revoked: counters("level", &[Level::Token.name()]),
            registrations: counters("status", &["success", "failure"]),
            admin_sign_ins: counters("status", &["success", "failure"]),
            launch_tokens: Counter::default(),
            durations,
            clock_skew: Counter::default(),
            audit_events: Counter::default(),
            audit_writes: seconds(),
            store_errors: Counter::default(),
            events_at_start,
        }
    }

    pub fn count_issued(&self, claims: &Claims) {
        // The encoder does not escape a label's value.
        let is_plain = |scope: &&String| scope.len() <= 128 && !scope.contains(['"', '\\', '\n']);
        let mut named = self.named_scopes.lock();
        let has_room = |scope: &&String| named.len() < MOST_SCOPES || named.contains(*scope);
        let scope = claims.scopes.first().filter(is_plain).filter(has_room).cloned();
        named.extend(scope.clone());
        self.issued.get_or_create(&[("scope", scope.unwrap_or_else(|| OTHER.into()))]).inc();
    }

    pub fn count_revoked(&self, level: Level) {
        self.revoked.get_or_create(&[("level", level.name().into())]).inc();
    }

    pub fn count_audit_event(&self, took: Duration) {
        self.audit_events.inc();
        self.audit_writes.observe(took.as_secs_f64());
    }

    pub fn count_request(&self, route: &str, status: StatusCode, took: Duration) {
        self.durations.get_or_create(&[("endpoint", route.into())]).observe(took.as_secs_f64());
        let outcome = [("status", if status.is_success() { "success" } else { "failure" }.into())];
        match route {
            "/v1/register" => _ = self.registrations.get_or_create(&outcome).inc(),
            "/v1/admin/auth" => _ = self.admin_sign_ins.get_or_create(&outcome).inc(),
            _ if route.ends_with("/launch-tokens") && status.is_success() => {
                _ = self.launch_tokens.inc()
            }
            _ => {}
        }
    }

    /// `agents` is `None` if the store cannot say.
    pub fn register(&self, registry: &mut Registry, agents: Option<i64>) {
        let registry = registry.sub_registry_with_prefix("agentwrit");
        for (name, help, family) in [
            ("tokens_issued", "Tokens issued, by their first scope", &self.issued),
            ("tokens_revoked", "Revocations made here, by level", &self.revoked),
            ("registrations", "Agents' registrations, by outcome", &self.registrations),
            ("admin_auth", "The admin's sign-ins, by outcome", &self.admin_sign_ins),
        ] {
            registry.register(name, help, family.clone());
        }
        for (name, help, counter) in [
            ("launch_tokens_created", "Launch tokens made", &self.launch_tokens),
            (
                "clock_skew",
                "Tokens and signed calls refused for a time that is off",
                &self.clock_skew,
            ),
            ("audit_events", "Audit events written", &self.audit_events),
            ("db_errors", "Failures of the store", &self.store_errors),
        ] {
            registry.register(name, help, counter.clone());
        }
        registry.register("request_duration_seconds", "Time to answer", self.durations.clone());
        registry.register(
            "audit_write_duration_seconds",
            "Time to store an audit event",
            self.audit_writes.clone(),
        );
        registry.register(
            "audit_events_loaded",
            "Audit events in the store at the start",
            ConstGauge::new(self.events_at_start),
        );
        if let Some(agents) = agents {
            registry.register("active_agents", "Registered agents", ConstGauge::new(agents));
        }
    }
}
