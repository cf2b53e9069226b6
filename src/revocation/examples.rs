//! Tokens and records for tests.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ed25519_dalek::SigningKey;

use super::{
    Expiry, Level, Lift, Reach, Repeats, Restore, Revocation, RevocationKeys, RevocationSet,
};
use crate::key;
use crate::support::time::Moment;
use crate::token::{Claims, Grant, Issuer, Signed, Unproven, Verifier, jwt};

/// A time in 2026, in Unix seconds.
pub const START: i64 = 1_781_000_000;
pub const SIGNER: &str = "signer";
pub const CLOCK_SKEW: Duration = Duration::from_secs(5);

pub static LISTED_KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[1; 32]));
pub static UNLISTED_KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[2; 32]));

/// This many seconds after [`START`].
pub fn at(seconds: i64) -> Moment {
    Moment::from_seconds(START + seconds)
}

/// Takes the text of a token for the name of its signer.
struct Unchecked(Claims);

impl Verifier for Unchecked {
    fn authenticate(&self, signer: &str, _: Moment) -> Result<Signed, Unproven> {
        Ok(Signed::by(signer.into(), self.0.clone()))
    }

    fn key_names(&self) -> Vec<Arc<str>> {
        Vec::new()
    }
}

pub fn grant(signer: &str, claims: Claims) -> Grant {
    let issuer = Issuer::own(&jwt::FORMAT, Box::new(Unchecked(claims)), None);
    let issuer = Arc::new(Issuer { clock_skew: CLOCK_SKEW, ..issuer });
    issuer.verify(signer, Moment::from_seconds(0)).unwrap()
}

pub fn token(id: &str, expires_at: Moment) -> Grant {
    grant(SIGNER, Claims { id: id.into(), expires_at: Some(expires_at), ..Claims::default() })
}

/// It never expires.
pub fn token_of(subject: &str) -> Grant {
    grant(SIGNER, Claims { subject: subject.into(), ..Claims::default() })
}

pub fn plain(level: Level, target: &str) -> Revocation {
    Revocation::new(level, target.into(), Reach::All, "admin".into(), at(0))
}

pub fn ban(subject: &str, nonce: u64) -> Revocation {
    let mut revocation = plain(Level::Agent, subject);
    revocation.conditions.nonce = nonce;
    revocation
}

pub fn suspension(subject: &str, nonce: u64, until: Moment) -> Revocation {
    let mut revocation = ban(subject, nonce);
    revocation.conditions.until = Some(until.seconds());
    revocation
}

pub fn token_revocation(id: &str, expires_at: Moment, now: Moment) -> Revocation {
    let mut revocation = plain(Level::Token, id);
    revocation.conditions.expiry = Expiry::new(SIGNER.into(), expires_at, now);
    revocation
}

/// Lifts this revocation and no other.
pub fn restore(revocation: &Revocation, key: &SigningKey) -> Restore {
    let conditions = &revocation.conditions;
    let repeats = Repeats { nonces: vec![conditions.nonce], ends_at: conditions.ends_at() };
    Restore::sign(Lift::of(revocation, &repeats), None, at(0), key)
}

pub fn list_restore_keys(set: &RevocationSet, keys: &[&SigningKey]) {
    let names: BTreeSet<_> =
        keys.iter().map(|it| Box::from(&**key::public(it).node_id())).collect();
    set.configure(names, CLOCK_SKEW);
}

/// It honours restores by [`LISTED_KEY`].
pub fn empty_set() -> RevocationSet {
    let set = RevocationSet::default();
    list_restore_keys(&set, &[&LISTED_KEY]);
    set
}

/// The checks of time and revocation, in the order in which a request meets them.
pub fn admits_with(set: &RevocationSet, grant: &Grant, keys: &RevocationKeys, now: Moment) -> bool {
    grant.check_time(now).is_ok()
        && set.check(grant, keys, now).is_ok()
        && set.check_not_forgotten(grant).is_ok()
}

pub fn admits(set: &RevocationSet, grant: &Grant, now: Moment) -> bool {
    admits_with(set, grant, &RevocationKeys::of(grant), now)
}
