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
use crate::denial::{Denial, OpaqueToken, Reason};
use crate::support::text::{listed, nearest, quoted_claim};
use crate::support::time::Moment;
use crate::token::roster::Affiliation;
use crate::token::{self, Claims, Issuer, Unproven, hearthnet, opaque, pasted};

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

    /// As [`Issuer::admit_member`].
    pub fn member(
        &self,
        issuer: &Arc<Issuer>,
        node_id: &str,
        signed_at: Option<Moment>,
    ) -> Result<Arc<Caller>, Denial> {
        let grant = issuer.admit_member(node_id, signed_at);
        let grant = grant.ok_or_else(|| {
            Reason::TokenMissing.because("the signer is not a member; send a token")
        })?;
        Ok(Arc::new(Caller::new(b"", grant?, &self.derivations)))
    }

    /// A token as a client would send it, however an operator pasted it.
    pub fn pasted_token(&self, pasted: &str) -> String {
        let usual = pasted::token_text(pasted);
        if token::decode(&usual).is_ok() {
            return usual;
        }
        let readings = pasted::opaque_readings(pasted).into_iter();
        let mut bare = readings.filter(|text| !text.contains(pasted::is_quotation_mark));
        bare.find(|text| self.may_be_opaque(text)).unwrap_or(usual)
    }

    pub fn may_be_opaque(&self, text: &str) -> bool {
        self.issuers.iter().any(|issuer| issuer.verifier.has_prefix_of(text))
            && opaque::has_shape(text)
            && !opaque::is_id(text)
    }

    /// Whether this text has an opaque token in it that is in recent use.
    pub fn is_opaque_token_in(&self, text: &str) -> bool {
        let is_in_text = |token: &[u8]| memchr::memmem::find(text.as_bytes(), token).is_some();
        self.cache.callers().any(|caller| caller.issuer().is_opaque() && is_in_text(caller.token()))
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
        let is_answered =
            |caller: &Arc<Caller>| caller.answered_until().is_none_or(|end| now < end);
        let caller = match remembered.filter(is_answered) {
            Some(caller) => {
                caller.check_time(now)?;
                caller
            }
            None => {
                // A provider is asked only about what was sent to one of its own routes.
                let may_try = |issuer: &Issuer| !issuer.is_opaque() || accepted(issuer);
                let caller = self.first_to_admit(may_try, text, now)?;
                self.note_use(&caller)?;
                self.cache.insert(&caller);
                caller
            }
        };
        if accepted(caller.issuer()) {
            return Ok(caller);
        }
        // Not cached: one route's view of a token must not become every route's.
        let owner = caller.issuer();
        let may_try = |issuer: &Issuer| {
            accepted(issuer) && (!issuer.is_opaque() || issuer.id_in_fleet == owner.id_in_fleet)
        };
        self.first_to_admit(may_try, text, now)
            .map_err(|denial| {
                if denial.to_introspect.is_some() {
                    return denial;
                }
                let why = format!("this route does not take tokens of issuer '{}'", owner.name);
                Reason::TokenInvalid.because(why).for_unknown_key_of(denial.unknown_key_of.clone())
            })
            .and_then(|caller| self.note_use(&caller).map(|()| caller))
    }

    #[inline(never)]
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
        let mut unasked = Vec::new();
        for issuer in candidates(&self.issuers, accepted, text) {
            let why = match issuer.verify(text, now) {
                Ok(grant) => {
                    return Ok(Arc::new(Caller::new(text.as_bytes(), grant, &self.derivations)));
                }
                Err(why) => why,
            };
            match why {
                Unproven::UnknownKey { .. } => unknown_key_of.push(issuer.name.clone()),
                Unproven::Unasked => unasked.push(issuer),
                _ => {}
            }
            if furthest.as_ref().is_none_or(|best| best.progress() < why.progress()) {
                furthest = Some(why);
            }
        }
        let why = furthest.unwrap_or_else(|| no_issuer_for(text));
        let mismatch = if let Unproven::OtherIss(iss) = &why {
            self.iss_mismatch(iss.as_deref())
        } else {
            None
        };
        let mut denial = Denial::from(why).for_unknown_key_of(unknown_key_of);
        denial.mismatch = mismatch.map(Into::into).or(denial.mismatch.take());
        // If it could be either of two providers' tokens, neither may be shown it.
        match unasked.split_first() {
            Some((first, rest)) if rest.iter().any(|it| it.id_in_fleet != first.id_in_fleet) => {
                let why = "the token could be of several opaque issuers, so none was asked";
                return Err(Reason::TokenInvalid.because(why));
            }
            Some((issuer, _)) => {
                let token = OpaqueToken { issuer: issuer.name.clone(), text: text.to_owned() };
                denial.to_introspect = Some(token);
            }
            None => {}
        }
        Err(denial)
    }

    /// Sets a token's `iss` beside the configured one that is most like it.
    fn iss_mismatch(&self, iss: Option<&str>) -> Option<String> {
        let configured = self.issuers.iter().flat_map(|issuer| issuer.verifier.iss());
        let nearest =
            quoted_claim(nearest(iss.unwrap_or_default(), configured.map(String::as_str))?);
        let actual = listed(iss.map(quoted_claim));
        Some(format!("iss is {actual}, and the nearest that is configured is {nearest}"))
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
