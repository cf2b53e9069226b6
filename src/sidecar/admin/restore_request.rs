//! The body of `POST /v1/restore`, and what it means.

use anyhow::ensure;
use serde::{Deserialize, Serialize};

use super::revoke_request::check_reason;
use crate::revocation::{Lift, Repeats, Restore, Revocation, RevocationSet};
use crate::support::text::quoted;
use crate::support::time::Moment;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct RestoreRequest {
    pub id: String,
    pub repeats: Repeats,
    pub reason: Option<String>,
    /// A node id.
    pub key: String,
    pub signature: String,
}

impl RestoreRequest {
    /// `revocation` is the one with the request's id.
    pub(super) fn restore(
        self,
        revocation: &Revocation,
        set: &RevocationSet,
        now: Moment,
    ) -> anyhow::Result<Restore> {
        check_reason(self.reason.as_deref())?;
        check_may_be_lifted(revocation)?;
        let restore = Restore {
            lift: Lift::of(revocation, &self.repeats),
            reason: self.reason,
            // The revocation's clock may be ahead, and it must not pass for one made again.
            restored_at: now.max(revocation.revoked_at).seconds(),
            signed_by: self.key,
            signature: self.signature,
        };
        ensure!(restore.is_within_bounds(), "the reason or the list of repeats is too long");
        restore.check_signature()?;
        ensure!(
            set.honours_restores_by(&restore.signed_by),
            "{} is not among this sidecar's restore_keys; add it at every sidecar, which needs no \
             restart",
            quoted(&restore.signed_by)
        );
        Ok(restore)
    }
}

pub(super) fn check_may_be_lifted(revocation: &Revocation) -> anyhow::Result<()> {
    // A token service of format version 1 gave these the reach of an operator's revocation.
    let is_signers_own =
        ["authority: renewed", "authority: released"].contains(&&*revocation.source);
    ensure!(
        revocation.terms().can_be_restored() && !is_signers_own,
        "a community's event or the token's own issuer revoked this, so it cannot be restored; \
         issue a new token"
    );
    Ok(())
}
