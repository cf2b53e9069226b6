//! A capability call with no token, signed by a member of our own community.

use std::sync::Arc;

use http::request::Parts;

use super::body::{self, BodySource};
use super::permit::Basis;
use super::route::{Access, Route};
use super::router::Matched;
use super::{Findings, Judge, Permit, community, overrides, signature};
use crate::denial::{Denial, Reason};
use crate::key::{self, PublicKey};
use crate::support::json;
use crate::support::time::Moment;
use crate::token::Issuer;

/// Whom a request says it is from. Its signature has not been checked.
pub(super) struct ClaimedMember<'c> {
    key: PublicKey,
    issuer: &'c Arc<Issuer>,
}

impl<'c, Clock: Fn() -> Moment> Judge<'c, Clock> {
    /// A signature covers neither the method nor the path, so it counts only for a capability call.
    pub(super) fn claimed_member(
        &self,
        head: &Parts,
        route: &Route,
    ) -> Result<Option<ClaimedMember<'c>>, Denial> {
        let issuers = self.policy.trust.issuers().iter();
        let mut issuers =
            issuers.filter(|it| it.member_calls.is_some() && route.rule.accepts(it)).peekable();
        if route.rule.access != Access::CapabilityCall
            || !signature::is_present(&head.headers)
            || issuers.peek().is_none()
        {
            return Ok(None);
        }
        let key = signature::claimed_signer(&head.headers)?;
        let theirs: Vec<_> =
            issuers.filter(|it| it.verifier.affiliation(key.node_id()).is_some()).collect();
        let is_named =
            |issuer: &&&Arc<Issuer>| community::check(&head.headers, [&****issuer]).is_ok();
        match theirs.iter().find(is_named).or(theirs.first()) {
            Some(issuer) => Ok(Some(ClaimedMember { key, issuer })),
            None if route.rule.optional => Ok(None),
            None => Err(Reason::TokenMissing
                .because("the signer is not a member of this community; send a token")),
        }
    }

    pub(super) async fn admit_member(
        &self,
        ClaimedMember { key, issuer }: ClaimedMember<'c>,
        head: &Parts,
        matched: &Matched<'c, '_>,
        source: &mut impl BodySource,
        findings: &mut Findings<'c>,
    ) -> Result<Permit<'c>, Denial> {
        let route = matched.route;
        if let Some(wait) = self.throttled_for {
            return Err(Reason::RateLimited
                .because("too many bad signatures have come from this address")
                .retry_after(wait));
        }
        community::check(&head.headers, [&**issuer])?;
        let body = source.read(self.policy.body_limit_of(route), route, None).await?;
        body::check_not_withheld(head, &body, true)?;
        let now = (self.clock)();
        let envelope = signature::verify(head, &body, &key)
            .inspect_err(|_| findings.failed_to_verify = true)?;
        let nonce = match envelope {
            // A call that was signed for a peer's gateway must not count here.
            Some(envelope)
                if issuer.community.as_deref() != Some(&key::canonical(envelope.community)) =>
            {
                return Err(
                    Reason::NotFederated.because("the call is not signed for this community")
                );
            }
            Some(envelope) => Some(envelope.nonce(&key, issuer.clock_skew, now)?),
            None if takes_body_signature(issuer, &body) => None,
            None => return Err(signature::replayable()),
        };
        let caller =
            self.policy.trust.member(issuer, key.node_id(), nonce.as_ref().map(|_| now))?;
        findings.caller = Some(Arc::clone(&caller));
        findings.passed("signature", || {
            format!("signed by {}, a member at issuer '{}'", key.node_id(), issuer.name)
        });
        self.check_not_withdrawn(&caller)?;
        findings.passed("revocation", || "not revoked".into());
        let upgrade = self.check_covered(head, &body, matched, &caller, findings)?.cloned();
        let may_be_echoed = overrides::methods(head).any(|method| overrides::echoes(&method));
        let permit = self.permit(head, route, Basis::Token { caller, header: None });
        Ok(Permit { upgrade, may_be_echoed, nonce: nonce.map(Box::new), ..permit })
    }
}

/// The body must name the capability, or anything else that the member has signed would do. Nor may
/// it be an envelope: whoever got a signed call could send that as a body, free of all its limits.
fn takes_body_signature(issuer: &Issuer, body: &[u8]) -> bool {
    let is_a_call = |body: json::Object| {
        let has = |name| body.exactly(name).is_some();
        has("capability")
            && !["request_id", "from", "community", "timestamp", "body"].into_iter().all(has)
    };
    issuer.member_calls.as_ref().is_some_and(|calls| calls.allow_body_signatures)
        && !issuer.require_signature
        && json::parse_object(body).is_ok_and(is_a_call)
}
