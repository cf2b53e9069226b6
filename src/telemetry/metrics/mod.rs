//! Prometheus metrics. Every label has a bounded number of values.

mod mcp;
mod registry;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::ACCEPT;
use http::{HeaderMap, Response, StatusCode};
use parking_lot::Mutex;
use prometheus_client::encoding::{EncodeLabelSet, prometheus_text, text};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::{Family, MetricConstructor};
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::registry::Registry;

pub use self::registry::LabelledGauge;
use crate::denial::Reason;
use crate::policy::Findings;
use crate::token::hearthnet;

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

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct ByRoute {
    route: Option<Arc<str>>,
}

struct Latencies(Family<ByRoute, Histogram, Seconds>);

#[derive(Clone)]
struct Seconds;

type ByOneLabel = Family<[(&'static str, &'static str); 1], Counter>;

#[derive(Default)]
pub struct Metrics {
    requests: Family<Decision, Counter>,
    waived: Family<Decision, Counter>,
    /// Second handles to the request counters, because a metric family cannot be read back.
    request_counters: Mutex<foldhash::HashMap<(Decision, bool), Counter>>,
    added: Latencies,
    upstream: Latencies,
    cache_lookups: ByOneLabel,
    reloads: ByOneLabel,
    token_calls: Family<TokenCall, Counter>,
    federation_calls: Family<FederationCall, Counter>,
    mcp_messages: mcp::Messages,
    cuts: ByOneLabel,
    pub open: Gauge,
    pub memory_resets: Counter,
}

/// One worker's way to the counters, without hashing label text or taking a lock.
#[derive(Default)]
pub struct Counters(RefCell<foldhash::HashMap<CounterKey, Handles>>);

/// The addresses of the route's and the issuer's name, the outcome, the scope match and the cache hit.
type CounterKey = ([Option<*const u8>; 2], Outcome, [Option<bool>; 2]);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Outcome {
    Allowed,
    Refused(Reason),
    /// Forwarded by shadow mode.
    Waived(Reason),
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Allowed => "allowed",
            Self::Refused(reason) | Self::Waived(reason) => reason.name(),
        }
    }
}

struct Handles {
    /// Keeps the names alive, so that the addresses in the cache key are not reused.
    _labels: Decision,
    counters: [Option<Counter>; 3],
    added: Histogram,
    upstream: Histogram,
}

impl Counters {
    /// Empties the cache. A reload allocates new names, so the old addresses would never match
    /// again.
    pub fn forget(&self) {
        self.0.borrow_mut().clear();
    }

    pub fn count(
        &self,
        metrics: &Metrics,
        findings: &Findings,
        outcome: Outcome,
        added: Duration,
        upstream: Option<Duration>,
    ) {
        let addresses = names(findings).map(|name| name.map(|name| name.as_ptr()));
        let key = (addresses, outcome, [findings.scope_match, findings.was_cached]);
        let mut known = self.0.borrow_mut();
        let handles = known.entry(key).or_insert_with(|| metrics.handles(findings, outcome));
        for counter in handles.counters.iter().flatten() {
            counter.inc();
        }
        handles.added.observe(added.as_secs_f64());
        if let Some(upstream) = upstream {
            handles.upstream.observe(upstream.as_secs_f64());
        }
        metrics.count_if_federated(findings, outcome);
        if let Some((summary, route)) = findings.mcp.as_ref().zip(findings.route) {
            metrics.mcp_messages.count(
                &route.name,
                summary,
                outcome.name(),
                outcome == Outcome::Allowed,
            );
        }
    }
}

fn names<'f>(findings: &'f Findings) -> [Option<&'f Arc<str>>; 2] {
    let issuer = findings.caller.as_ref().map(|caller| &caller.issuer().name);
    [findings.route.map(|route| &route.name), issuer]
}

impl Metrics {
    #[cold]
    fn handles(&self, findings: &Findings, outcome: Outcome) -> Handles {
        let [route, issuer] = names(findings).map(Option::<&_>::cloned);
        let by_route = ByRoute { route: route.clone() };
        let labels = Decision { route, issuer, reason: outcome.name() };
        let is_waived = matches!(outcome, Outcome::Waived(_));
        let requests =
            if is_waived { &self.waived } else { &self.requests }.get_or_create_owned(&labels);
        self.request_counters.lock().insert((labels.clone(), is_waived), requests.clone());
        let issuer = findings.caller.as_ref().map(|caller| caller.issuer());
        let hearthnet = issuer.filter(|issuer| std::ptr::eq(issuer.format, &hearthnet::FORMAT));
        let token_calls = hearthnet.zip(findings.scope_match).map(|(issuer, scope_match)| {
            self.token_calls
                .get_or_create_owned(&TokenCall { issuer: issuer.name.clone(), scope_match })
        });
        let lookups = findings.was_cached.map(|is_hit| {
            self.cache_lookups
                .get_or_create_owned(&[("result", if is_hit { "hit" } else { "miss" })])
        });
        Handles {
            counters: [Some(requests), token_calls, lookups],
            added: self.added.0.get_or_create_owned(&by_route),
            upstream: self.upstream.0.get_or_create_owned(&by_route),
            _labels: labels,
        }
    }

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

    /// Those that shadow mode let through, or all the others.
    pub fn requests_by_reason(&self, waived: bool) -> BTreeMap<&'static str, u64> {
        let mut counts = BTreeMap::new();
        for ((labels, _), counter) in
            self.request_counters.lock().iter().filter(|(key, _)| key.1 == waived)
        {
            *counts.entry(labels.reason).or_default() += counter.get();
        }
        counts
    }
}

impl MetricConstructor<Histogram> for Seconds {
    fn new_metric(&self) -> Histogram {
        Histogram::new([
            1e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25,
            0.5, 1.0, 2.5, 10.0, 60.0,
        ])
    }
}

impl Default for Latencies {
    fn default() -> Self {
        Self(Family::new_with_constructor(Seconds))
    }
}

/// In OpenMetrics if the client asks for that, and otherwise in Prometheus's own text format.
pub fn reply(registry: &Registry, asked: &HeaderMap) -> Response<Bytes> {
    let accepted = asked.get(ACCEPT).and_then(|kinds| kinds.to_str().ok()).unwrap_or_default();
    let mut out = String::new();
    // Writing to a string cannot fail.
    let content_type = if accepted.contains("application/openmetrics-text") {
        _ = text::encode(&mut out, registry);
        "application/openmetrics-text; version=1.0.0; charset=utf-8"
    } else {
        _ = prometheus_text::encode(&mut out, registry);
        // In this format the line is only a comment, but some scrapers look for it.
        out.push_str("# EOF\n");
        "text/plain; version=0.0.4; charset=utf-8"
    };
    crate::support::net::reply(StatusCode::OK, content_type, out)
}
