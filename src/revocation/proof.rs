//! An operator's signature on a revocation, or the provider's event behind it, for fleets in which a sidecar's word is not enough.

use anyhow::{Context, ensure};
use ed25519_dalek::SigningKey;
use serde::{Deserialize, Serialize};

use crate::key::{self, PublicKey};

/// Stands for the key in a proof that is a provider's event.
const PROVIDER: &str = "provider";
const LONGEST_EVENT: usize = 4096;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    /// A node id, or [`PROVIDER`].
    pub key: String,
    /// Covers what the revocation does. From a provider, it is the whole event.
    pub signature: String,
    /// Covers its nonce too, so that a proof cannot be used again after a restore. It is a second
    /// signature because sidecars of format version 1 can check only the first.
    #[serde(default)]
    pub nonce_signature: Option<String>,
}

fn with_nonce(text: &str, nonce: u64) -> String {
    format!("capgate nonce {nonce} for {text}")
}

impl Proof {
    /// `None` if the event is too long to pass on.
    pub(super) fn of_event(event: &str) -> Option<Self> {
        let proof =
            || Self { key: PROVIDER.into(), signature: event.into(), nonce_signature: None };
        (event.len() <= LONGEST_EVENT).then(proof)
    }

    pub fn event(&self) -> Option<&str> {
        (self.key == PROVIDER).then_some(&self.signature)
    }

    pub(super) fn sign(text: &str, nonce: u64, key: &SigningKey) -> Self {
        let sign = |text: &str| key::sign_tagged(key, text.as_bytes());
        Self {
            key: key::public(key).node_id().to_string(),
            signature: sign(text),
            nonce_signature: (nonce != 0).then(|| sign(&with_nonce(text, nonce))),
        }
    }

    pub(super) fn check(&self, text: &str, nonce: u64) -> anyhow::Result<()> {
        check_signature("revocation", &self.key, text, &self.signature)?;
        if nonce == 0 {
            return Ok(());
        }
        let signature = self.nonce_signature.as_deref().unwrap_or_default();
        check_signature("revocation", &self.key, &with_nonce(text, nonce), signature)
    }

    /// All but an event, which has a limit of its own.
    pub(super) fn texts(&self) -> impl Iterator<Item = &String> {
        let is_event = self.event().is_some_and(|event| event.len() <= LONGEST_EVENT);
        let signature = Some(&self.signature).filter(|_| !is_event);
        [&self.key].into_iter().chain(signature).chain(&self.nonce_signature)
    }
}

pub(super) fn check_signature(
    what: &str,
    signer: &str,
    text: &str,
    signature: &str,
) -> anyhow::Result<()> {
    let key =
        PublicKey::from_text(signer).and_then(Result::ok).filter(|key| **key.node_id() == *signer);
    let key = key.with_context(|| format!("the {what}'s signer is not a node id"))?;
    let is_good = key::tagged_signature(signature)
        .is_some_and(|signature| key.signed(text.as_bytes(), &signature));
    ensure!(is_good, "the {what}'s signature is wrong");
    Ok(())
}
