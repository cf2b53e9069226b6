//! A federation manifest, and how much of it its two signatures cover.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use ed25519_dalek::Signature;
use serde::Deserialize;
use serde_json::value::to_raw_value;

use crate::key::{self, PublicKey};
use crate::support::json::canonical::{self, Members, Style};
use crate::support::time::Moment;

const SIGNATURE_FIELDS: [&str; 4] = ["sig_a", "sig_b", "co_signers_a", "co_signers_b"];

/// HearthNet signs the proposal, in which the manifest's fields have other names.
const PROPOSAL_FIELDS: [(&str, &str); 6] = [
    ("community_a", "community_a_id"),
    ("community_b", "community_b_id"),
    ("scope_a", "scope_a_to_b"),
    ("scope_b", "scope_b_to_a"),
    ("bootstrap_a", "bootstrap_endpoints_a"),
    ("bootstrap_b", "bootstrap_endpoints_b"),
];

/// A manifest that both roots have signed, from our side.
pub struct Agreement {
    pub peer: PublicKey,
    /// What we let the peer call.
    pub scope: Scope,
    pub expires_at: Moment,
    pub signed_fields: Vec<String>,
    pub unsigned_fields: Vec<String>,
}

#[derive(Deserialize)]
pub struct Scope {
    pub capabilities: Vec<String>,
    pub params_constraints: Option<BTreeMap<String, Option<Vec<String>>>>,
    pub rate_limit_per_minute: Option<u32>,
    pub data_visibility: Option<String>,
}

#[derive(Deserialize)]
struct Document {
    schema_version: u32,
    community_a_id: String,
    community_b_id: String,
    scope_a_to_b: Scope,
    scope_b_to_a: Scope,
    sig_a: String,
    sig_b: String,
    created_at: Moment,
    expires_at: Moment,
}

impl Agreement {
    pub fn verify(
        text: &str,
        ours: &PublicKey,
        proposed_at: Option<Moment>,
    ) -> anyhow::Result<Self> {
        let mut whole = canonical::members(text).context("this is not a JSON object")?;
        let document: Document =
            serde_json::from_str(text).context("this is not a federation manifest")?;
        ensure!(
            document.schema_version == 1,
            "schema_version {} is not supported",
            document.schema_version
        );
        let a = party(&document.community_a_id, &document.sig_a)?;
        let b = party(&document.community_b_id, &document.sig_b)?;
        let both_signed = |members: &Members| {
            [&a, &b].iter().all(|(root, signature)| {
                key::signs_json(members, &[Style::PythonAscii], root, signature)
            })
        };

        whole.retain(|name, _| !SIGNATURE_FIELDS.contains(&name.as_str()));
        let proposed_at = to_raw_value(&proposed_at.unwrap_or(document.created_at).seconds())?;
        let renamed = PROPOSAL_FIELDS
            .iter()
            .filter_map(|&(name, field)| Some((name.into(), *whole.get(field)?)));
        let proposal = renamed.chain([("proposed_at".into(), &*proposed_at)]).collect();
        let is_wholly_signed = both_signed(&whole);
        ensure!(
            is_wholly_signed || both_signed(&proposal),
            "the two roots signed neither this manifest nor its proposal; \
             if the proposal is older than created_at, give its time as --proposed-at"
        );
        let (signed_fields, unsigned_fields) = whole.into_keys().partition(|name| {
            is_wholly_signed || PROPOSAL_FIELDS.iter().any(|(_, field)| field == name)
        });

        let (peer, scope) = match (a.0 == *ours, b.0 == *ours) {
            (true, false) => (b.0, document.scope_a_to_b),
            (false, true) => (a.0, document.scope_b_to_a),
            _ => bail!(
                "this manifest is not between {} and another community, but between {} and {}",
                ours.node_id(),
                a.0.node_id(),
                b.0.node_id()
            ),
        };
        Ok(Self { peer, scope, expires_at: document.expires_at, signed_fields, unsigned_fields })
    }
}

fn party(community_id: &str, signature: &str) -> anyhow::Result<(PublicKey, Signature)> {
    let root = PublicKey::from_text(community_id).context("a community id is not a node id")??;
    let signature = key::any_base64(signature).and_then(|bytes| Signature::from_slice(&bytes).ok());
    Ok((root, signature.context("sig_a or sig_b is not a signature")?))
}
