//! The steps of a decision: route, token, body, signature and scope.

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderValue, Method};

use super::body::{self, BodySource};
use super::coverage::{self, Coverage, Facts};
use super::mcp_request::{self, McpRequest};
use super::other_paths::{self, OtherRoute};
use super::permit::Basis;
use super::route::{Access, Route};
use super::router::{HostRoutes, Matched};
use super::{Findings, Permit, Policy, binding, dpop, overrides, signature, upgrade};
use crate::denial::Denial;
use crate::revocation::RevocationSet;
use crate::support::json::Object;
use crate::support::time::Moment;
use crate::trust::Caller;

/// Judges requests by one policy and the revocations in force.
pub struct Judge<'c, Clock> {
    pub policy: &'c Policy,
    pub revoked: &'c RevocationSet,
    pub clock: Clock,
    /// Set if the client has sent so many bad tokens that only one seen before is looked at.
    pub throttled_for: Option<std::time::Duration>,
}

impl<'c, Clock: Fn() -> Moment> Judge<'c, Clock> {
    pub async fn decide(
        &self,
        head: &Parts,
        body: &mut impl BodySource,
        findings: &mut Findings<'c>,
    ) -> Result<Permit<'c>, Denial> {
        let path = path_to_route(head);
        let routes = self.policy.router.for_host(&head.headers)?;
        let matched = routes.resolve(&head.method, path)?;
        let route = matched.route;
        let overrides = overrides::check(&routes, head, path, &matched)?;
        let other_paths = other_paths::named_by(head, &overrides)?;
        let others = other_paths::guarding_routes(&routes, route, &other_paths)?;
        let others = check_routes(head, &routes, route, others, findings)?;
        if let Access::Mcp(server) = &route.rule.access {
            mcp_request::check_head(server, head)?;
        }
        let may_be_echoed = overrides.iter().chain([&head.method]).any(overrides::echoes);
        let without_token =
            || Permit { may_be_echoed, ..self.permit(head, route, Basis::NeedsNoToken) };

        let is_public = matches!(route.rule.access, Access::Public);
        let token_rule = match others.first() {
            _ if !is_public => &route.rule,
            Some(other) => &other.route().rule,
            None => {
                findings.passed("access", || "the route is public".into());
                return Ok(without_token());
            }
        };

        let Some(credential) = token_rule.places.find(head)? else {
            if let Some(member) = self.claimed_member(head, route)?.filter(|_| others.is_empty()) {
                return Box::pin(self.admit_member(member, head, &matched, body, findings)).await;
            }
            if route.rule.needs_token() || others.iter().any(|it| it.route().rule.needs_token()) {
                return Err(token_rule.places.missing());
            }
            findings.passed("access", || "there is no token, and the route needs none".into());
            return Ok(without_token());
        };
        let token = &credential.token;
        let mut caller = self.identify_on(token_rule, &others, head, token, findings)?;
        let public_url = self.policy.public_url.as_ref();
        let request = binding::Request { head, route, credential: &credential, public_url };
        let mut nonce = request.check(&caller, &self.clock)?.map(Box::new);
        if caller.binding_to_prove().is_some() {
            findings.passed("binding", || "the client holds what the token is bound to".into());
        }

        let is_signed = signature::is_due(&head.headers, &caller)?;
        let others_read_body = others.iter().any(|other| other.route().rule.reads_body());
        let mut whole_body = Bytes::new();
        if is_signed || route.rule.reads_body() || others_read_body {
            whole_body = body.read(self.policy.body_limit_of(route), route, Some(&caller)).await?;
            body::check_not_withheld(head, &whole_body, is_signed)?;
            // The caller can make the read take long, so the token may have ended meanwhile.
            if !caller.is_key_trusted() {
                caller = self.identify_on(token_rule, &others, head, token, findings)?;
            }
            self.check_still_good(&caller)?;
            // A stale proof's id may have been forgotten, so a replay would not be noticed.
            if nonce.as_ref().is_some_and(|proof| proof.stale_at < (self.clock)()) {
                return Err(dpop::invalid("the DPoP proof grew stale while the body was arriving"));
            }
        }
        if is_signed {
            let request_id = signature::check(head, &whole_body, &caller, (self.clock)())?;
            nonce = nonce.or(request_id.map(Box::new));
            findings.passed("request", || "signed by the key in X-HearthNet-From".into());
        }
        let (upgrade, mcp) = if let Access::Mcp(server) = &route.rule.access {
            let request = McpRequest {
                policy: self.policy,
                server,
                head,
                matched: &matched,
                caller: &caller,
            };
            (None, Some(Box::new(request.check(&whole_body, findings)?)))
        } else {
            (self.check_all_covered(head, &whole_body, &matched, &others, &caller, findings)?, None)
        };

        Ok(Permit {
            policy: self.policy,
            route,
            places: &token_rule.places,
            basis: Basis::Token { caller, header: credential.header },
            may_be_echoed,
            upgrade: upgrade.cloned(),
            nonce,
            mcp,
        })
    }

    /// Checks the request's own route, and those of the other paths that its headers name.
    /// Returns the protocols that all of them let the connection switch to.
    fn check_all_covered<'h>(
        &self,
        head: &'h Parts,
        body: &[u8],
        matched: &Matched,
        others: &[OtherRoute],
        caller: &Caller,
        findings: &mut Findings,
    ) -> Result<Option<&'h HeaderValue>, Denial> {
        let mut upgrade = if matches!(matched.route.rule.access, Access::Public) {
            upgrade::offered(head)
        } else {
            self.check_covered(head, body, matched, caller, findings)?
        };
        for other in others {
            let covered = self.check_covered(head, body, &other.matched, caller, findings);
            upgrade = upgrade.and(covered.map_err(|denial| other.blame(denial))?);
        }
        Ok(upgrade)
    }

    /// Returns the protocols that the connection may switch to.
    pub(super) fn check_covered<'h>(
        &self,
        head: &'h Parts,
        body: &[u8],
        matched: &Matched,
        caller: &Caller,
        findings: &mut Findings,
    ) -> Result<Option<&'h HeaderValue>, Denial> {
        let rule = &matched.route.rule;
        // A capability can be named in the headers of a WebSocket. Any other rule about the body
        // would be escaped by what follows an upgrade.
        let may_open_call = matches!(rule.access, Access::CapabilityCall) && body.is_empty();
        let reads_body = rule.reads_body();
        let upgrade = upgrade::offered(head).filter(|_| !reads_body || may_open_call);
        let json = (reads_body && upgrade.is_none())
            .then(|| body::as_json(&head.headers, body))
            .transpose()?;
        let body = json.as_ref().unwrap_or(Object::EMPTY);
        let facts = Facts { head, matched, body, opens_socket: upgrade.is_some() };

        let mut coverage = Coverage::of(caller);
        let covered = coverage.check(&facts, &self.policy.must_state);
        findings.granted = coverage.granted.cloned();
        findings.note_coverage(covered.as_ref().err());
        let covered = covered?;
        findings.passed("scope", || match covered.as_slice() {
            [] => "the route takes any valid token".into(),
            scopes => format!("the token covers {}", coverage::listed(scopes)),
        });
        Ok(upgrade)
    }

    /// Lets shadow mode forward a refused request, with no caller. If its route is unknown it could
    /// be meant for an enforced one, so it is forwarded only if no route is enforced.
    pub fn waive(&self, head: &Parts, findings: &Findings<'c>) -> Option<Permit<'c>> {
        if findings.names_enforced_path {
            return None;
        }
        let routes = self.policy.router.routes();
        let unrouted = || {
            routes.last().filter(|last| {
                !last.is_configured() && routes.iter().all(|route| route.rule.shadow)
            })
        };
        let route = findings.route.or_else(unrouted).filter(|route| route.rule.shadow)?;
        // What lies outside the base path was never open, so a trial run does not open it.
        let stays_within = route.rewrite.as_ref().is_none_or(|rewrite| {
            rewrite.check(path_to_route(head)).is_ok() && other_paths::stay_within(head, rewrite)
        });
        stays_within.then(|| self.permit(head, route, Basis::ShadowMode))
    }

    /// For a request that passes without a token.
    pub(super) fn permit(&self, head: &Parts, route: &'c Route, basis: Basis) -> Permit<'c> {
        Permit {
            policy: self.policy,
            route,
            places: &route.rule.places,
            basis,
            may_be_echoed: true,
            upgrade: upgrade::offered(head).cloned(),
            nonce: None,
            mcp: None,
        }
    }
}

/// Refuses a request if one of its paths has no route. Returns those of `others` that its token
/// must cover as well as `route`.
fn check_routes<'c, 'p>(
    head: &Parts,
    routes: &HostRoutes,
    route: &'c Route,
    mut others: Vec<OtherRoute<'c, 'p>>,
    findings: &mut Findings<'c>,
) -> Result<Vec<OtherRoute<'c, 'p>>, Denial> {
    findings.route = Some(route);
    findings.names_enforced_path = others.iter().any(|other| !other.route().rule.shadow);
    if findings.names_enforced_path || !route.rule.shadow {
        // This request is enforced, so a route that is only in shadow mode must not refuse it.
        others.retain(|other| !other.route().rule.shadow);
    }
    if !route.is_configured() {
        return Err(routes.no_route(&head.method, path_to_route(head)));
    }
    findings.passed("route", || route.name.to_string());
    for other in &others {
        other.check_configured(routes)?;
        findings.passed("route", || other.describe());
    }
    Ok(others)
}

pub fn path_to_route(head: &Parts) -> &[u8] {
    // `OPTIONS *` asks about the server as a whole.
    let is_about_server = head.method == Method::OPTIONS && head.uri.path() == "*";
    if is_about_server { b"/" } else { head.uri.path().as_bytes() }
}
