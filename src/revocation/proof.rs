//! An operator's signature on a revocation, for fleets in which a sidecar's word is not enough.

use anyhow::{Context, ensure};
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use super::summary::Selection;
use super::{Level, Reach, Revocation};
use crate::key::{self, PublicKey};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    /// A node id.
    pub key: String,
    pub signature: String,
}

fn signed_text(level: Level, target: &str, reach: &Reach) -> String {
    serde_json::json!(["capgate revocation 1", level, target, reach]).to_string()
}

impl Proof {
    pub fn sign(level: Level, target: &str, reach: &Reach, key: &SigningKey) -> Self {
        let signature = key::sign_tagged(key, signed_text(level, target, reach).as_bytes());
        Self { key: key::public(key).node_id().to_string(), signature }
    }
}

/// The keys of which one must have signed. Empty if revocations need no signature.
#[derive(Clone, Debug, Default)]
pub struct Operators(pub Vec<PublicKey>);

impl Operators {
    pub fn selection(&self) -> Selection {
        if self.0.is_empty() { Selection::All } else { Selection::Signed }
    }

    /// A signature that is present is checked even where none is needed.
    pub fn check(&self, revocation: &Revocation) -> anyhow::Result<()> {
        let Some(proof) = &revocation.proof else {
            ensure!(
                self.0.is_empty(),
                "this fleet takes only revocations signed by an operator key; use `capgate revoke --key FILE`"
            );
            return Ok(());
        };
        let key = PublicKey::from_text(&proof.key)
            .and_then(Result::ok)
            .filter(|key| **key.node_id() == proof.key);
        let key = key.context("the revocation's signer is not a node id")?;
        ensure!(
            self.0.is_empty() || self.0.contains(&key),
            "{} is not among operator_keys",
            proof.key
        );
        let text = signed_text(revocation.level, &revocation.target, &revocation.reach);
        let is_good = key::tagged_signature(&proof.signature)
            .is_some_and(|signature| key.signed(text.as_bytes(), &signature));
        ensure!(is_good, "the revocation's signature is wrong");
        Ok(())
    }
}
