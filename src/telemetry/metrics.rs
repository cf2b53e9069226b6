//! Prometheus metrics. Every label value comes from the configuration or from a fixed list.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::encoding::{EncodeLabelSet, text};
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::health::FeedReport;
use crate::denial::Reason;
use crate::policy::Findings;
use crate::sidecar::Status;
use crate::token::hearthnet;

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct Decision {
    route: Option<Arc<str>>,
    issuer: Option<Arc<str>>,
    reason: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct TokenCall {
    issuer: Arc<str>,
    scope_match: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct FederationCall {
    peer: Arc<str>,
    capability: Arc<str>,
    result: &'static str,
}

type LabelledGauge = Family<Vec<(&'static str, String)>, Gauge<f64, AtomicU64>>;

#[derive(Default)]
pub struct Metrics {
    requests: Family<Decision, Counter>,
    waived: Family<Decision, Counter>,
    reloads: Family<[(&'static str, &'static str); 1], Counter>,
    token_calls: Family<TokenCall, Counter>,
    federation_calls: Family<FederationCall, Counter>,
    cuts: Family<[(&'static str, &'static str); 1], Counter>,
    pub open: Gauge,
}

/// One worker's way to the counters, without hashing label text or taking a lock.
#[derive(Default)]
pub struct Counters(RefCell<foldhash::HashMap<CounterKey, Handles>>);

/// The addresses of the route's and the issuer's name, the outcome, and the scope match.
type CounterKey = ([Option<*const str>; 2], Outcome, Option<bool>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Outcome {
    Allowed,
    Refused(Reason),
    /// Forwarded by shadow mode.
    Waived(Reason),
}

impl Outcome {
    fn name(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Refused(reason) | Self::Waived(reason) => reason.name(),
        }
    }
}

struct Handles {
    /// Keeps the names alive, so that their addresses stay theirs.
    _labels: Decision,
    requests: Counter,
    token_calls: Option<Counter>,
}

impl Counters {
    /// After a reload the names are new.
    pub fn forget(&self) {
        self.0.borrow_mut().clear();
    }

    pub fn count(&self, metrics: &Metrics, findings: &Findings, outcome: Outcome) {
        let issuer = findings.caller.as_ref().map(|caller| caller.issuer());
        let names = [findings.route.map(|route| &route.name), issuer.map(|issuer| &issuer.name)];
        let key = (names.map(|name| name.map(Arc::as_ptr)), outcome, findings.scope_match);
        let mut known = self.0.borrow_mut();
        let handles = known.entry(key).or_insert_with(|| {
            let [route, issuer_name] = names.map(Option::<&_>::cloned);
            let family = if matches!(outcome, Outcome::Waived(_)) {
                &metrics.waived
            } else {
                &metrics.requests
            };
            let labels = Decision { route, issuer: issuer_name, reason: outcome.name() };
            let hearthnet = issuer.filter(|issuer| std::ptr::eq(issuer.format, &hearthnet::FORMAT));
            let token_calls = hearthnet.zip(findings.scope_match).map(|(issuer, scope_match)| {
                metrics
                    .token_calls
                    .get_or_create_owned(&TokenCall { issuer: issuer.name.clone(), scope_match })
            });
            Handles { requests: family.get_or_create_owned(&labels), token_calls, _labels: labels }
        });
        handles.requests.inc();
        handles.token_calls.as_ref().map(Counter::inc);
        metrics.count_if_federated(findings, outcome);
    }
}

impl Metrics {
    fn count_if_federated(&self, findings: &Findings, outcome: Outcome) {
        use Outcome::{Refused, Waived};
        let peer = match (findings.caller.as_ref().map(|caller| caller.issuer()), outcome) {
            (Some(issuer), _) if issuer.peer.is_some() => issuer.name.clone(),
            (None, Refused(Reason::NotFederated) | Waived(Reason::NotFederated)) => {
                "(unknown)".into()
            }
            _ => return,
        };
        let capability = findings.granted.as_deref().and_then(|granted| granted.split('@').next());
        let labels = FederationCall {
            peer,
            capability: capability.unwrap_or("(other)").into(),
            result: outcome.name(),
        };
        self.federation_calls.get_or_create(&labels).inc();
    }

    pub fn count_reload(&self, applied: bool) {
        self.reloads.get_or_create(&[("result", if applied { "applied" } else { "failed" })]).inc();
    }

    pub fn count_cut(&self, reason: Reason) {
        self.cuts.get_or_create(&[("reason", reason.name())]).inc();
    }

    pub fn open_requests(&self) -> usize {
        self.open.get().try_into().unwrap_or(0)
    }

    pub fn render(&self, status: &Status) -> String {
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
        ours.register("reloads", "Reloads, by result", self.reloads.clone());
        ours.register(
            "streams_cut",
            "Open requests ended because their token had",
            self.cuts.clone(),
        );
        if let Some(gossip) = &status.gossip {
            let age = gossip.age_seconds.unwrap_or(status.uptime_seconds as f64);
            ours.register(
                "gossip_peers",
                "Peers linked",
                ConstGauge::new(status.links.peers.len() as i64),
            );
            ours.register(
                "gossip_age_seconds",
                "Time since a peer confirmed the revocations, or since the start",
                ConstGauge::new(age),
            );
            ours.register(
                "gossip_refused",
                "Links, messages and records refused",
                ConstCounter::new(gossip.refused),
            );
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
            ("revocations", "Revocations in force", status.revocations),
            (
                "revocations_unsaved",
                "Revocations in force but not on disk",
                status.unsaved_revocations,
            ),
            ("cached_tokens", "Verified tokens remembered", status.cached_tokens),
            ("tracked_budgets", "Budgets held in memory", status.tracked_budgets),
        ] {
            ours.register(name, help, ConstGauge::new(value as i64));
        }

        for (prefix, reports) in [("feed", &status.feeds), ("key_source", &status.key_sources)] {
            register_health(ours.sub_registry_with_prefix(prefix), reports, status.uptime_seconds);
        }

        let mut out = String::new();
        // Writing to a string cannot fail.
        _ = text::encode(&mut out, &registry);
        out
    }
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
