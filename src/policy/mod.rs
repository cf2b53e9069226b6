//! The one decision: request facts in, a [`Permit`] or a [`Denial`] out. No I/O.

pub mod body;
mod call;
pub mod constraints;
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

use std::sync::Arc;

use http::request::Parts;

use self::body::BodySource;
use self::call::Call;
use self::credential::Carrier;
use self::route::{Access, Route};
use self::router::Matched;
use self::template::Template;
use crate::config::Config;
use crate::denial::{Denial, Reason, quoted};
use crate::revocation::RevocationSet;
use crate::time::Moment;
use crate::token::hearthnet;
use crate::token::scope::Needed;
use crate::trust::Caller;

/// Proof that a request may be forwarded, budgets allowing. Only [`Judge::decide`] makes one.
pub struct Permit<'c> {
    route: &'c Route,
    caller: Option<Arc<Caller>>,
    carrier: Option<Carrier>,
}

impl<'c> Permit<'c> {
    pub fn route(&self) -> &'c Route {
        self.route
    }

    /// `None` on a public route.
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.caller.as_ref()
    }

    /// Where the request holds a token that the upstream has no need to see.
    pub fn carrier(&self) -> Option<Carrier> {
        self.carrier
    }
}

/// What was learnt on the way to a verdict, for logs, metrics and `explain`.
#[derive(Default)]
pub struct Findings<'c> {
    pub route: Option<&'c Route>,
    pub caller: Option<Arc<Caller>>,
    /// Whether the token covered the request, if the decision got that far.
    pub scope_match: Option<bool>,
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
}

impl<'c, Clock: Fn() -> Moment> Judge<'c, Clock> {
    pub async fn decide(
        &self,
        head: &Parts,
        body: &mut impl BodySource,
        findings: &mut Findings<'c>,
    ) -> Result<Permit<'c>, Denial> {
        let matched = self.config.router.resolve(&head.method, head.uri.path().as_bytes())?;
        let route = *findings.route.insert(matched.route);
        overrides::check(&self.config.router, head, &matched)?;
        findings.passed("route", || route.name.to_string());
        if matches!(route.rule.access, Access::Public) {
            findings.passed("access", || "the route is public".into());
            let carrier = credential::hearthnet_carrier(&head.headers);
            return Ok(Permit { route, caller: None, carrier });
        }

        let (token, carrier) = credential::find(&head.headers)?;
        let caller = self.identify(token, |issuer| route.rule.accepts(issuer), findings)?;

        let covered = match &route.rule.access {
            Access::Public => Ok(Vec::new()),
            Access::CapabilityCall => {
                let body = body.read(self.config.limits.inspected_body).await?;
                // The caller chose how long that took.
                self.check_still_good(&caller)?;
                self.cover_call(&caller, head, &body)
            }
            Access::AllScopes(scopes) => self.cover_scopes(&caller, head, &matched, scopes),
            Access::AnyScope(scopes) => self.cover_any_scope(&caller, head, &matched, scopes),
        };
        let covered = covered.and_then(|scopes| check_subject(&caller, &matched).map(|()| scopes));
        findings.scope_match = match &covered {
            Ok(_) => Some(true),
            Err(denial) => (denial.reason == Reason::TokenScopeInsufficient).then_some(false),
        };
        let covered = covered?;
        findings.passed("scope", || match covered.as_slice() {
            [] => "the route takes any valid token".into(),
            scopes => format!("the token covers {}", listed(scopes)),
        });
        Ok(Permit { route, caller: Some(caller), carrier: Some(carrier) })
    }

    /// Whose token this is, if it is genuine, in date and not revoked.
    pub fn identify(
        &self,
        token: &[u8],
        accepted: impl Fn(&crate::token::Issuer) -> bool,
        findings: &mut Findings<'c>,
    ) -> Result<Arc<Caller>, Denial> {
        let caller = self.config.trust.verify(token, accepted, (self.clock)())?;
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
        self.revoked.check(caller, &caller.marks)
    }

    fn cover_call(
        &self,
        caller: &Caller,
        head: &Parts,
        body: &[u8],
    ) -> Result<Vec<Needed>, Denial> {
        let body = body::as_json(&head.headers, body)?;
        let cover = |call: &Call| {
            let scope = require(caller, call.scope())?;
            self.config.must_state.check_call(&caller.claims().constraints, call)?;
            Ok(scope)
        };
        Call::read(&head.headers, &body)?.to_be_covered()?.iter().map(cover).collect()
    }

    fn cover_scopes(
        &self,
        caller: &Caller,
        head: &Parts,
        matched: &Matched,
        scopes: &[Template],
    ) -> Result<Vec<Needed>, Denial> {
        let scopes = scopes.iter().map(|scope| require(caller, scope.fill(matched)?));
        let scopes = scopes.collect::<Result<Vec<_>, _>>()?;
        self.config.must_state.check_target(
            &caller.claims().constraints,
            scopes.iter().map(|scope| hearthnet::capability(scope).0),
            matched,
            head.uri.query().unwrap_or_default(),
        )?;
        Ok(scopes)
    }

    fn cover_any_scope(
        &self,
        caller: &Caller,
        head: &Parts,
        matched: &Matched,
        scopes: &[Template],
    ) -> Result<Vec<Needed>, Denial> {
        let mut lacking = Vec::new();
        for scope in scopes {
            let needed = scope.fill(matched)?;
            if caller.covers(&needed) {
                return self.cover_scopes(caller, head, matched, std::slice::from_ref(scope));
            }
            lacking.push(needed);
        }
        let why = format!("the token has none of the scopes {}", listed(&lacking));
        Err(Reason::TokenScopeInsufficient.because(why))
    }
}

fn require(caller: &Caller, scope: Needed) -> Result<Needed, Denial> {
    if caller.covers(&scope) {
        return Ok(scope);
    }
    let why = format!("the token lacks the scope {}", quoted(scope.text()));
    Err(Reason::TokenScopeInsufficient.because(why))
}

fn check_subject(caller: &Caller, matched: &Matched) -> Result<(), Denial> {
    let Some(subject) = &matched.route.rule.subject else { return Ok(()) };
    let subject = subject.fill(matched)?;
    if subject.text() == caller.claims().subject {
        return Ok(());
    }
    let why = format!("this path is only for the subject {}", quoted(subject.text()));
    Err(Reason::TokenScopeInsufficient.because(why))
}

fn listed(scopes: &[Needed]) -> String {
    scopes.iter().map(|scope| quoted(scope.text())).collect::<Vec<_>>().join(", ")
}
