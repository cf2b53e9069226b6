//! The checks that all formats share. This file alone can make a [`Grant`].

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use smallvec::SmallVec;

use super::claim::Claim;
use super::condition::Condition;
use super::iss::Iss;
use super::keyring::KeyRing;
use super::peer::Peer;
use super::scope::Needed;
use super::{Binding, Claims, Format, KeyValidity, Signed, Unproven, Verifier, opaque};
use crate::denial::TokenRecord;
use crate::denial::{Denial, Reason};
use crate::support::fingerprint::Fingerprint;
use crate::support::json::{self, Object, Pointer};
use crate::support::text::{listed, quoted_claim};
use crate::support::time::{self, Moment};

/// How far ahead of us an issuer's clock may run before a token's life is counted from now.
const ISSUER_CLOCK_LEAD: Duration = Duration::from_secs(30);

/// Starts the name of a signer that is a shared secret.
pub const SECRET_SIGNER_PREFIX: &str = "secret:";

/// One `[[issuer]]` of the configuration.
pub struct Issuer {
    pub name: Arc<str>,
    pub format: &'static Format,
    pub verifier: Box<dyn Verifier>,
    /// A token must name one of these.
    pub audiences: Vec<String>,
    pub allow_missing_audience: bool,
    pub allow_bearer_tokens: bool,
    pub oauth: Option<OAuth>,
    pub single_use: bool,
    pub max_ttl: Option<Duration>,
    pub clock_skew: Duration,
    /// The HearthNet community whose members sign these tokens.
    pub community: Option<Arc<str>>,
    /// Set if that community is not ours.
    pub peer: Option<Peer>,
    pub require_signature: bool,
    pub member_calls: Option<MemberCalls>,
    /// What stands for it throughout a fleet, whatever each sidecar calls it.
    pub id_in_fleet: Option<Fingerprint>,
    /// The issuers of this configuration that have that id, and so differ only by name in a revocation.
    pub names_with_same_id: Vec<Arc<str>>,
}

/// What a community's members may call with their signature alone.
pub struct MemberCalls {
    pub capabilities: Vec<String>,
    pub allow_body_signatures: bool,
}

/// What only jwt and opaque issuers have.
#[derive(Default)]
pub struct OAuth {
    pub iss: Iss,
    /// The keys that sign its logout and security events.
    pub keys: Option<Arc<KeyRing>>,
    pub conditions: Vec<Condition>,
    /// Refuses a token that has no `cnf`.
    pub require_binding: bool,
    /// Admits a token with `cnf` although nobody has proved to hold its key.
    pub allow_unproven_binding: bool,
}

/// A token that a trusted key signed for us, or a member's standing without one.
pub struct Grant {
    claims: Claims,
    /// An inline copy of the claims' scopes, because every request reads them.
    scopes: SmallVec<[CompactString; 4]>,
    signer: Arc<str>,
    cosigner: Option<Arc<str>>,
    key_validity: Option<KeyValidity>,
    issuer: Arc<Issuer>,
    payload: Option<Vec<u8>>,
    answered_until: Option<Moment>,
}

impl Issuer {
    /// For tokens of our own making, by our own clock.
    pub fn own(
        format: &'static Format,
        verifier: Box<dyn Verifier>,
        audience: Option<String>,
    ) -> Self {
        Self {
            name: "authority".into(),
            format,
            verifier,
            allow_missing_audience: audience.is_none(),
            audiences: audience.into_iter().collect(),
            allow_bearer_tokens: true,
            oauth: None,
            single_use: false,
            max_ttl: None,
            clock_skew: Duration::ZERO,
            community: None,
            peer: None,
            require_signature: false,
            member_calls: None,
            id_in_fleet: None,
            names_with_same_id: Vec::new(),
        }
    }

    pub fn verify(self: &Arc<Self>, text: &str, now: Moment) -> Result<Grant, Unproven> {
        let mut signed = self.verifier.authenticate(text, now)?;
        signed.claims.total =
            signed.claims.total.into_iter().chain(self.single_use.then_some(1)).min();
        let longest_life = signed.longest_life;
        let grant = self.grant_of(signed);
        grant.check_time(now)?;
        self.check_audience(&grant.claims).map_err(|denial| grant.named_in(denial))?;
        self.check_life(&grant.claims, longest_life, now)
            .map_err(|denial| grant.named_in(denial))?;
        if grant.claims.bearer && !self.allow_bearer_tokens {
            let why = "bearer tokens (sub \"*\") are not accepted here";
            return Err(grant.named_in(Reason::TokenInvalid.because(why)).into());
        }
        self.check_binding(&grant.claims).map_err(|denial| grant.named_in(denial))?;
        self.check_conditions(grant.payload.as_deref()).map_err(|denial| grant.named_in(denial))?;
        Ok(grant)
    }

    /// The grant of a member whose signature has been verified. `None` if this issuer has no such
    /// member, or gives members nothing. A call that could be a replay has no `signed_at`.
    pub fn admit_member(
        self: &Arc<Self>,
        member: &str,
        signed_at: Option<Moment>,
    ) -> Option<Result<Grant, Unproven>> {
        let claims = Claims {
            id: format!("member:{member}"),
            subject: member.to_owned(),
            issued_by: Some(member.to_owned()),
            audiences: self.audiences.clone(),
            issued_at: signed_at,
            scopes: self.member_calls.as_ref()?.capabilities.clone(),
            ..Claims::default()
        };
        Some(self.verifier.vouch_for(member, claims)?.map(|signed| self.grant_of(signed)))
    }

    fn grant_of(self: &Arc<Self>, signed: Signed) -> Grant {
        let Signed { claims, signer, cosigner, key_validity, payload, answered_until, .. } = signed;
        let scopes = claims.scopes.iter().map(CompactString::new).collect();
        let issuer = Arc::clone(self);
        Grant { claims, scopes, signer, cosigner, key_validity, issuer, payload, answered_until }
    }

    pub fn is_opaque(&self) -> bool {
        self.format.name == opaque::FORMAT.name
    }

    /// Whether a proof is there is judged for each request.
    fn check_binding(&self, claims: &Claims) -> Result<(), Denial> {
        let why = match (&self.oauth, claims.key_bound) {
            (Some(oauth), false) if oauth.require_binding => {
                "only tokens that are bound to a key or a certificate (cnf) are accepted here"
            }
            (Some(oauth), true) if !oauth.allow_unproven_binding && claims.binding.is_none() => {
                "the token is bound to a key (cnf) in a way that cannot be proved here"
            }
            (None, true) => "the token is bound to a key (cnf), which only a jwt issuer can check",
            _ => return Ok(()),
        };
        Err(Reason::TokenInvalid.because(why))
    }

    fn check_conditions(&self, payload: Option<&[u8]>) -> Result<(), Denial> {
        let Some(oauth) = self.oauth.as_ref().filter(|it| !it.conditions.is_empty()) else {
            return Ok(());
        };
        let payload = json::parse_object(payload.unwrap_or_default());
        let payload = payload.as_ref().unwrap_or(Object::EMPTY);
        for condition in &oauth.conditions {
            let claim = Claim::of(condition.pointer.follow_exactly(payload));
            if let Some(miss) = condition.miss(claim.values(), |_| Ok(None))? {
                return Err(Reason::TokenInvalid
                    .because("the token's claims are not accepted here")
                    .with_mismatch(format!("for issuer '{}', {miss}", self.name)));
            }
        }
        Ok(())
    }

    fn check_audience(&self, claims: &Claims) -> Result<(), Denial> {
        let why = match claims.audiences.as_slice() {
            named if named.iter().any(|it| self.audiences.contains(it)) => return Ok(()),
            [] if self.allow_missing_audience => return Ok(()),
            [] => "the token names no audience",
            _ => "the token is for another audience",
        };
        let [ours, theirs] = [&self.audiences, &claims.audiences]
            .map(|all| listed(all.iter().map(|it| quoted_claim(it))));
        Err(Reason::TokenAudienceMismatch
            .because(why)
            .with_mismatch(format!("the audience must be {ours}, and is {theirs}")))
    }

    fn check_life(
        &self,
        claims: &Claims,
        cap: Option<Duration>,
        now: Moment,
    ) -> Result<(), Denial> {
        let Some(longest) = self.max_ttl.into_iter().chain(cap).min() else { return Ok(()) };
        // An issue time in the future must not make a long life look short.
        let latest_start = now + self.clock_skew + ISSUER_CLOCK_LEAD;
        let start = claims.issued_at.or(claims.not_before).unwrap_or(latest_start);
        match claims.expires_at {
            Some(end) if end.since(start.min(latest_start)) <= longest => Ok(()),
            end => {
                let life = end.map_or("for ever".into(), |end| {
                    time::span(end.since(start.min(latest_start))).to_string()
                });
                Err(Reason::TokenInvalid
                    .because(format!(
                        "the token lives longer than the {} allowed",
                        time::span(longest)
                    ))
                    .with_mismatch(format!("it lives {life}")))
            }
        }
    }
}

impl Grant {
    pub fn claims(&self) -> &Claims {
        &self.claims
    }

    /// Reads the claims at `pointers`, and lets go of the payload, which is too large to cache.
    pub fn take_claims(&mut self, pointers: &[Pointer]) -> Box<[Claim]> {
        let payload = self.payload.take();
        if pointers.is_empty() {
            return Box::default();
        }
        // A binary format has only the claims that all formats share.
        let payload = payload.or_else(|| serde_json::to_vec(&self.claims).ok()).unwrap_or_default();
        let object = json::parse_object(&payload);
        let object = object.as_ref().unwrap_or(Object::EMPTY);
        pointers.iter().map(|pointer| Claim::of(pointer.follow_exactly(object))).collect()
    }

    pub fn signer(&self) -> &Arc<str> {
        &self.signer
    }

    /// As [`Self::signer`], but the same at every sidecar. A shared secret is known there by the
    /// local name of its issuer, and here by the `iss` that its tokens state.
    pub fn signer_in_fleet(&self) -> Arc<str> {
        if Self::is_key_name(&self.signer) {
            return Arc::clone(&self.signer);
        }
        let iss = Fingerprint::of(&[self.claims.issued_by.as_deref().unwrap_or_default()]);
        format!("{SECRET_SIGNER_PREFIX}{iss}").into()
    }

    /// Whether a signer's name is that of a public key, and not of a shared secret.
    pub fn is_key_name(signer: &str) -> bool {
        !signer.starts_with(SECRET_SIGNER_PREFIX)
    }

    pub fn cosigner(&self) -> Option<&str> {
        self.cosigner.as_deref()
    }

    /// False once the issuer has dropped the key, or the key has turned out to be derivable by
    /// anyone.
    pub fn is_key_trusted(&self) -> bool {
        !self.key_validity.as_ref().is_some_and(KeyValidity::is_withdrawn)
    }

    /// For an opaque token: when its issuer must be asked again.
    pub fn answered_until(&self) -> Option<Moment> {
        self.answered_until
    }

    /// What a request with this token must prove that it holds.
    pub fn binding_to_prove(&self) -> Option<&Binding> {
        let is_waived = || self.issuer.oauth.as_ref().is_some_and(|it| it.allow_unproven_binding);
        self.claims.binding.as_deref().filter(|_| !is_waived())
    }

    pub fn issuer(&self) -> &Issuer {
        &self.issuer
    }

    /// As logs and audit records name it.
    pub fn record(&self) -> TokenRecord {
        TokenRecord {
            issuer: Arc::clone(&self.issuer.name),
            subject: self.claims.subject.clone(),
            id: self.claims.id.clone(),
            task: self.claims.task.clone(),
        }
    }

    #[cold]
    fn named_in(&self, mut denial: Denial) -> Denial {
        denial.token = Some(self.record());
        denial
    }

    /// The first moment at which the token is refused as expired.
    pub fn valid_until(&self) -> Option<Moment> {
        self.claims
            .expires_at
            .map(|end| end + self.issuer.format.expiry_grace + self.issuer.clock_skew)
    }

    pub fn check_time(&self, now: Moment) -> Result<(), Denial> {
        match (self.claims.not_before, self.claims.expires_at) {
            (_, Some(end)) if self.valid_until() <= Some(now) => Err(self.named_in(
                Reason::TokenExpired
                    .because(format!("the token expired at {end}"))
                    .with_mismatch(format!("it is now {now}")),
            )),
            (Some(start), _) if now + self.issuer.clock_skew < start => Err(self.named_in(
                Reason::TokenNotYetValid
                    .because(format!("the token is valid from {start}"))
                    .with_mismatch(format!("it is now {now}")),
            )),
            _ => Ok(()),
        }
    }

    /// Refuses the token if the manifest or peer's grant that makes its signer trusted has expired.
    pub fn check_signer(&self, now: Moment) -> Result<(), Denial> {
        if let Some(end) =
            self.issuer.peer.as_ref().and_then(|peer| peer.expires_at).filter(|end| *end <= now)
        {
            return Err(
                Reason::NotFederated.because(format!("the community's grant ended at {end}"))
            );
        }
        if self.key_validity.as_ref().is_some_and(|key_validity| key_validity.has_lapsed(now)) {
            return Err(Reason::Unavailable
                .because("the manifest that names the token's signer is out of date"));
        }
        Ok(())
    }

    pub fn covers(&self, needed: &Needed) -> bool {
        self.scopes.iter().any(|granted| (self.issuer.format.covers)(granted, needed))
    }
}
