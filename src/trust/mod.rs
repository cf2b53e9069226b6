//! Which issuers count, and the tokens already proved to be theirs.

mod cache;
mod caller;
mod identity;
pub mod jwks;

use std::sync::Arc;

use self::cache::TokenCache;
pub use self::caller::Caller;
use self::jwks::KeySource;
use crate::denial::{Denial, Reason};
use crate::time::Moment;
use crate::token::{self, Issuer, Unproven};

/// The cache lives here so that it cannot outlive the trust that filled it.
pub struct Trust {
    issuers: Vec<Arc<Issuer>>,
    key_sources: Vec<Arc<KeySource>>,
    cache: TokenCache,
}

impl Trust {
    pub fn new(
        issuers: Vec<Arc<Issuer>>,
        key_sources: Vec<Arc<KeySource>>,
        cache_size: usize,
    ) -> Self {
        Self { issuers, key_sources, cache: TokenCache::new(cache_size) }
    }

    pub fn issuers(&self) -> &[Arc<Issuer>] {
        &self.issuers
    }

    pub fn key_sources(&self) -> &[Arc<KeySource>] {
        &self.key_sources
    }

    /// The source whose keys, fetched again, might turn this denial into a permit.
    pub fn source_to_ask<T>(&self, verdict: &Result<T, Denial>) -> Option<&KeySource> {
        let issuer = verdict.as_ref().err()?.unknown_key_of.as_ref()?;
        self.key_sources.iter().map(Arc::as_ref).find(|source| source.health.issuer == *issuer)
    }

    pub fn cache(&self) -> &TokenCache {
        &self.cache
    }

    /// Proves that `text` is a token, valid at `now`, of an issuer that `accepted` lets in.
    pub fn verify(
        &self,
        text: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        now: Moment,
    ) -> Result<Arc<Caller>, Denial> {
        let caller = match self.cache.get(text).filter(|caller| caller.key_still_counts()) {
            Some(caller) => {
                caller.check_time(now)?;
                caller
            }
            None => {
                let caller = first_to_admit(self.issuers.iter(), text, now)?;
                self.cache.insert(&caller);
                caller
            }
        };
        if accepted(caller.issuer()) {
            return Ok(caller);
        }
        // Not cached: one route's view of a token must not become every route's.
        first_to_admit(self.issuers.iter().filter(|issuer| accepted(issuer)), text, now).map_err(
            |_| {
                let name = &caller.issuer().name;
                Reason::TokenInvalid
                    .because(format!("this route does not take tokens of issuer '{name}'"))
            },
        )
    }
}

fn first_to_admit<'a>(
    issuers: impl Iterator<Item = &'a Arc<Issuer>>,
    text: &[u8],
    now: Moment,
) -> Result<Arc<Caller>, Denial> {
    let text = str::from_utf8(text).map_err(|_| Unproven::Malformed("the token is not text"))?;
    let mut furthest: Option<(&Issuer, Unproven)> = None;
    for issuer in issuers.filter(|issuer| issuer.format.fits(text)) {
        match issuer.verify(text, now) {
            Ok(grant) => return Ok(Arc::new(Caller::new(text.as_bytes(), grant))),
            Err(why)
                if furthest.as_ref().is_none_or(|(_, best)| best.progress() < why.progress()) =>
            {
                furthest = Some((issuer, why));
            }
            Err(_) => {}
        }
    }
    let Some((issuer, why)) = furthest else { return Err(no_issuer_for(text).into()) };
    let unknown_key_of = matches!(why, Unproven::UnknownKey { .. }).then(|| issuer.name.clone());
    Err(Denial { unknown_key_of, ..why.into() })
}

fn no_issuer_for(text: &str) -> Unproven {
    match token::decode(text) {
        Ok((format, _)) => {
            Unproven::Foreign(format!("no issuer of {} tokens is trusted here", format.name).into())
        }
        Err(malformed) => malformed,
    }
}
