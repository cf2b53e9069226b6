//! What routes need to know of a token. It is worked out once, and kept with the cached token.

use std::sync::OnceLock;

use crate::support::fingerprint::Fingerprint;
use crate::support::json::Pointer;
use crate::token::Grant;
use crate::token::claim::{Claim, Scalar};

/// What the routes of one configuration have asked for. Each id holds only for that configuration.
#[derive(Default)]
pub struct Derivations {
    pointers: Vec<Pointer>,
    rate_keys: Vec<RateKey>,
    memos: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ClaimId(usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateKeyId(usize);

/// A place for text that a route makes from a token.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct MemoId(usize);

/// What the tokens that share a rate have in common.
#[derive(PartialEq)]
pub enum RateKey {
    Subject,
    Claim(ClaimId),
}

pub(super) struct Derived {
    claims: Box<[Claim]>,
    accounts: Box<[Fingerprint]>,
    memos: Box<[OnceLock<Box<[u8]>>]>,
}

impl Derivations {
    pub fn claim(&mut self, pointer: Pointer) -> ClaimId {
        ClaimId(position_or_push(&mut self.pointers, pointer))
    }

    pub fn rate_key(&mut self, key: RateKey) -> RateKeyId {
        RateKeyId(position_or_push(&mut self.rate_keys, key))
    }

    pub fn memo(&mut self) -> MemoId {
        self.memos += 1;
        MemoId(self.memos - 1)
    }

    /// `None` if nothing was asked for.
    pub(super) fn derive(&self, grant: &mut Grant) -> Option<Box<Derived>> {
        let claims = grant.take_claims(&self.pointers);
        if claims.is_empty() && self.rate_keys.is_empty() && self.memos == 0 {
            return None;
        }
        let accounts = self.rate_keys.iter().map(|key| self.account(key, grant, &claims)).collect();
        let memos = (0..self.memos).map(|_| OnceLock::new()).collect();
        Some(Box::new(Derived { claims, accounts, memos }))
    }

    /// Every sidecar of a fleet arrives at the same account, and no two issuers share one.
    fn account(&self, key: &RateKey, grant: &Grant, claims: &[Claim]) -> Fingerprint {
        let issuer = grant.issuer();
        let issuer =
            issuer.id_in_fleet.map_or_else(|| issuer.name.to_string(), |it| it.to_string());
        let (by, mut values) = match key {
            RateKey::Subject => {
                ("subject".into(), vec![crate::key::canonical(&grant.claims().subject).to_string()])
            }
            RateKey::Claim(ClaimId(index)) => (
                self.pointers[*index].to_string(),
                claims[*index].values().iter().map(Scalar::to_string).collect(),
            ),
        };
        values.sort();
        values.dedup();
        let values = values.iter().map(String::as_str);
        Fingerprint::of(&["rate by", &by, &issuer].into_iter().chain(values).collect::<Vec<_>>())
    }
}

impl Derived {
    pub fn claim(&self, id: ClaimId) -> Option<&Claim> {
        self.claims.get(id.0)
    }

    pub fn account(&self, id: RateKeyId) -> Option<Fingerprint> {
        self.accounts.get(id.0).copied()
    }

    pub fn memo(&self, id: MemoId) -> Option<&OnceLock<Box<[u8]>>> {
        self.memos.get(id.0)
    }
}

fn position_or_push<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}
