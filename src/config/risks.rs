//! Settings that are valid and may be meant, but weaken the protection. `capgate check` lists them.

use std::net::SocketAddr;
use std::time::Duration;

use super::Config;
use crate::policy::route::{Access, Route};
use crate::token::Issuer;

const USUAL_SKEW: Duration = Duration::from_secs(60);

impl Config {
    pub fn risks(&self) -> Vec<String> {
        let is_open =
            |address: Option<SocketAddr>| address.is_some_and(|it| !it.ip().is_loopback());
        let routes = self.policy().router.routes().iter().filter(|route| route.is_configured());
        let general = [
            (
                is_open(self.listen) && self.proxy.tls.is_none(),
                "`listen` is open to the network without [tls], so tokens can be read on the way",
            ),
            (
                is_open(Some(self.admin.listen)),
                "the admin port is open to the network, and its token travels without TLS",
            ),
            (
                is_open(self.forward_auth),
                "the forward-auth port is open to the network; let only your proxy reach it",
            ),
            (
                self.proxy.upstreams().any(|upstream| upstream.is_exposed()),
                "an upstream is on another host without TLS; make sure that callers cannot go around capgate",
            ),
            (
                self.proxy.trusted_proxies.0.iter().any(|network| network.prefix_len() == 0),
                "`trusted_proxies` covers every address, so any caller can choose its own",
            ),
            (
                self.policy().forward_token,
                "with `forward_token`, the upstream can reuse its callers' tokens",
            ),
            (
                self.clock_skew > USUAL_SKEW,
                "`clock_skew` keeps expired tokens good for over a minute",
            ),
            (
                self.shared_budgets.as_ref().is_some_and(|budgets| budgets.local_on_outage),
                "with on_outage = \"local\", each replica grants a whole budget while Redis is down",
            ),
            (
                self.gossip.as_ref().is_some_and(|it| !it.operators.0.is_empty())
                    && !self.feeds.is_empty(),
                "with `operator_keys`, what a feed says does not spread; give every sidecar its own `revocations_from`",
            ),
        ];
        let of_issuers = self.trust().issuers().iter().flat_map(|issuer| {
            those_that_hold(of_issuer(issuer))
                .map(|risk| format!("issuer '{}' {risk}", issuer.name))
        });
        let of_routes = routes.flat_map(|route| {
            those_that_hold(of_route(route)).map(|risk| format!("route '{}' {risk}", route.name))
        });
        those_that_hold(general).map(str::to_owned).chain(of_issuers).chain(of_routes).collect()
    }
}

type Risks<const N: usize> = [(bool, &'static str); N];

fn those_that_hold<const N: usize>(risks: Risks<N>) -> impl Iterator<Item = &'static str> {
    risks.into_iter().filter_map(|(holds, risk)| holds.then_some(risk))
}

fn of_issuer(issuer: &Issuer) -> Risks<2> {
    [
        (
            issuer.allow_missing_audience && !issuer.format.resumes_session,
            "has `allow_missing_audience`, so a token made for another service may count here",
        ),
        (
            issuer.max_ttl.is_none() && issuer.format.default_max_ttl.is_some(),
            "has max_ttl = \"off\", so its tokens may live for ever",
        ),
    ]
}

fn of_route(route: &Route) -> Risks<4> {
    let scopes = match &route.rule.access {
        Access::AllScopes(scopes) | Access::AnyScope(scopes) => scopes.as_slice(),
        _ => &[],
    };
    [
        (
            route.rule.access == Access::Public && route.path.starts_with("/{*"),
            "is public and catches all, so any path that has no route of its own is open",
        ),
        (
            route.rule.optional && route.path.starts_with("/{*"),
            "is optional and catches all, so any path that has no route of its own is open",
        ),
        (
            route.rule.places.query.is_some(),
            "has `token_query`; other proxies and browsers keep URLs in their logs",
        ),
        (
            scopes.iter().any(|scope| scope.has_space()),
            "has a scope with a space, which counts as one scope; write several as a list",
        ),
    ]
}
