//! A grant, with what every request would otherwise work out from it again.

use std::ops::Deref;
use std::sync::atomic::AtomicU8;

use bytes::Bytes;

use super::identity;
use crate::budget::Bookmark;
use crate::fingerprint::Fingerprint;
use crate::revocation::Marks;
use crate::token::Grant;

pub struct Caller {
    grant: Grant,
    pub(super) token: Bytes,
    pub marks: Marks,
    /// Names the token's budgets, whatever its spelling.
    pub account: Fingerprint,
    pub bookmark: Bookmark,
    /// Header lines for the upstream.
    pub identity: Bytes,
    pub(super) idle_sweeps: AtomicU8,
}

impl Caller {
    pub(super) fn new(token: &[u8], grant: Grant) -> Self {
        // A request reads both, and with many tokens in use a second allocation is a cache miss.
        let mut identity = Bytes::from([token, identity::lines(&grant).as_bytes()].concat());
        let token = identity.split_to(token.len());
        let claims = grant.claims();
        Self {
            marks: Marks::of(&grant),
            account: Fingerprint::of(&[grant.signer(), &claims.id]),
            bookmark: Bookmark::default(),
            identity,
            token,
            idle_sweeps: AtomicU8::new(0),
            grant,
        }
    }

    /// Only for its own issuer's eyes, or to be verified again.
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
