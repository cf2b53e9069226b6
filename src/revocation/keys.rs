//! The targets under which one token could be revoked.

use std::borrow::Cow;
use std::sync::atomic::AtomicU64;

use smallvec::SmallVec;

use super::level::Level;
use crate::support::fingerprint::Fingerprint;
use crate::token::{Grant, peer};

/// Worked out once for each verified token.
pub struct RevocationKeys {
    /// In the order of [`targets`].
    pub(super) keys: SmallVec<[Fingerprint; 4]>,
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
    let targets = [
        (Level::Issuer, peer.map(Cow::Owned)),
        (Level::Issuer, Some(Cow::from(&**grant.signer()))),
        (Level::Issuer, grant.cosigner().map(Cow::from)),
        (Level::Token, Some(Cow::from(&claims.id))),
        (Level::Agent, Some(crate::key::canonical(&claims.subject).into())),
        (Level::Task, claims.task.as_ref().map(Cow::from)),
        (Level::Chain, claims.chain_root.as_ref().map(Cow::from)),
        (Level::Session, claims.session.as_ref().map(Cow::from)),
    ];
    targets.into_iter().filter_map(|(level, target)| Some((level, target?)))
}
