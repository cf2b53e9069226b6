//! All that sets a revocation apart from others of its target, and the ids that follow from it.

use super::conditions::Conditions;
use super::level::Level;
use super::reach::Reach;
use crate::support::fingerprint::Fingerprint;
use crate::token::Grant;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Terms {
    pub reach: Reach,
    pub signed_by: Option<Box<str>>,
    pub conditions: Conditions,
}

impl Terms {
    /// Whether the token is of an issuer that the revocation is meant for.
    pub fn reaches(&self, grant: &Grant) -> bool {
        let issuer = grant.issuer();
        let is_renamed = |name| {
            // A proof does not cover the id, so a peer could point a signed one at another issuer.
            self.signed_by.is_none()
                && self.conditions.issuer_id.is_some_and(|id| issuer.id_in_fleet == Some(id))
                && !issuer.names_with_same_id.contains(name)
        };
        self.reach.includes(grant) || matches!(&self.reach, Reach::Issuer(name) if is_renamed(name))
    }

    /// Whether the two ban the same tokens on the same person's word.
    pub fn has_same_effect(&self, other: &Self) -> bool {
        fn signer(terms: &Terms) -> Option<&str> {
            terms.conditions.expiry.as_ref().map(|it| &*it.signer)
        }
        self.reach == other.reach
            && self.signed_by == other.signed_by
            && self.conditions.until == other.conditions.until
            && self.conditions.issued_before == other.conditions.issued_before
            && signer(self) == signer(other)
    }

    /// A community's signed event is not an operator's to undo, and nor is what a signer has
    /// revoked of its own.
    pub fn can_be_restored(&self) -> bool {
        matches!(self.reach, Reach::All | Reach::Issuer(_))
    }

    /// The id that operators see, and that a restore names. It leaves out what a proof does not
    /// cover, so that nobody can bring back a restored revocation by changing that.
    pub fn id(&self, level: Level, target: &str) -> Fingerprint {
        let Conditions { until, issued_before, nonce, .. } = self.conditions;
        let plain = self.plain_id(level, target, &self.reach);
        if until.is_none() && issued_before.is_none() && nonce == 0 {
            return plain;
        }
        Fingerprint::of_bytes(&encode(&(plain, until, issued_before, nonce)))
    }

    /// The key under which it is stored and compared with peers. No two records share one.
    pub fn key(&self, level: Level, target: &str) -> Fingerprint {
        let plain = self.plain_id(level, target, &self.reach);
        if self.conditions == Conditions::default() {
            return plain;
        }
        Fingerprint::of_bytes(&encode(&(plain, &self.conditions)))
    }

    /// The reach with which a peer of format version 1 gets it. `None` if that version cannot
    /// express it without banning more than it does.
    pub fn version_1_reach(&self, level: Level) -> Option<Reach> {
        let Conditions { until, issued_before, expiry, .. } = &self.conditions;
        if level == Level::Session || until.is_some() || issued_before.is_some() {
            return None;
        }
        // A proof covers the reach, so that of a signed one stays as the operator gave it.
        let may_narrow = self.reach == Reach::All && self.signed_by.is_none();
        Some(match expiry.as_ref().filter(|it| may_narrow && Grant::is_key_name(&it.signer)) {
            Some(expiry) => Reach::Signer(expiry.signer.clone()),
            None => self.reach.clone(),
        })
    }

    pub fn version_1_key(&self, level: Level, target: &str) -> Option<Fingerprint> {
        Some(self.plain_id(level, target, &self.version_1_reach(level)?))
    }

    fn plain_id(&self, level: Level, target: &str, reach: &Reach) -> Fingerprint {
        let signed_by = self.signed_by.as_deref().unwrap_or_default();
        Fingerprint::of(&[level.name(), target, &reach.to_string(), signed_by])
    }
}

pub(super) fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).unwrap_or_default()
}
