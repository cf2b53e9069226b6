//! Whose revocations a sidecar takes from its peers and its admin port.

use anyhow::{bail, ensure};

use super::record::Record;
use super::summary::Selection;
use crate::key::PublicKey;

/// The keys of which one must have signed. Empty if revocations need no signature.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Operators(pub Vec<PublicKey>);

impl Operators {
    pub fn selection(&self) -> Selection {
        if self.0.is_empty() { Selection::All } else { Selection::Signed }
    }

    /// A restore is kept whoever signed it, because its key may be listed later. A provider's event
    /// stands in for an operator's signature, and the caller must check who signed it.
    pub fn check(&self, record: &Record) -> anyhow::Result<()> {
        let revocation = match record {
            Record::Revocation(revocation) => revocation,
            Record::Restore(restore) => return restore.check_signature(),
        };
        match revocation.signed_by() {
            _ if self.0.is_empty() => {}
            Some(_) if revocation.proof.as_ref().is_some_and(|it| it.event().is_some()) => {}
            Some(signer) => ensure!(
                self.0.iter().any(|key| **key.node_id() == *signer),
                "{} is not among operator_keys",
                signer.escape_debug()
            ),
            None => bail!(
                "this fleet takes only revocations signed by an operator key; use `capgate revoke --key FILE`"
            ),
        }
        revocation.check_proof()
    }
}
