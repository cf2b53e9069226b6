//! The one decision: request facts in, a [`Permit`] or a [`Denial`] out. No I/O.

pub mod body;
pub mod call;
mod community;
pub mod constraints;
mod coverage;
pub mod credential;
mod overrides;
pub mod pattern;
mod query;
pub mod route;
pub mod router;
pub mod signature;
mod spelling;
pub mod template;
#[cfg(test)]
mod tests;
mod upgrade;

use std::sync::Arc;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use self::body::BodySource;
use self::coverage::{Coverage, Facts};
use self::route::{Access, Route};
use self::router::Matched;
use self::signature::Nonce;
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::json::Object;
use crate::revocation::RevocationSet;
use crate::time::Moment;
use crate::token::{Issuer, hearthnet};
use crate::trust::Caller;

/// Proof that a request may be forwarded, budgets allowing. Only a [`Judge`] makes one.
pub struct Permit<'c> {
    route: &'c Route,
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

    /// `None` on a public route, and for a request that shadow mode lets through.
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
        self.route.rule.token_query.as_deref().filter(|_| self.withholds_token)
    }

    /// The protocols that the connection may switch to.
    pub fn upgrade(&self) -> Option<&HeaderValue> {
        self.upgrade.as_ref()
    }

    pub fn withheld_cookie(&self) -> Option<&'c str> {
        self.route.rule.token_cookie.as_deref().filter(|_| self.withholds_token)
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
    pub config: &'c Config,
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
        // `OPTIONS *` asks about the server as a whole.
        let is_about_server = head.method == Method::OPTIONS && head.uri.path() == "*";
        let path = if is_about_server { b"/" } else { head.uri.path().as_bytes() };
        let matched = self.config.router.resolve(&head.method, path)?;
        overrides::check(&self.config.router, head, path, &matched)?;
        let route = *findings.route.insert(matched.route);
        if !route.is_configured() {
            return Err(router::no_route(&head.method, path));
        }
        findings.passed("route", || route.name.to_string());
        if matches!(route.rule.access, Access::Public) {
            findings.passed("access", || "the route is public".into());
            return Ok(self.permit_without_caller(head, route));
        }

        let (token, header) = credential::find(head, &route.rule)?;
        let mut caller = self.identify_on(route, head, &token, findings)?;

        let is_signed = signature::is_due(&head.headers, &caller)?;
        let mut whole_body = Bytes::new();
        if is_signed || route.rule.reads_body() {
            whole_body = body.read(&self.config.limits, route, &caller).await?;
            // The caller chose how long that took.
            if !caller.key_still_counts() {
                caller = self.identify_on(route, head, &token, findings)?;
            }
            self.check_still_good(&caller)?;
        }
        let mut nonce = None;
        if is_signed {
            nonce = signature::check(head, &whole_body, &caller, (self.clock)())?.map(Box::new);
            findings.passed("request", || "signed by the key in X-HearthNet-From".into());
        }
        let upgrade = self.check_covered(head, &whole_body, &matched, &caller, findings)?;
        let withholds_token =
            !self.config.forward_token || caller.issuer().format.may_hold_private_key;
        let withheld_header = header.filter(|_| withholds_token);
        Ok(Permit {
            route,
            caller: Some(caller),
            withheld_header,
            withholds_token,
            upgrade: upgrade.cloned(),
            nonce,
        })
    }

    fn identify_on(
        &self,
        route: &Route,
        head: &Parts,
        token: &[u8],
        findings: &mut Findings<'c>,
    ) -> Result<Arc<Caller>, Denial> {
        let identified = self.identify(token, |issuer| route.rule.accepts(issuer), findings);
        match &identified {
            Ok(caller) => community::check(&head.headers, [caller.issuer()])?,
            // An unknown community explains an unknown signer.
            Err(denial)
                if denial.reason == Reason::TokenInvalid
                    && str::from_utf8(token).is_ok_and(|text| hearthnet::FORMAT.fits(text)) =>
            {
                community::check(
                    &head.headers,
                    self.config.trust.issuers().iter().map(Arc::as_ref),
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
        let covered = coverage.check(&facts, &self.config.must_state);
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
        let routes = self.config.router.routes();
        let unrouted = || {
            routes.last().filter(|last| {
                !last.is_configured() && routes.iter().all(|route| route.rule.shadow)
            })
        };
        let route = findings.route.or_else(unrouted).filter(|route| route.rule.shadow)?;
        Some(self.permit_without_caller(head, route))
    }

    fn permit_without_caller(&self, head: &Parts, route: &'c Route) -> Permit<'c> {
        let withholds_token = !self.config.forward_token;
        let withheld_header =
            withholds_token.then(|| credential::unmistakable(&head.headers)).flatten();
        Permit {
            route,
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
        let remembered = self.config.trust.remembered(token);
        findings.was_cached = Some(remembered.is_some());
        if let Some(wait) = self.throttled_for.filter(|_| remembered.is_none()) {
            return Err(Reason::RateLimited
                .because("too many bad tokens have come from this address")
                .retry_after(wait));
        }
        let now = (self.clock)();
        let verified = self.config.trust.verify_with(remembered, token, accepted, now);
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
        self.revoked.check(&caller, &caller.marks)?;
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
        if !caller.key_still_counts() {
            return Err(
                Reason::TokenInvalid.because("the token's signing key is no longer trusted")
            );
        }
        caller.check_signer((self.clock)())?;
        self.revoked.check(caller, &caller.marks)
    }
}
