//! Which issuers count, and the tokens already proved to be theirs.

mod cache;
mod caller;
pub mod derived;
pub mod federation;
pub mod identity;
pub mod in_use;
pub mod manifest;

use std::sync::Arc;

use smallvec::SmallVec;

use self::cache::TokenCache;
pub use self::caller::Caller;
use self::derived::Derivations;
use self::in_use::InUse;
use crate::denial::{Denial, Reason};
use crate::support::time::Moment;
use crate::token::roster::Affiliation;
use crate::token::{self, Claims, Issuer, Unproven, hearthnet};

/// The cache lives here so that it cannot outlive the trust that filled it.
pub struct Trust {
    issuers: Vec<Arc<Issuer>>,
    in_use: Vec<Arc<InUse>>,
    derivations: Derivations,
    cache: Arc<TokenCache>,
}

impl Trust {
    pub fn new(
        issuers: Vec<Arc<Issuer>>,
        in_use: Vec<Arc<InUse>>,
        derivations: Derivations,
        cache_size: usize,
    ) -> Self {
        Self { issuers, in_use, derivations, cache: Arc::new(TokenCache::new(cache_size)) }
    }

    pub fn issuers(&self) -> &[Arc<Issuer>] {
        &self.issuers
    }

    pub fn cache(&self) -> &Arc<TokenCache> {
        &self.cache
    }

    fn note_use(&self, caller: &Arc<Caller>) -> Result<(), Denial> {
        self.in_use
            .iter()
            .filter(|list| list.issuer == caller.issuer().name)
            .try_for_each(|list| list.add(caller))
    }

    /// Proves that `text` is a token, valid at `now`, of an issuer that `accepted` lets in.
    pub fn verify(
        &self,
        text: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        now: Moment,
    ) -> Result<Arc<Caller>, Denial> {
        self.verify_with(self.remembered(text), text, accepted, now)
    }

    /// As [`Self::verify`], for a token that an operator shows: it does not count as in use.
    pub fn examine(
        &self,
        text: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        now: Moment,
    ) -> Result<Arc<Caller>, Denial> {
        self.first_to_admit(accepted, text, now)
    }

    pub fn remembered(&self, text: &[u8]) -> Option<Arc<Caller>> {
        self.cache.get(text).filter(|caller| caller.is_key_trusted())
    }

    /// As [`Self::verify`], given what [`Self::remembered`] said of `text`.
    pub fn verify_with(
        &self,
        remembered: Option<Arc<Caller>>,
        text: &[u8],
        accepted: impl Fn(&Issuer) -> bool,
        now: Moment,
    ) -> Result<Arc<Caller>, Denial> {
        let caller = match remembered {
            Some(caller) => {
                caller.check_time(now)?;
                caller
            }
            None => {
                let caller = self.first_to_admit(|_| true, text, now)?;
                self.note_use(&caller)?;
                self.cache.insert(&caller);
                caller
            }
        };
        if accepted(caller.issuer()) {
            return Ok(caller);
        }
        // Not cached: one route's view of a token must not become every route's.
        self.first_to_admit(accepted, text, now)
            .map_err(|denial| {
                let name = &caller.issuer().name;
                let why = format!("this route does not take tokens of issuer '{name}'");
                Reason::TokenInvalid.because(why).for_unknown_key_of(denial.unknown_key_of.clone())
            })
            .and_then(|caller| self.note_use(&caller).map(|()| caller))
    }

    #[cold]
    fn first_to_admit(
        &self,
        accepted: impl Fn(&Issuer) -> bool,
        text: &[u8],
        now: Moment,
    ) -> Result<Arc<Caller>, Denial> {
        let text =
            str::from_utf8(text).map_err(|_| Unproven::Malformed("the token is not text"))?;
        let mut furthest: Option<Unproven> = None;
        let mut unknown_key_of = Vec::new();
        for issuer in candidates(&self.issuers, accepted, text) {
            let why = match issuer.verify(text, now) {
                Ok(grant) => {
                    return Ok(Arc::new(Caller::new(text.as_bytes(), grant, &self.derivations)));
                }
                Err(why) => why,
            };
            if matches!(why, Unproven::UnknownKey { .. }) {
                unknown_key_of.push(issuer.name.clone());
            }
            if furthest.as_ref().is_none_or(|best| best.progress() < why.progress()) {
                furthest = Some(why);
            }
        }
        Err(Denial::from(furthest.unwrap_or_else(|| no_issuer_for(text)))
            .for_unknown_key_of(unknown_key_of))
    }
}

/// The issuer whose community a token belongs to, when there are peers. A peer writes its own
/// manifest, so it must not be able to claim a key that is configured or that our manifest lists.
fn owner<'a>(issuers: &'a [Arc<Issuer>], text: &str) -> Option<&'a Arc<Issuer>> {
    issuers.iter().find(|issuer| issuer.peer.is_some())?;
    let signer = (hearthnet::FORMAT.decode)(text).ok()?.issued_by?;
    let affiliations =
        issuers.iter().filter_map(|issuer| Some((issuer, issuer.verifier.affiliation(&signer)?)));
    let strongest = affiliations.min_by_key(|&(issuer, affiliation)| {
        (
            affiliation != Affiliation::Configured,
            issuer.peer.is_some(),
            affiliation == Affiliation::Unknown,
        )
    });
    strongest.map(|(issuer, _)| issuer)
}

/// The issuers worth asking, in the file's order.
fn candidates<'a>(
    issuers: &'a [Arc<Issuer>],
    accepted: impl Fn(&Issuer) -> bool,
    text: &str,
) -> SmallVec<[&'a Arc<Issuer>; 16]> {
    let owner = owner(issuers, text);
    let may_have_it = |issuer: &Issuer| {
        owner.is_none_or(|owner| {
            owner.community == issuer.community || owner.peer.is_none() && issuer.peer.is_none()
        })
    };
    let mut found: SmallVec<[&Arc<Issuer>; 16]> = (issuers.iter())
        .filter(|issuer| issuer.format.fits(text) && accepted(issuer) && may_have_it(issuer))
        .collect();
    // Each issuer would decode the token again. With three or more, decode it once here and rule
    // out most of them by `iss`.
    if let [first, _, _, ..] = found[..]
        && let Ok(Claims { issued_by: Some(iss), .. }) = (first.format.decode)(text)
    {
        found.retain(|issuer| !issuer.verifier.disowns(&iss));
        if found.is_empty() {
            found.push(first);
        }
    }
    found
}

fn no_issuer_for(text: &str) -> Unproven {
    match token::decode(text) {
        Ok((format, _)) => {
            Unproven::Foreign(format!("no issuer of {} tokens is trusted here", format.name).into())
        }
        Err(malformed) => malformed,
    }
}
