//! The targets under which one token could be revoked.

use std::borrow::Cow;
use std::sync::atomic::AtomicU64;

use smallvec::SmallVec;

use super::level::Level;
use super::logout::{unnamed_session_of, user_with_email};
use crate::support::fingerprint::Fingerprint;
use crate::token::{Grant, opaque, peer};

/// Worked out once for each verified token.
pub struct RevocationKeys {
    /// In the order of [`targets`].
    pub(super) keys: SmallVec<[Fingerprint; 6]>,
    /// The set's generation when it had nothing under any of them.
    pub(super) clear_at: AtomicU64,
}

impl RevocationKeys {
    pub fn of(grant: &Grant) -> Self {
        let keys = targets(grant).map(|(level, target)| level.mark(&target)).collect();
        Self { keys, clear_at: AtomicU64::new(0) }
    }
}

/// A removed peer and a revoked key come first, because they have reasons of their own.
pub fn targets(grant: &Grant) -> impl Iterator<Item = (Level, Cow<'_, str>)> {
    let claims = grant.claims();
    let peer = grant.issuer().peer.as_ref().map(|peer| peer::revocation_target(&peer.community));
    // Where an id could be an opaque token, it is revoked by its hash.
    let by_hash = |id: &str| Some(Cow::from(opaque::id_of(id))).filter(|_| !opaque::is_id(id));
    let unnamed_session =
        || grant.issuer().oauth.as_ref().map(|_| unnamed_session_of(&claims.subject).into());
    let by_email = claims.email.as_deref().map(user_with_email);
    let unnamed_by_email =
        by_email.as_deref().filter(|_| claims.session.is_none()).map(unnamed_session_of);
    let targets = [
        (Level::Issuer, peer.map(Cow::Owned)),
        (Level::Issuer, Some(Cow::from(&**grant.signer()))),
        (Level::Issuer, grant.cosigner().map(Cow::from)),
        (Level::Token, Some(Cow::from(&claims.id))),
        (Level::Token, claims.stated_id.as_ref().map(Cow::from)),
        (Level::Token, by_hash(claims.stated_id.as_ref().unwrap_or(&claims.id))),
        (Level::Agent, by_email.map(Cow::from)),
        (Level::Agent, Some(crate::key::canonical(&claims.subject).into())),
        (Level::Task, claims.task.as_ref().map(Cow::from)),
        (Level::Chain, claims.chain_root.as_ref().map(Cow::from)),
        (Level::Session, claims.session.as_ref().map(Cow::from).or_else(unnamed_session)),
        (Level::Session, unnamed_by_email.map(Cow::from)),
    ];
    targets.into_iter().filter_map(|(level, target)| Some((level, target?)))
}
