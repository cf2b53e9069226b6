//! Who belongs to a HearthNet community: by the configuration, and by its latest manifest.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use super::{Claims, KeyValidity, Signed, Unproven};
use crate::denial::Reason;
use crate::key::{KeySet, PublicKey};
use crate::support::text::quoted;
use crate::support::time::Moment;

/// The members, revoked keys and limits that a manifest states.
#[derive(Clone, Default)]
pub struct MemberList {
    pub members: KeySet,
    pub revokers: KeySet,
    pub removed: KeySet,
    pub longest_life: Option<Duration>,
}

impl MemberList {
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
    snapshot: ArcSwap<Snapshot>,
    /// False until the manifest has been asked for. Changes with every new one.
    settled: watch::Sender<bool>,
}

/// One manifest's view of the community. Replacing it invalidates the tokens that it verified, so
/// they are verified again.
#[derive(Default)]
struct Snapshot {
    member_list: Option<MemberList>,
    of_configured: KeyValidity,
    of_listed: KeyValidity,
}

/// How a key is affiliated with a community.
#[derive(Clone, Copy, PartialEq)]
pub enum Affiliation {
    Configured,
    /// The manifest lists it, as a member or as revoked.
    Listed,
    /// The manifest has yet to be fetched.
    Unknown,
}

/// Why a roster does not vouch for a token.
pub(super) enum RosterError {
    NotMember,
    Other(Unproven),
}

impl Roster {
    pub fn new(signers: KeySet, revokers: KeySet, has_manifest: bool) -> Arc<Self> {
        let settled = watch::Sender::new(!has_manifest);
        Arc::new(Self { signers, revokers, has_manifest, snapshot: ArcSwap::default(), settled })
    }

    /// Installs a manifest's list. Its members are trusted until `until`, but its revocations and
    /// limits apply even after that.
    pub fn install(&self, member_list: MemberList, until: Option<Moment>) {
        let snapshot = Snapshot { member_list: Some(member_list), ..Snapshot::default() };
        snapshot.of_listed.last_until(until);
        let old = self.snapshot.swap(Arc::new(snapshot));
        old.of_configured.withdraw();
        old.of_listed.withdraw();
        self.settled.send_modify(|_| {});
    }

    pub fn extend(&self, until: Option<Moment>) {
        self.snapshot.load().of_listed.last_until(until);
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
        let snapshot = self.snapshot.load();
        let in_listing =
            |part: fn(&MemberList) -> &KeySet| part(snapshot.member_list.as_ref()?).named(node_id);
        let key = self.signers.named(node_id).or_else(|| in_listing(|it| &it.members));
        let key = key.filter(|_| in_listing(|it| &it.removed).is_none())?;
        let revokes = self.revokers.named(node_id).or_else(|| in_listing(|it| &it.revokers));
        Some((key.clone(), revokes.is_some()))
    }

    /// As [`Self::author`], but a manifest that has run out vouches for nobody.
    pub fn member(&self, node_id: &str, now: Moment) -> Option<(PublicKey, bool)> {
        let is_current = self.signers.named(node_id).is_some()
            || !self.snapshot.load().of_listed.has_lapsed(now);
        self.author(node_id).filter(|_| is_current)
    }

    pub fn has_removed(&self, node_id: &str) -> bool {
        self.snapshot.load().member_list.iter().any(|it| it.removed.named(node_id).is_some())
    }

    pub fn longest_life(&self) -> Option<Duration> {
        self.snapshot.load().member_list.as_ref()?.longest_life
    }

    /// Whether what the manifest forbids is still unknown.
    pub fn lacks_manifest(&self) -> bool {
        self.has_manifest && self.snapshot.load().member_list.is_none()
    }

    pub(super) fn names(&self) -> Vec<Arc<str>> {
        let snapshot = self.snapshot.load();
        let listed =
            snapshot.member_list.iter().flat_map(|member_list| member_list.members.names());
        self.signers.names().chain(listed).filter(|name| !self.has_removed(name)).cloned().collect()
    }

    pub(super) fn affiliation(&self, node_id: &str) -> Option<Affiliation> {
        match (self.signers.named(node_id), &self.snapshot.load().member_list) {
            (Some(_), _) => Some(Affiliation::Configured),
            (None, Some(it)) => {
                it.members.named(node_id).or(it.removed.named(node_id)).map(|_| Affiliation::Listed)
            }
            (None, None) => self.has_manifest.then_some(Affiliation::Unknown),
        }
    }

    /// `claims_under` gives a token's claims if this key signed it.
    pub(super) fn vouch(
        &self,
        signer: &str,
        claims_under: impl FnOnce(&PublicKey) -> Option<Claims>,
    ) -> Result<Signed, RosterError> {
        let snapshot = self.snapshot.load();
        let member_list = snapshot.member_list.as_ref();
        let removed = |node_id: &str| member_list?.removed.named(node_id);
        let (key, key_validity) = match self.signers.named(signer).or_else(|| removed(signer)) {
            Some(key) => (key, &snapshot.of_configured),
            None if self.has_manifest && member_list.is_none() => {
                return Err(RosterError::Other(Unproven::UnknownKey {
                    source_is_down: true,
                    mismatch: String::new(),
                }));
            }
            None => (
                member_list
                    .and_then(|it| it.members.named(signer))
                    .ok_or(RosterError::NotMember)?,
                &snapshot.of_listed,
            ),
        };
        let claims = claims_under(key).ok_or(RosterError::Other(Unproven::Forged))?;
        for (node_id, reason) in
            [(signer, Reason::TokenIssuerRevoked), (&claims.subject, Reason::TokenRevoked)]
        {
            if removed(node_id).is_some() {
                let why = format!("the community's manifest revokes {}", quoted(node_id));
                return Err(RosterError::Other(reason.because(why).into()));
            }
        }
        Ok(Signed {
            key_validity: self.has_manifest.then(|| key_validity.clone()),
            longest_life: member_list.and_then(|member_list| member_list.longest_life),
            ..Signed::by(key.node_id().clone(), claims)
        })
    }
}
