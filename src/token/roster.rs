//! Who belongs to a HearthNet community: by the configuration, and by its latest manifest.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::{Claims, Signed, Standing, Unproven};
use crate::denial::Reason;
use crate::key::{KeySet, PublicKey};
use crate::support::text::quoted;
use crate::support::time::Moment;

/// The members, revoked keys and limits that a manifest states.
#[derive(Clone, Default)]
pub struct Listing {
    pub members: KeySet,
    pub revokers: KeySet,
    pub removed: KeySet,
    pub longest_life: Option<Duration>,
}

impl Listing {
    /// Whether it allows nothing that `other` does not.
    pub fn is_within(&self, other: &Self) -> bool {
        self.members.is_subset(&other.members)
            && self.revokers.is_subset(&other.revokers)
            && other.removed.is_subset(&self.removed)
            && self.longest_life.unwrap_or(Duration::MAX)
                <= other.longest_life.unwrap_or(Duration::MAX)
    }
}

pub struct Roster {
    /// Includes the root and the revokers.
    signers: KeySet,
    revokers: KeySet,
    has_manifest: bool,
    edition: ArcSwap<Edition>,
    /// False until the manifest has been asked for. Changes with every new one.
    settled: watch::Sender<bool>,
}

/// One manifest's view of the community. Replacing it invalidates the tokens that it verified, so
/// they are verified again.
#[derive(Default)]
struct Edition {
    listing: Option<Listing>,
    of_configured: Standing,
    of_listed: Standing,
}

/// How a key is affiliated with a community.
#[derive(Clone, Copy, PartialEq)]
pub enum Tie {
    Configured,
    /// The manifest lists it, as a member or as revoked.
    Listed,
    /// The manifest has yet to be fetched.
    Unknown,
}

/// Why a roster does not vouch for a token.
pub(super) enum Doubt {
    Stranger,
    Other(Unproven),
}

impl Roster {
    pub fn new(signers: KeySet, revokers: KeySet, has_manifest: bool) -> Arc<Self> {
        let settled = watch::Sender::new(!has_manifest);
        Arc::new(Self { signers, revokers, has_manifest, edition: ArcSwap::default(), settled })
    }

    /// Installs a manifest's list. Its members are trusted until `until`, but its revocations and
    /// limits apply even after that.
    pub fn install(&self, listing: Listing, until: Option<Moment>) {
        let edition = Edition { listing: Some(listing), ..Edition::default() };
        edition.of_listed.last_until(until);
        let old = self.edition.swap(Arc::new(edition));
        old.of_configured.withdraw();
        old.of_listed.withdraw();
        self.settled.send_modify(|_| {});
    }

    pub fn extend(&self, until: Option<Moment>) {
        self.edition.load().of_listed.last_until(until);
    }

    pub fn declare_settled(&self) {
        self.settled.send_if_modified(|settled| !std::mem::replace(settled, true));
    }

    pub fn changes(&self) -> watch::Receiver<bool> {
        self.settled.subscribe()
    }

    /// The member of this name, and whether it may revoke any token. An expired manifest still
    /// counts here, since this can only lead to revocations.
    pub fn author(&self, node_id: &str) -> Option<(PublicKey, bool)> {
        let edition = self.edition.load();
        let in_listing =
            |part: fn(&Listing) -> &KeySet| part(edition.listing.as_ref()?).named(node_id);
        let key = self.signers.named(node_id).or_else(|| in_listing(|it| &it.members));
        let key = key.filter(|_| in_listing(|it| &it.removed).is_none())?;
        let revokes = self.revokers.named(node_id).or_else(|| in_listing(|it| &it.revokers));
        Some((key.clone(), revokes.is_some()))
    }

    /// As [`Self::author`], but a manifest that has run out vouches for nobody.
    pub fn member(&self, node_id: &str, now: Moment) -> Option<(PublicKey, bool)> {
        let is_current =
            self.signers.named(node_id).is_some() || !self.edition.load().of_listed.has_lapsed(now);
        self.author(node_id).filter(|_| is_current)
    }

    pub fn has_removed(&self, node_id: &str) -> bool {
        self.edition.load().listing.iter().any(|it| it.removed.named(node_id).is_some())
    }

    pub fn longest_life(&self) -> Option<Duration> {
        self.edition.load().listing.as_ref()?.longest_life
    }

    /// Whether what the manifest forbids is still unknown.
    pub fn lacks_manifest(&self) -> bool {
        self.has_manifest && self.edition.load().listing.is_none()
    }

    pub(super) fn names(&self) -> Vec<Arc<str>> {
        let edition = self.edition.load();
        let listed = edition.listing.iter().flat_map(|listing| listing.members.names());
        self.signers.names().chain(listed).filter(|name| !self.has_removed(name)).cloned().collect()
    }

    pub(super) fn tie(&self, node_id: &str) -> Option<Tie> {
        match (self.signers.named(node_id), &self.edition.load().listing) {
            (Some(_), _) => Some(Tie::Configured),
            (None, Some(it)) => {
                it.members.named(node_id).or(it.removed.named(node_id)).map(|_| Tie::Listed)
            }
            (None, None) => self.has_manifest.then_some(Tie::Unknown),
        }
    }

    /// `claims_under` gives a token's claims if this key signed it.
    pub(super) fn vouch(
        &self,
        signer: &str,
        claims_under: impl FnOnce(&PublicKey) -> Option<Claims>,
    ) -> Result<Signed, Doubt> {
        let edition = self.edition.load();
        let listing = edition.listing.as_ref();
        let removed = |node_id: &str| listing?.removed.named(node_id);
        let (key, standing) = match self.signers.named(signer).or_else(|| removed(signer)) {
            Some(key) => (key, &edition.of_configured),
            None if self.has_manifest && listing.is_none() => {
                return Err(Doubt::Other(Unproven::UnknownKey { source_is_down: true }));
            }
            None => (
                listing.and_then(|it| it.members.named(signer)).ok_or(Doubt::Stranger)?,
                &edition.of_listed,
            ),
        };
        let claims = claims_under(key).ok_or(Doubt::Other(Unproven::Forged))?;
        for (node_id, reason) in
            [(signer, Reason::TokenIssuerRevoked), (&claims.subject, Reason::TokenRevoked)]
        {
            if removed(node_id).is_some() {
                let why = format!("the community's manifest revokes {}", quoted(node_id));
                return Err(Doubt::Other(reason.because(why).into()));
            }
        }
        Ok(Signed {
            standing: self.has_manifest.then(|| standing.clone()),
            longest_life: listing.and_then(|listing| listing.longest_life),
            ..Signed::by(key.node_id().clone(), claims)
        })
    }
}
