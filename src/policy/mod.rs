//! The one decision: request facts in, a [`Permit`] or a [`Denial`] out. No I/O.

pub mod body;
pub mod call;
mod community;
pub mod constraints;
mod coverage;
pub mod credential;
mod demand;
mod other_paths;
mod overrides;
pub mod pattern;
mod query;
pub mod question;
mod review;
pub mod route;
pub mod router;
pub mod signature;
mod spelling;
pub mod template;
#[cfg(test)]
mod tests;
mod upgrade;
mod url;

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use self::body::BodySource;
use self::constraints::MustState;
use self::coverage::{Coverage, Facts};
use self::other_paths::OtherRoute;
pub use self::review::Admission;
use self::route::{Access, Route, Rule};
use self::router::Matched;
use self::router::Router;
use self::signature::Nonce;
use crate::denial::{Denial, Reason};
use crate::revocation::RevocationSet;
use crate::support::json::Object;
use crate::support::time::Moment;
use crate::token::{Issuer, hearthnet};
use crate::trust::Caller;
use crate::trust::Trust;

fn path_to_route(head: &Parts) -> &[u8] {
    // `OPTIONS *` asks about the server as a whole.
    let is_about_server = head.method == Method::OPTIONS && head.uri.path() == "*";
    if is_about_server { b"/" } else { head.uri.path().as_bytes() }
}

/// The rules of one configuration.
pub struct Policy {
    /// Differs between any two loads.
    pub serial: u64,
    pub router: Router,
    pub trust: Trust,
    pub must_state: MustState,
    pub forward_token: bool,
    /// The largest body that a decision reads.
    pub body_limit: usize,
}

/// Proof that a request may be forwarded, budgets allowing. Only a [`Judge`] makes one.
pub struct Permit<'c> {
    route: &'c Route,
    /// The rule that says where the token is: the route's, unless only another path needs one.
    token_rule: &'c Rule,
    caller: Option<Arc<Caller>>,
    withheld_header: Option<HeaderName>,
    withholds_token: bool,
    upgrade: Option<HeaderValue>,
    nonce: Option<Box<Nonce>>,
}

impl<'c> Permit<'c> {
    pub fn route(&self) -> &'c Route {
        self.route
    }

    /// `None` if the request needed no token, and for one that shadow mode lets through.
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.caller.as_ref()
    }

    /// The request's id, if it may be used only once.
    pub fn nonce(&self) -> Option<&Nonce> {
        self.nonce.as_deref()
    }

    /// Whether this header holds a token that the upstream is not to see.
    pub fn withholds(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        self.withheld_header.as_ref() == Some(name) || credential::may_hold_private_key(name, value)
    }

    /// The query parameter to leave out, whether or not its token was the one judged.
    pub fn withheld_parameter(&self) -> Option<&'c str> {
        self.token_rule.token_query.as_deref().filter(|_| self.withholds_token)
    }

    /// The protocols that the connection may switch to.
    pub fn upgrade(&self) -> Option<&HeaderValue> {
        self.upgrade.as_ref()
    }

    pub fn withheld_cookie(&self) -> Option<&'c str> {
        self.token_rule.token_cookie.as_deref().filter(|_| self.withholds_token)
    }
}

/// What was learnt on the way to a verdict, for logs, metrics and `explain`.
#[derive(Default)]
pub struct Findings<'c> {
    pub route: Option<&'c Route>,
    pub caller: Option<Arc<Caller>>,
    /// Whether the token covered the request, if the decision got that far.
    pub scope_match: Option<bool>,
    /// For a peer's call: the capability in its grant that the call asks for.
    pub granted: Option<Arc<str>>,
    pub was_cached: Option<bool>,
    pub failed_to_verify: bool,
    /// A header names a path under an enforced route, so shadow mode must not let it through.
    pub names_enforced_path: bool,
    /// The checks passed, in words. Kept only when this starts as `Some`.
    pub steps: Option<Vec<(&'static str, String)>>,
}

impl Findings<'_> {
    pub fn passed(&mut self, step: &'static str, detail: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.steps {
            steps.push((step, detail()));
        }
    }
}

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
        let matched = self.policy.router.resolve(&head.method, path)?;
        let overrides = overrides::check(&self.policy.router, head, path, &matched)?;
        let other_paths = other_paths::named_by(head, &overrides)?;
        let mut others = other_paths::guarding_routes(&self.policy.router, &other_paths)?;
        let route = *findings.route.insert(matched.route);
        findings.names_enforced_path = others.iter().any(|other| !other.route().rule.shadow);
        if findings.names_enforced_path || !route.rule.shadow {
            // A refusal would not be waived now, and a route in shadow mode must not cause one.
            others.retain(|other| !other.route().rule.shadow);
        }
        if !route.is_configured() {
            return Err(router::no_route(&head.method, path));
        }
        findings.passed("route", || route.name.to_string());
        for other in &others {
            other.check_configured()?;
            findings.passed("route", || other.describe());
        }
        let is_public = matches!(route.rule.access, Access::Public);
        let token_rule = match others.first() {
            _ if !is_public => &route.rule,
            Some(other) => &other.route().rule,
            None => {
                findings.passed("access", || "the route is public".into());
                return Ok(self.permit_without_caller(head, route));
            }
        };

        let (token, header) = credential::find(head, token_rule)?;
        let mut caller = self.identify_on(token_rule, &others, head, &token, findings)?;

        let is_signed = signature::is_due(&head.headers, &caller)?;
        let others_read_body = others.iter().any(|other| other.route().rule.reads_body());
        let mut whole_body = Bytes::new();
        if is_signed || route.rule.reads_body() || others_read_body {
            whole_body = body.read(self.policy.body_limit, route, &caller).await?;
            body::check_not_withheld(head, &whole_body, is_signed)?;
            // The caller chose how long that took.
            if !caller.is_key_trusted() {
                caller = self.identify_on(token_rule, &others, head, &token, findings)?;
            }
            self.check_still_good(&caller)?;
        }
        let mut nonce = None;
        if is_signed {
            nonce = signature::check(head, &whole_body, &caller, (self.clock)())?.map(Box::new);
            findings.passed("request", || "signed by the key in X-HearthNet-From".into());
        }
        let mut upgrade = if is_public {
            upgrade::offered(head)
        } else {
            self.check_covered(head, &whole_body, &matched, &caller, findings)?
        };
        for other in &others {
            let covered = self.check_covered(head, &whole_body, &other.matched, &caller, findings);
            upgrade = upgrade.and(covered.map_err(|denial| other.blame(denial))?);
        }
        let withholds_token =
            !self.policy.forward_token || caller.issuer().format.may_hold_private_key;
        let withheld_header = header.filter(|_| withholds_token);
        Ok(Permit {
            route,
            token_rule,
            caller: Some(caller),
            withheld_header,
            withholds_token,
            upgrade: upgrade.cloned(),
            nonce,
        })
    }

    fn identify_on(
        &self,
        rule: &Rule,
        others: &[OtherRoute],
        head: &Parts,
        token: &[u8],
        findings: &mut Findings<'c>,
    ) -> Result<Arc<Caller>, Denial> {
        let is_accepted = |issuer: &Issuer| {
            rule.accepts(issuer) && others.iter().all(|other| other.route().rule.accepts(issuer))
        };
        let identified = self.identify(token, is_accepted, findings);
        match &identified {
            Ok(caller) => community::check(&head.headers, [caller.issuer()])?,
            // An unknown community explains an unknown signer.
            Err(denial)
                if denial.reason == Reason::TokenInvalid
                    && str::from_utf8(token).is_ok_and(|text| hearthnet::FORMAT.fits(text)) =>
            {
                community::check(
                    &head.headers,
                    self.policy.trust.issuers().iter().map(Arc::as_ref),
                )?;
            }
            Err(_) => {}
        }
        identified
    }

    /// Returns the protocols that the connection may switch to.
    fn check_covered<'h>(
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
        findings.scope_match = match covered.as_ref().map_err(|denial| denial.reason) {
            Ok(_) => Some(true),
            Err(Reason::TokenScopeInsufficient | Reason::FederationForbidden) => Some(false),
            Err(_) => None,
        };
        let covered = covered?;
        findings.passed("scope", || match covered.as_slice() {
            [] => "the route takes any valid token".into(),
            scopes => format!("the token covers {}", coverage::listed(scopes)),
        });
        Ok(upgrade)
    }

    /// Shadow mode's leave to forward a refused request, as from nobody. A request whose route is
    /// in doubt could be meant for an enforced one, unless there are none.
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
        Some(self.permit_without_caller(head, route))
    }

    fn permit_without_caller(&self, head: &Parts, route: &'c Route) -> Permit<'c> {
        let withholds_token = !self.policy.forward_token;
        let withheld_header =
            withholds_token.then(|| credential::unmistakable(&head.headers)).flatten();
        Permit {
            route,
            token_rule: &route.rule,
            caller: None,
            withheld_header,
            withholds_token,
            upgrade: upgrade::offered(head).cloned(),
            nonce: None,
        }
    }

    /// Whose token this is, if it is genuine, in date and not revoked.
    pub fn identify(
        &self,
        token: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        findings: &mut Findings<'c>,
    ) -> Result<Arc<Caller>, Denial> {
        let remembered = self.policy.trust.remembered(token);
        findings.was_cached = Some(remembered.is_some());
        if let Some(wait) = self.throttled_for.filter(|_| remembered.is_none()) {
            return Err(Reason::RateLimited
                .because("too many bad tokens have come from this address")
                .retry_after(wait));
        }
        let now = (self.clock)();
        let verified = self.policy.trust.verify_with(remembered, token, accepted, now);
        findings.failed_to_verify = verified.is_err();
        let caller = verified?;
        findings.caller = Some(Arc::clone(&caller));
        findings.passed("signature", || {
            let issuer = caller.issuer();
            format!(
                "{} token signed by {}, trusted by issuer '{}'",
                issuer.format.name,
                caller.signer(),
                issuer.name
            )
        });
        caller.check_signer(now)?;
        findings.passed("validity", || match caller.claims().expires_at {
            Some(end) => format!("in date until {end}; audience and lifetime accepted"),
            None => "never expires; audience accepted".into(),
        });
        self.revoked.check(&caller, &caller.revocation_keys)?;
        findings.passed("revocation", || "not revoked".into());
        Ok(caller)
    }

    /// The checks whose answer can change while a request is under way.
    pub fn check_still_good(&self, caller: &Caller) -> Result<(), Denial> {
        caller.check_time((self.clock)())?;
        self.check_not_withdrawn(caller)
    }

    /// As [`Self::check_still_good`], for a stream that may outlive its token's expiry.
    pub fn check_not_withdrawn(&self, caller: &Caller) -> Result<(), Denial> {
        if !caller.is_key_trusted() {
            return Err(
                Reason::TokenInvalid.because("the token's signing key is no longer trusted")
            );
        }
        caller.check_signer((self.clock)())?;
        self.revoked.check(caller, &caller.revocation_keys)
    }
}
