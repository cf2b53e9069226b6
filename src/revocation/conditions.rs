//! What narrows a revocation in time, or sets it apart from an earlier one of the same target.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use crate::support::fingerprint::Fingerprint;
use crate::support::random;
use crate::support::time::Moment;
use crate::token::Grant;

/// How long a record outlasts what it covers. It is the same throughout a fleet, so that all agree
/// on when a record ends.
pub const MARGIN: Duration = Duration::from_secs(300);

/// The longest name of a signer that [`Expiry`] can hold. A key's thumbprint fits.
const LONGEST_SIGNER: usize = 96;

/// All times are Unix seconds. The default is a revocation as format version 1 had it.
///
/// This is stored and gossiped by position, so a change to it needs a new format version.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Conditions {
    /// A suspension ends then.
    pub until: Option<i64>,
    /// Tokens issued from then on are spared.
    pub issued_before: Option<i64>,
    pub expiry: Option<Expiry>,
    /// Stands for the issuer at sidecars that know it by another name than the one in the reach.
    pub issuer_id: Option<Fingerprint>,
    /// Differs from that of the target's earlier revocations, so that their restore does not lift
    /// this one. For what a feed reports, every sidecar must work out the same number.
    pub nonce: u64,
}

/// When the one token that is revoked expires, as its verified signature said.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Expiry {
    /// Anyone who can sign could reuse an id, so the record covers only this signer's tokens.
    pub signer: Arc<str>,
    pub token_expires_at: i64,
    /// At least [`MARGIN`] after the revocation too, since a stream may have outlived the token.
    pub record_ends_at: i64,
}

impl Expiry {
    /// `None` for a token that never expires.
    pub fn of(grant: &Grant, now: Moment) -> Option<Self> {
        Self::new(grant.signer_in_fleet(), grant.claims().expires_at?, now)
    }

    /// Only for a signer and a time that a verified token, or its issuer, has given.
    pub fn new(signer: Arc<str>, expires_at: Moment, now: Moment) -> Option<Self> {
        let token_expires_at = expires_at.seconds();
        let record_ends_at = after_margin(token_expires_at.max(now.seconds()));
        Some(Self { signer, token_expires_at, record_ends_at }).filter(Self::is_within_bounds)
    }

    /// For a feed, in which the signer revoked a token that was still in date. Every reader of the
    /// feed makes the same record, whenever it reads.
    pub fn reported(signer: Arc<str>, expires_at: i64) -> Option<Self> {
        let expires_at = Moment::from_seconds(expires_at);
        Self::new(signer, expires_at, expires_at)
    }

    fn is_within_bounds(&self) -> bool {
        self.signer.len() <= LONGEST_SIGNER
            && self.record_ends_at >= after_margin(self.token_expires_at)
    }
}

/// Refuses the times that would revoke nothing, and those that are likely in milliseconds.
pub fn check_times(
    until: Option<i64>,
    issued_before: Option<i64>,
    now: Moment,
) -> anyhow::Result<()> {
    const DAY: i64 = 24 * 3600;
    const YEAR_2000: i64 = 946_684_800;
    let now = now.seconds();
    if let Some(until) = until {
        ensure!(until > now, "`until` has passed, so nothing would be revoked; give Unix seconds");
        ensure!(
            until <= now + 100 * 366 * DAY,
            "`until` is more than 100 years away; give Unix seconds, or leave it out"
        );
    }
    ensure!(
        issued_before.is_none_or(|before| (YEAR_2000..=now + DAY).contains(&before)),
        "`issued_before` must be between the year 2000 and a day from now; a number is Unix seconds"
    );
    Ok(())
}

fn after_margin(seconds: i64) -> i64 {
    seconds.saturating_add(MARGIN.as_secs() as i64)
}

impl Conditions {
    /// Never zero, and small enough that every JSON parser keeps it exact.
    pub fn random_nonce() -> anyhow::Result<u64> {
        Ok(Self::nonce_from(&Fingerprint(random::bytes()?)))
    }

    pub fn nonce_from(fingerprint: &Fingerprint) -> u64 {
        ((u128::from_be_bytes(fingerprint.0) >> 75) as u64).max(1)
    }

    /// When the record may be dropped. `None` if it stays until it is restored.
    pub fn ends_at(&self) -> Option<i64> {
        let of_token = self.expiry.as_ref().map(|expiry| expiry.record_ends_at);
        of_token.into_iter().chain(self.until.map(after_margin)).min()
    }

    /// The token's expiry, if that and not an operator's `until` is what ends the record.
    pub fn ending_expiry(&self) -> Option<i64> {
        let expiry = self.expiry.as_ref()?;
        (self.ends_at() == Some(expiry.record_ends_at)).then_some(expiry.token_expires_at)
    }

    pub fn is_active(&self, now: Moment) -> bool {
        self.until.is_none_or(|until| now.seconds() < until)
    }

    /// A token that states no issue time counts as old.
    pub fn covers_issue_time(&self, issued_at: Option<Moment>) -> bool {
        Option::zip(self.issued_before, issued_at)
            .is_none_or(|(before, issued_at)| issued_at.seconds() < before)
    }

    pub fn covers(&self, grant: &Grant, now: Moment) -> bool {
        self.is_active(now)
            && self.covers_issue_time(grant.claims().issued_at)
            && self.expiry.as_ref().is_none_or(|expiry| expiry.signer == grant.signer_in_fleet())
    }

    pub(super) fn is_within_bounds(&self) -> bool {
        self.expiry.as_ref().is_none_or(Expiry::is_within_bounds)
    }
}
