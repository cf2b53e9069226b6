//! A signed community manifest, in either of HearthNet's two shapes.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde::Deserialize;

use crate::key::{self, KeySet, PublicKey};
use crate::support::json::canonical::{self, Style};
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::roster::MemberList;

/// One that the community's root has signed.
pub struct Manifest {
    pub member_list: MemberList,
    pub expires_at: Option<Moment>,
    pub rank: Rank,
    pub signature: String,
}

/// Orders manifests: higher is newer. A position in the event log outranks any date, because the
/// manifest shape without a position has no list of revoked members either.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub struct Rank {
    head_lamport: Option<i64>,
    issued_at: Option<Moment>,
}

#[derive(Deserialize)]
struct Document {
    version: u32,
    community_id: String,
    #[serde(alias = "root_key")]
    root_node_id: String,
    members: Vec<Entry>,
    #[serde(default)]
    revoked: Vec<Entry>,
    policy: Option<Policy>,
    issued_at: Option<String>,
    expires_at: Option<String>,
    head_lamport: Option<i64>,
    signature: String,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Entry {
    Bare(String),
    Detailed { node_id: String, level: Option<String> },
}

#[derive(Deserialize)]
struct Policy {
    capability_token_ttl_seconds: Option<u64>,
}

impl Manifest {
    pub fn verify(text: &str, community_id: &str, root: &PublicKey) -> anyhow::Result<Self> {
        let mut members = canonical::members(text).context("the manifest is not a JSON object")?;
        if let Some(error) = members.get("error") {
            bail!("the node has no manifest: it answers {}", quoted(error.get()));
        }
        let document: Document =
            serde_json::from_str(text).context("this is not a community manifest")?;
        ensure!(document.version == 1, "manifest version {} is not supported", document.version);
        for (named, what, ours) in [
            (&document.community_id, "id", community_id),
            (&document.root_node_id, "root", root.node_id()),
        ] {
            ensure!(
                key::canonical(named) == ours,
                "the manifest names {} where it must name the community's {what}, {ours}",
                quoted(named)
            );
        }
        members.remove("signature");
        let is_signed = key::tagged_signature(&document.signature).is_some_and(|signature| {
            key::signs_json(&members, &Style::BOTH_ROUNDINGS, root, &signature)
        });
        ensure!(is_signed, "the community's root did not sign this manifest");

        let rank = Rank {
            head_lamport: document.head_lamport,
            issued_at: date(document.issued_at.as_deref())?,
        };
        ensure!(
            rank.head_lamport.is_some() || rank.issued_at.is_some(),
            "the manifest has neither head_lamport nor issued_at, so its age is unknown"
        );
        let member_list = MemberList {
            members: keys(&document.members, |level| {
                ["member", "trusted", "anchor"].contains(&level)
            }),
            revokers: keys(&document.members, |level| ["trusted", "anchor"].contains(&level)),
            removed: keys(&document.revoked, |_| true),
            longest_life: document
                .policy
                .and_then(|it| it.capability_token_ttl_seconds)
                .map(Duration::from_secs),
        };
        Ok(Self {
            member_list,
            expires_at: date(document.expires_at.as_deref())?,
            rank,
            signature: document.signature,
        })
    }
}

/// An id that holds no key is passed over: nothing could be verified under it.
fn keys(entries: &[Entry], counts: impl Fn(&str) -> bool) -> KeySet {
    let key = |entry: &Entry| {
        let (node_id, level) = match entry {
            Entry::Bare(node_id) => (node_id, None),
            Entry::Detailed { node_id, level } => (node_id, level.as_deref()),
        };
        PublicKey::from_text(node_id)?.ok().filter(|_| counts(level.unwrap_or("member")))
    };
    entries.iter().filter_map(key).collect()
}

fn date(text: Option<&str>) -> anyhow::Result<Option<Moment>> {
    let parse =
        |text: &str| text.parse().ok().with_context(|| format!("{} is not a date", quoted(text)));
    text.map(parse).transpose()
}
