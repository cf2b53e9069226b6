//! A grant, with what every request would otherwise work out from it again.

use std::ops::Deref;
use std::sync::atomic::AtomicI64;

use super::identity::Identity;
use crate::fingerprint::Fingerprint;
use crate::revocation::Marks;
use crate::token::Grant;

pub struct Caller {
    grant: Grant,
    pub marks: Marks,
    /// Names the token's budgets, whatever its spelling.
    pub account: Fingerprint,
    pub identity: Identity,
    pub(super) last_seen: AtomicI64,
}

impl Caller {
    pub(super) fn new(grant: Grant) -> Self {
        let claims = grant.claims();
        Self {
            marks: Marks::of(&grant),
            account: Fingerprint::of(&[grant.signer(), &claims.id]),
            identity: Identity::of(&grant),
            last_seen: AtomicI64::new(0),
            grant,
        }
    }
}

impl Deref for Caller {
    type Target = Grant;

    fn deref(&self) -> &Grant {
        &self.grant
    }
}
