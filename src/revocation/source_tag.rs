//! How a revocation's conditions pass through a sidecar of format version 1.
//!
//! Such a sidecar keeps what it is sent for ever. It offers it back, and still has it in its store
//! once it is upgraded. So that neither is taken for a new and permanent revocation, the rest of the
//! record travels as a tag at the end of `source`, which that sidecar keeps without reading it.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ed25519_dalek::Signature;
use serde::{Deserialize, Serialize};

use super::conditions::{Conditions, Expiry};
use super::reach::Reach;
use super::record::{LONGEST_REASON, Revocation};
use crate::key;
use crate::support::fingerprint::Fingerprint;

const TAG_START: &str = " #2:";

/// These sources quote an event's id, which its author could make look like a tag. So they count as
/// tagged only behind [`TAGGED`], which no sidecar of version 1 writes.
const QUOTING_SOURCES: [&str; 2] = ["event ", "broker event "];
const TAGGED: &str = "tagged ";

fn quotes_event(source: &str) -> bool {
    QUOTING_SOURCES.iter().any(|start| source.starts_with(start))
}

/// In base64url. If there is an expiry, a colon and the name of its signer follow.
#[derive(Serialize, Deserialize)]
struct Tag {
    nonce: u64,
    issuer_id: Option<Fingerprint>,
    /// When the token expires, and when the record ends.
    expiry: Option<(i64, i64)>,
    nonce_signature: Option<Vec<u8>>,
    /// The reach is really `all`, and was narrowed to the token's signer.
    is_narrowed: bool,
}

/// Nothing about the tag may change, because stores of version 1 hold it.
pub fn tagged_source(revocation: &Revocation, is_narrowed: bool) -> String {
    let Revocation { conditions, source, proof, .. } = revocation;
    if *conditions == Conditions::default() {
        return source.clone();
    }
    let nonce_signature = proof.as_ref().and_then(|proof| proof.nonce_signature.as_deref());
    let tag = Tag {
        nonce: conditions.nonce,
        issuer_id: conditions.issuer_id,
        expiry: conditions.expiry.as_ref().map(|it| (it.token_expires_at, it.record_ends_at)),
        nonce_signature: nonce_signature.and_then(key::tagged_signature).map(|it| it.to_vec()),
        is_narrowed,
    };
    let bytes = postcard::to_stdvec(&tag).unwrap_or_default();
    let mut tag = format!("{TAG_START}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes));
    if let Some(expiry) = &conditions.expiry {
        tag = format!("{tag}:{}", expiry.signer);
    }
    let source = format!("{}{source}", if quotes_event(source) { TAGGED } else { "" });
    let room = source.floor_char_boundary(LONGEST_REASON.saturating_sub(tag.len()));
    format!("{}{tag}", &source[..room])
}

/// The source as it was, its tag, and the signer's name after that.
fn split_tag(source: &str) -> Option<(&str, Tag, &str)> {
    let (source, tag) = source.rsplit_once(TAG_START)?;
    let (tag, signer) = tag.split_once(':').unwrap_or((tag, ""));
    let tag = postcard::from_bytes(&BASE64_URL_SAFE_NO_PAD.decode(tag).ok()?).ok()?;
    Some((source, tag, signer))
}

/// The revocation as it was before it was tagged. `None` if it has no tag.
pub fn untagged(tagged: &Revocation) -> Option<Revocation> {
    let (source, tag, signer) =
        split_tag(&tagged.source).filter(|_| !quotes_event(&tagged.source))?;
    let mut revocation = tagged.clone();
    revocation.source = source.strip_prefix(TAGGED).unwrap_or(source).to_owned();
    revocation.conditions = Conditions {
        expiry: tag.expiry.map(|(token_expires_at, record_ends_at)| Expiry {
            signer: signer.into(),
            token_expires_at,
            record_ends_at,
        }),
        issuer_id: tag.issuer_id,
        nonce: tag.nonce,
        ..Conditions::default()
    };
    if tag.is_narrowed && tag.expiry.is_some() && revocation.reach == Reach::Signer(signer.into()) {
        revocation.reach = Reach::All;
    }
    if let Some(proof) = &mut revocation.proof {
        let signature = tag.nonce_signature.and_then(|bytes| Signature::from_slice(&bytes).ok());
        proof.nonce_signature = signature.as_ref().map(key::tagged);
    }
    Some(revocation)
}
