//! The file of `capgate authority`.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::Deserialize;
use toml::Spanned;

use super::fleet::GossipTable;
use super::network::{self, TlsTable};
use super::source::Source;
use super::telemetry::audit_size;
use crate::gossip;
use crate::key::{KeySet, PublicKey};
use crate::key_files;
use crate::key_files::admin_token::{self, AdminToken};
use crate::key_sources::membership::{Membership, Origin};
use crate::proxy::TrustedProxies;
use crate::support::tls;
use crate::support::units::{Interval, Listen, Size, Texts};
use crate::telemetry::health::FeedHealth;
use crate::token::roster::Roster;

/// The audience of the admin's and the apps' session tokens. It keeps sidecars from admitting them,
/// and tells them from agents' tokens.
pub const OWN_AUDIENCE: &str = "capgate-authority";

pub struct Settings {
    pub listen: SocketAddr,
    pub tls: Option<tls::Files>,
    pub state_dir: PathBuf,
    pub key_file: PathBuf,
    pub iss: String,
    pub audience: Option<String>,
    pub trust_domain: String,
    pub admin_secret: AdminToken,
    pub default_ttl: Duration,
    pub max_ttl: Duration,
    pub trusted_proxies: TrustedProxies,
    pub heartbeat_interval: Duration,
    pub revoke_after_missed_heartbeats: Option<NonZeroU32>,
    pub max_rows: u32,
    pub max_revocations: usize,
    pub audit_size: u64,
    pub gossip: Option<gossip::Settings>,
    pub restore_keys: Vec<PublicKey>,
    pub community: Option<Community>,
    pub warnings: Vec<String>,
}

/// `[hearthnet]`, validated.
pub struct Community {
    pub id: Arc<str>,
    pub roster: Arc<Roster>,
    pub membership: Option<Arc<Membership>>,
    pub capabilities: Vec<String>,
    pub peers: Vec<Arc<str>>,
    pub default_ttl: Duration,
    pub allow_bearer_tokens: bool,
    pub federated_only_bearer: bool,
    pub allow_body_signatures: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Listen>,
    state_dir: Option<PathBuf>,
    key_file: Option<PathBuf>,
    iss: Option<String>,
    audience: Option<Spanned<String>>,
    trust_domain: Option<Spanned<String>>,
    admin_secret_file: Spanned<PathBuf>,
    default_ttl: Option<Spanned<Interval>>,
    max_ttl: Option<Spanned<Interval>>,
    trusted_proxies: Option<Spanned<Texts>>,
    heartbeat_interval: Option<Spanned<Interval>>,
    revoke_after_missed_heartbeats: Option<NonZeroU32>,
    max_rows: Option<NonZeroU32>,
    max_revocations: Option<usize>,
    audit_max_size: Option<Spanned<Size>>,
    tls: Option<TlsTable>,
    gossip: Option<GossipTable>,
    restore_keys: Option<Spanned<Texts>>,
    hearthnet: Option<HearthNetTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HearthNetTable {
    community: Spanned<String>,
    root: Option<Spanned<String>>,
    capabilities: Spanned<Texts>,
    members: Option<Spanned<Texts>>,
    revokers: Option<Spanned<Texts>>,
    manifest: Option<Spanned<String>>,
    ca_file: Option<PathBuf>,
    peers: Option<Spanned<Texts>>,
    default_ttl: Option<Spanned<Interval>>,
    allow_bearer_tokens: Option<bool>,
    federated_only_bearer: Option<bool>,
    #[serde(default)]
    allow_body_signatures: bool,
}

impl Settings {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        ensure!(
            path.exists(),
            "{} does not exist; name the authority's file with --config",
            path.display()
        );
        let source = &Source::read(path)?;
        let (file, _): (File, _) = source.settings()?;
        let mut warnings = Vec::new();
        let admin_secret = source.at(&file.admin_secret_file, |path| {
            let secret = admin_token::read(&source.base().join(path))
                .context("`capgate key new --secret FILE` makes an admin secret")?;
            if secret.len() < 20 {
                warnings
                    .push("the admin secret has under 20 characters, and may be guessed".into());
            }
            Ok(AdminToken::of(&secret))
        })?;
        let trust_domain = source.at_optional(&file.trust_domain, |name| {
            let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-' | b'_');
            ensure!(
                (1..=255).contains(&name.len()) && name.bytes().all(is_plain),
                "a trust domain is made of lower-case letters, digits, ., - and _, as in \"example.org\""
            );
            Ok(name.clone())
        })?;
        let audience = source.at_optional(&file.audience, |audience| {
            let is_free = !["", OWN_AUDIENCE].contains(&audience.as_str());
            ensure!(is_free, "name the services that the tokens are for");
            Ok(audience.clone())
        })?;
        let max_ttl = life(&file.max_ttl, Duration::from_hours(24), Duration::MAX, source)?;
        let listen = super::listen_or(file.listen, 8090);
        if file.tls.is_none() && !listen.ip().is_loopback() {
            warnings.push(
                "`listen` is open to the network without [tls], so secrets can be read on the way"
                    .into(),
            );
        }
        Ok(Self {
            listen,
            tls: file.tls.map(|table| table.files(source)).transpose()?,
            state_dir: super::state_dir(file.state_dir.as_deref(), source),
            key_file: source.base().join(file.key_file.unwrap_or_else(|| "authority.key".into())),
            iss: file.iss.unwrap_or_else(|| "agentwrit".into()),
            audience,
            trust_domain: trust_domain.unwrap_or_else(|| "agentwrit.local".into()),
            admin_secret,
            default_ttl: life(&file.default_ttl, Duration::from_mins(5), max_ttl, source)?,
            max_ttl,
            trusted_proxies: source
                .at_optional(&file.trusted_proxies, network::trusted_proxies)?
                .unwrap_or_default(),
            heartbeat_interval: life(
                &file.heartbeat_interval,
                Duration::from_secs(30),
                max_ttl,
                source,
            )?,
            revoke_after_missed_heartbeats: file.revoke_after_missed_heartbeats,
            max_rows: file.max_rows.map_or(200_000, Into::into),
            max_revocations: file.max_revocations.unwrap_or(2_000_000),
            audit_size: audit_size(&file.audit_max_size, source)?,
            restore_keys: super::fleet::public_keys(&file.restore_keys, source)?,
            gossip: file.gossip.map(|table| table.settings(source, &mut warnings)).transpose()?,
            community: file.hearthnet.map(|table| table.community(max_ttl, source)).transpose()?,
            warnings,
        })
    }

    /// The settings that only a restart applies, each with a text that changes when it does.
    pub fn fixed(&self) -> [(&'static str, String); 4] {
        [
            ("listen", self.listen.to_string()),
            ("state_dir", format!("{:?}", self.state_dir)),
            ("[tls]", format!("{:?}", self.tls)),
            ("[gossip]", self.gossip.as_ref().map(gossip::Settings::fixed).unwrap_or_default()),
        ]
    }
}

/// Reads a token lifetime. It is in whole seconds, as tokens state it.
fn life(
    setting: &Option<Spanned<Interval>>,
    usual: Duration,
    most: Duration,
    source: &Source,
) -> anyhow::Result<Duration> {
    let stated = source.at_optional(setting, |&Interval(life)| {
        ensure!(
            life.subsec_nanos() == 0 && life <= most,
            "use whole seconds, and no more than `max_ttl`, which is {most:?}; this is {life:?}"
        );
        Ok(life)
    });
    Ok(stated?.unwrap_or(usual.min(most)))
}

impl HearthNetTable {
    fn community(self, max_ttl: Duration, source: &Source) -> anyhow::Result<Community> {
        let stated =
            source.at_optional(&self.root, |key| key_files::one_public_key(key, source.base()))?;
        let (id, root) = source.at(&self.community, |id| {
            match key_files::community(id, stated.is_some(), source.base())? {
                (id, Some(root)) if stated.as_ref().is_none_or(|stated| *stated == root) => {
                    Ok((id, root))
                }
                (id, named) => Ok((
                    id,
                    stated.clone().filter(|_| named.is_none()).context(
                        "the community's id is a key, and so is its root; remove `root`",
                    )?,
                )),
            }
        })?;
        let keys = |setting: &Option<Spanned<Texts>>| -> anyhow::Result<Vec<PublicKey>> {
            let lists = source.at_optional(setting, |Texts(entries)| {
                entries
                    .iter()
                    .map(|entry| key_files::public_keys(entry, source.base()))
                    .collect::<Result<Vec<_>, _>>()
            });
            Ok(lists?.unwrap_or_default().concat())
        };
        let revokers = [keys(&self.revokers)?, vec![root.clone()]].concat();
        let members: KeySet = keys(&self.members)?.into_iter().chain(revokers.clone()).collect();
        let roster = Roster::new(members, revokers.into_iter().collect(), self.manifest.is_some());
        let membership = source.at_optional(&self.manifest, |place| {
            let ca_file = self.ca_file.as_ref().map(|path| source.base().join(path));
            let origin = Origin::at(place, source.base(), ca_file.as_deref(), None, None)?;
            let health = FeedHealth::new("manifest", "hearthnet".into(), place.clone());
            Membership::new(id.clone(), root.clone(), origin, Arc::clone(&roster), health)
                .map(Arc::new)
        })?;
        let capabilities = source.at(&self.capabilities, |Texts(offered)| {
            ensure!(
                !offered.iter().any(|name| name.starts_with("auth.token.")),
                "a token cannot carry the right to issue or revoke tokens (M16 5.7)"
            );
            Ok(offered.clone())
        })?;
        Ok(Community {
            id,
            roster,
            membership,
            capabilities,
            peers: keys(&self.peers)?.iter().map(|peer| peer.node_id().clone()).collect(),
            default_ttl: life(&self.default_ttl, Duration::from_hours(1), max_ttl, source)?,
            allow_bearer_tokens: self.allow_bearer_tokens.unwrap_or(true),
            federated_only_bearer: self.federated_only_bearer.unwrap_or(true),
            allow_body_signatures: self.allow_body_signatures,
        })
    }
}

#[cfg(test)]
#[test]
fn the_reference_has_every_key_and_no_other() {
    // `[tls]` and `[gossip]` are as in a sidecar's file.
    let shared = include_str!("../../docs/configuration.md").split("\n## ");
    let shared = shared
        .filter(|section| section.starts_with("`[tls]`") || section.starts_with("`[gossip]`"));
    let page =
        [include_str!("../../docs/authority.md")].into_iter().chain(shared).collect::<Vec<_>>();
    super::reference::assert_complete::<File>(&page.join("\n## "));
}
