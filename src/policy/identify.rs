//! Who is calling: whether a token is genuine, in date and not revoked.

use std::sync::Arc;

use http::request::Parts;

use super::other_paths::OtherRoute;
use super::route::Rule;
use super::{Findings, Judge, community};
use crate::denial::{Denial, Reason};
use crate::support::time::Moment;
use crate::token::{Issuer, hearthnet};
use crate::trust::Caller;

impl<'c, Clock: Fn() -> Moment> Judge<'c, Clock> {
    /// As [`Self::identify`], among the issuers that `rule` and all of `others` accept.
    pub(super) fn identify_on(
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
            // If the request names an unknown community, that is the more helpful error.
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
            if issuer.is_opaque() {
                return format!("opaque token that issuer '{}' calls active", issuer.name);
            }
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
        self.revoked.check(&caller, &caller.revocation_keys, now)?;
        self.revoked.check_not_forgotten(&caller)?;
        findings.passed("revocation", || "not revoked".into());
        Ok(caller)
    }

    /// The checks whose answer can change while a request is under way.
    pub fn check_still_good(&self, caller: &Caller) -> Result<(), Denial> {
        caller.check_time((self.clock)())?;
        self.check_not_withdrawn(caller)?;
        self.revoked.check_not_forgotten(caller)
    }

    /// As [`Self::check_still_good`], for a stream that may outlive its token's expiry.
    pub fn check_not_withdrawn(&self, caller: &Caller) -> Result<(), Denial> {
        if !caller.is_key_trusted() {
            return Err(
                Reason::TokenInvalid.because("the token's signing key is no longer trusted")
            );
        }
        let now = (self.clock)();
        caller.check_signer(now)?;
        self.revoked.check(caller, &caller.revocation_keys, now)
    }
}
