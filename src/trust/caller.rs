//! A verified token, with the values derived from it that every request needs.

use std::ops::Deref;
use std::sync::atomic::AtomicU8;

use bytes::Bytes;

use super::derived::{ClaimId, Derivations, Derived, MemoId, RateKeyId};
use super::identity;
use crate::budget::share::Owner;
use crate::revocation::RevocationKeys;
use crate::support::fingerprint::Fingerprint;
use crate::token::claim::{Claim, Scalar};
use crate::token::{Grant, agentid, hearthnet};

pub struct Caller {
    grant: Grant,
    pub(super) token: Bytes,
    pub revocation_keys: RevocationKeys,
    /// Names the token's budgets, whatever its spelling.
    pub account: Fingerprint,
    /// Header lines for the upstream.
    pub identity: Bytes,
    pub(super) idle_sweeps: AtomicU8,
    derived: Option<Box<Derived>>,
}

impl Caller {
    pub(super) fn new(token: &[u8], mut grant: Grant, derivations: &Derivations) -> Self {
        let derived = derivations.derive(&mut grant);
        // Keep both in one allocation. A request reads both, and a second would cost a cache miss.
        let mut identity = Bytes::from([token, identity::lines(&grant).as_bytes()].concat());
        let token = identity.split_to(token.len());
        let claims = grant.claims();
        Self {
            revocation_keys: RevocationKeys::of(&grant),
            account: Fingerprint::of(&[grant.signer(), &claims.id]),
            identity,
            token,
            idle_sweeps: AtomicU8::new(0),
            derived,
            grant,
        }
    }

    /// How often the cache has been swept since a request last showed this token.
    pub fn idle_sweeps(&self) -> u8 {
        self.idle_sweeps.load(std::sync::atomic::Ordering::Relaxed)
    }

    pub fn claim(&self, id: ClaimId) -> &[Scalar] {
        self.derived.as_ref().and_then(|derived| derived.claim(id)).map_or(&[], Claim::values)
    }

    /// Names the budget that this token shares with others, or its own if `by` is `None`.
    pub fn account_by(&self, by: Option<RateKeyId>) -> Fingerprint {
        by.and_then(|id| self.derived.as_ref()?.account(id)).unwrap_or(self.account)
    }

    /// What `make` returned the first time that it was called for this token.
    pub fn memo(&self, id: MemoId, make: impl FnOnce() -> Vec<u8>) -> &[u8] {
        let memo = self.derived.as_ref().and_then(|derived| derived.memo(id));
        memo.map_or(&[], |memo| memo.get_or_init(|| make().into()))
    }

    /// Whose share of a table or of memory this token uses.
    pub fn owner(&self) -> Owner {
        let claims = self.claims();
        // An agent can delegate to any other, so a delegated token counts as its first delegator's.
        let subject = crate::key::canonical(claims.chain_root.as_ref().unwrap_or(&claims.subject));
        // A community's member and an AgentID agent sign tokens for any subject that they like.
        // Elsewhere the issuer picks the subject, or for Joy the configuration does.
        if ![hearthnet::FORMAT.name, agentid::FORMAT.name].contains(&self.issuer().format.name) {
            return Owner::subject(Fingerprint::of(&["subject", &self.issuer().name, &subject]));
        }
        let signer = self.signer();
        let group = Fingerprint::of(&["signer", signer]);
        if claims.bearer {
            let all_bearers = Owner::subject(Fingerprint::of(&["bearers of", signer]));
            return all_bearers.in_group(group).with_token(self.account);
        }
        Owner::subject(Fingerprint::of(&["subject of", signer, &subject])).in_group(group)
    }

    /// It has shown no token, and has signed its call as a member of our community.
    pub fn is_member(&self) -> bool {
        self.token.is_empty() && self.issuer().member_calls.is_some()
    }

    /// The token's text. Use it only to verify it again or to send it to its own issuer.
    pub fn token(&self) -> &[u8] {
        &self.token
    }
}

impl Deref for Caller {
    type Target = Grant;

    fn deref(&self) -> &Grant {
        &self.grant
    }
}

#[cfg(test)]
impl Caller {
    /// The caller of a token with these claims, from an issuer that checks no signature.
    pub fn claiming(claims: crate::token::Claims) -> Self {
        use std::sync::Arc;

        use crate::token::{Claims, Issuer, Signed, Unproven, Verifier, jwt};

        struct Fixed(Claims);

        impl Verifier for Fixed {
            fn authenticate(
                &self,
                _: &str,
                _: crate::support::time::Moment,
            ) -> Result<Signed, Unproven> {
                Ok(Signed::by("signer".into(), self.0.clone()))
            }

            fn key_names(&self) -> Vec<Arc<str>> {
                Vec::new()
            }
        }

        let issuer = Arc::new(Issuer::own(&jwt::FORMAT, Box::new(Fixed(claims)), None));
        let grant = issuer.verify("", crate::support::time::Moment::now()).unwrap();
        Self::new(b"", grant, &Derivations::default())
    }
}
