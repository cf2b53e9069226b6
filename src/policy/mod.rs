//! The one decision: request facts in, a [`Permit`] or a [`Denial`] out. No I/O.

pub mod body;
mod call;
pub mod constraints;
mod coverage;
pub mod credential;
mod overrides;
pub mod pattern;
mod query;
pub mod route;
pub mod router;
mod spelling;
pub mod template;
#[cfg(test)]
mod tests;
mod upgrade;

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue, Method};

use self::body::BodySource;
use self::coverage::Facts;
use self::route::{Access, Route};
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::json::Object;
use crate::revocation::RevocationSet;
use crate::time::Moment;
use crate::token::Issuer;
use crate::trust::Caller;

/// Proof that a request may be forwarded, budgets allowing. Only a [`Judge`] makes one.
pub struct Permit<'c> {
    route: &'c Route,
    caller: Option<Arc<Caller>>,
    withheld_header: Option<HeaderName>,
    withholds_token: bool,
    upgrade: Option<HeaderValue>,
}

impl<'c> Permit<'c> {
    pub fn route(&self) -> &'c Route {
        self.route
    }

    /// `None` on a public route, and for a request that shadow mode lets through.
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.caller.as_ref()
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
        let caller = self.identify(&token, |issuer| route.rule.accepts(issuer), findings)?;

        let body = if route.rule.reads_body() {
            let body = body.read(&self.config.limits).await?;
            // The caller chose how long that took.
            self.check_still_good(&caller)?;
            Some(body)
        } else {
            None
        };
        // A capability can be named in the headers of a WebSocket. Any other rule about the body
        // would be escaped by what follows an upgrade.
        let opens_call = matches!(route.rule.access, Access::CapabilityCall)
            && body.as_ref().is_some_and(|body| body.is_empty());
        let upgrade = upgrade::offered(head).filter(|_| body.is_none() || opens_call);
        let body = body.filter(|_| upgrade.is_none());
        if upgrade.is_some() && opens_call && !caller.claims().constraints.is_empty() {
            let why = "the token constrains parameters, which cannot be checked inside a WebSocket";
            return Err(Reason::TokenScopeInsufficient.because(why));
        }
        let json = body.as_ref().map(|body| body::as_json(&head.headers, body)).transpose()?;
        let facts = Facts { head, matched: &matched, body: json.as_ref().unwrap_or(Object::EMPTY) };
        let covered = coverage::check(&caller, &facts, &self.config.must_state);
        findings.scope_match = match &covered {
            Ok(_) => Some(true),
            Err(denial) => (denial.reason == Reason::TokenScopeInsufficient).then_some(false),
        };
        let covered = covered?;
        findings.passed("scope", || match covered.as_slice() {
            [] => "the route takes any valid token".into(),
            scopes => format!("the token covers {}", coverage::listed(scopes)),
        });
        let withholds_token =
            !self.config.forward_token || caller.issuer().format.may_hold_private_key;
        let withheld_header = header.filter(|_| withholds_token);
        Ok(Permit {
            route,
            caller: Some(caller),
            withheld_header,
            withholds_token,
            upgrade: upgrade.cloned(),
        })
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
        }
    }

    /// Whose token this is, if it is genuine, in date and not revoked.
    pub fn identify(
        &self,
        token: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        findings: &mut Findings<'c>,
    ) -> Result<Arc<Caller>, Denial> {
        if let Some(wait) = self.throttled_for.filter(|_| !self.config.trust.cache().holds(token)) {
            return Err(Reason::RateLimited
                .because("too many bad tokens have come from this address")
                .retry_after(wait));
        }
        let verified = self.config.trust.verify(token, accepted, (self.clock)());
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
        self.revoked.check(caller, &caller.marks)
    }
}
