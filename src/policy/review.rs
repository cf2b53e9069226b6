//! Whether a request that is already under way may go on.

use std::sync::Arc;
use std::time::Duration;

use http::header::HOST;
use http::request::Parts;
use http::{HeaderValue, Method, Request, Uri};

use super::coverage::{Coverage, Facts};
use super::judge::path_to_route;
use super::route::{Access, Route};
use super::{Findings, Judge, Permit, Policy};
use crate::denial::{Denial, OpaqueToken, Reason};
use crate::support::json::Object;
use crate::support::time::Moment;
use crate::token::Issuer;
use crate::trust::Caller;

/// How long an open request goes on while the issuer of its opaque token gives no new answer.
const ANSWER_GRACE: Duration = Duration::from_secs(6);

/// Why a request was allowed, kept so that it can be checked again while it stays open.
pub struct Admission {
    method: Method,
    target: Uri,
    host: Option<HeaderValue>,
    caller: Option<Arc<Caller>>,
    lasts: Lasts,
    /// A header such as `Destination` needed the token, whatever the request's own route says.
    names_enforced_path: bool,
    /// The serial of the configuration that last judged the request.
    judged_under: u64,
}

#[derive(Clone, Copy)]
enum Lasts {
    /// On a public route, and in shadow mode.
    WithoutToken,
    UntilExpiry,
    UntilWithdrawn,
}

impl Admission {
    /// For a request whose token is good, and whose body is yet to be judged.
    pub fn pending(policy: &Policy, head: &Parts, route: &Route, caller: &Arc<Caller>) -> Self {
        Self::new(policy, head, route, Some(caller), false)
    }

    pub fn of(policy: &Policy, head: &Parts, permit: &Permit, findings: &Findings) -> Self {
        Self::new(policy, head, permit.route, permit.caller(), findings.names_enforced_path)
    }

    fn new(
        policy: &Policy,
        head: &Parts,
        route: &Route,
        caller: Option<&Arc<Caller>>,
        names_enforced_path: bool,
    ) -> Self {
        let lasts = caller.map(|caller| Lasts::on(route, caller, names_enforced_path));
        Self {
            method: head.method.clone(),
            target: head.uri.clone(),
            host: head.headers.get(HOST).cloned(),
            caller: caller.cloned(),
            lasts: lasts.unwrap_or(Lasts::WithoutToken),
            names_enforced_path,
            judged_under: policy.serial,
        }
    }

    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.caller.as_ref()
    }
}

impl Lasts {
    fn on(route: &Route, caller: &Caller, names_enforced_path: bool) -> Self {
        if route.rule.shadow && !names_enforced_path {
            Self::WithoutToken
        } else if route.cut_at_expiry && !caller.issuer().format.resumes_session {
            Self::UntilExpiry
        } else {
            Self::UntilWithdrawn
        }
    }
}

impl<'c, Clock: Fn() -> Moment> Judge<'c, Clock> {
    /// Returns an opaque token about which its issuer should be asked again.
    pub fn review(&self, admission: &mut Admission) -> Result<Option<OpaqueToken>, Denial> {
        let guarded_by =
            admission.caller.as_ref().filter(|_| !matches!(admission.lasts, Lasts::WithoutToken));
        let has_lost_key = guarded_by.is_some_and(|caller| !caller.is_key_trusted());
        let overdue = guarded_by.and_then(|caller| self.answer_overdue_by(caller));
        let mut to_introspect = None;
        if (has_lost_key || overdue.is_some() || admission.judged_under != self.policy.serial)
            && let Err(mut denial) = self.admit_again(admission)
        {
            to_introspect = denial.to_introspect.take().filter(|_| overdue < Some(ANSWER_GRACE));
            if to_introspect.is_none() {
                return Err(denial);
            }
        }
        match (admission.lasts, &admission.caller) {
            (Lasts::UntilExpiry, Some(caller)) => self.check_still_good(caller)?,
            (Lasts::UntilWithdrawn, Some(caller)) => self.check_not_withdrawn(caller)?,
            _ => {}
        }
        Ok(to_introspect)
    }

    /// `None` also once the token has expired, since its issuer can then say only that.
    fn answer_overdue_by(&self, caller: &Caller) -> Option<Duration> {
        let due = caller.answered_until()?;
        let now = (self.clock)();
        (due <= now && caller.claims().expires_at.is_none_or(|end| now < end))
            .then(|| now.since(due))
    }

    /// After a reload, or a change of keys or answers. The headers and the body are gone by now, so this
    /// judges the method, the host, the target and the token.
    #[cold]
    fn admit_again(&self, admission: &mut Admission) -> Result<(), Denial> {
        let (mut head, ()) = Request::new(()).into_parts();
        head.method = admission.method.clone();
        head.uri = admission.target.clone();
        head.headers.extend(admission.host.clone().map(|host| (HOST, host)));
        let names_enforced_path = admission.names_enforced_path;
        let mut findings = Findings { names_enforced_path, ..Findings::default() };
        match self.judge_again(&head, admission.caller.as_ref(), &mut findings) {
            Ok(Some((route, caller))) => {
                admission.lasts = Lasts::on(route, &caller, names_enforced_path);
                admission.caller = Some(caller);
            }
            Err(denial) if self.waive(&head, &findings).is_none() => return Err(denial),
            Ok(None) | Err(_) => admission.lasts = Lasts::WithoutToken,
        }
        admission.judged_under = self.policy.serial;
        Ok(())
    }

    /// The call's capability is no longer known, so the member must have lost none.
    fn member_again(
        &self,
        old: &Caller,
        route: &Route,
        is_same: impl Fn(&Issuer) -> bool,
    ) -> Result<Arc<Caller>, Denial> {
        let (trust, claims) = (&self.policy.trust, old.claims());
        let has_all = |issuer: &Issuer| {
            issuer
                .member_calls
                .iter()
                .any(|calls| claims.scopes.iter().all(|it| calls.capabilities.contains(it)))
        };
        match trust.issuers().iter().find(|issuer| is_same(issuer) && has_all(issuer)) {
            Some(issuer) if route.rule.access == Access::CapabilityCall => {
                trust.member(issuer, &claims.subject, claims.issued_at)
            }
            _ => Err(Reason::TokenMissing.because("the call now needs a token")),
        }
    }

    /// Judges the request under the current rules. `None` if it now needs no token.
    fn judge_again(
        &self,
        head: &Parts,
        caller: Option<&Arc<Caller>>,
        findings: &mut Findings<'c>,
    ) -> Result<Option<(&'c Route, Arc<Caller>)>, Denial> {
        let path = path_to_route(head);
        let routes = self.policy.router.for_host(&head.headers)?;
        let matched = routes.resolve(&head.method, path)?;
        let route = *findings.route.insert(matched.route);
        if !route.is_configured() {
            return Err(routes.no_route(&head.method, path));
        }
        let is_public = matches!(route.rule.access, Access::Public);
        let passes_as_nobody = is_public || route.rule.optional && caller.is_none();
        if passes_as_nobody && !findings.names_enforced_path {
            return Ok(None);
        }
        let caller =
            caller.ok_or_else(|| Reason::TokenMissing.because("the route now needs a token"))?;
        // Verify as of a moment before expiry, since whether expiry ends the request is decided
        // later.
        let last_moment = caller.claims().expires_at.map(|end| end - Duration::from_nanos(1));
        // Any answer that is newer than the one it had will do, though that may be stale by now too.
        let at = last_moment
            .into_iter()
            .chain(caller.answered_until())
            .fold((self.clock)(), Moment::min);
        // Another issuer may trust the same key, but the upstream was told this one's name, and
        // revocations may be limited to it.
        let name = &caller.issuer().name;
        let is_same = |issuer: &Issuer| issuer.name == *name && route.rule.accepts(issuer);
        let caller = if caller.is_member() {
            self.member_again(caller, route, is_same)?
        } else {
            self.policy.trust.verify(caller.token(), is_same, at)?
        };
        if route.rule.reads_body() {
            let facts = Facts { head, matched: &matched, body: Object::EMPTY, opens_socket: false };
            Coverage::of(&caller).check_without_body(&facts)?;
        } else if !is_public {
            self.check_covered(head, &[], &matched, &caller, findings)?;
        }
        Ok(Some((route, caller)))
    }
}
