//! The file of `capgate egress`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::ensure;
use ed25519_dalek::SigningKey;
use serde::Deserialize;
use toml::Spanned;

use super::network::UpstreamTlsTable;
use super::source::Source;
use crate::key_files;
use crate::proxy::Upstream;
use crate::support::http_client::Remote;
use crate::support::units::{Listen, Texts};

pub struct Settings {
    pub listen: SocketAddr,
    pub upstream: Arc<Upstream>,
    pub token: TokenSource,
    pub key: Option<SigningKey>,
    pub community: Option<String>,
    pub warnings: Vec<&'static str>,
}

pub enum TokenSource {
    /// The key is a member's, and its signature is enough.
    None,
    File(PathBuf),
    /// With no capabilities, all that it offers are asked for.
    Authority {
        remote: Box<Remote>,
        capabilities: Vec<String>,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Listen>,
    upstream: Spanned<String>,
    token_file: Option<PathBuf>,
    authority: Option<Spanned<String>>,
    authority_ca_file: Option<PathBuf>,
    capabilities: Option<Texts>,
    key_file: Option<Spanned<PathBuf>>,
    community: Option<Spanned<String>>,
    #[serde(default)]
    upstream_tls: UpstreamTlsTable,
}

impl Settings {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let source = &Source::read(path)?;
        let (file, _): (File, _) = source.settings()?;
        let base = source.base();
        let upstream = source.at(&file.upstream, |url| {
            ensure!(
                ["http://", "https://", "unix:"]
                    .iter()
                    .any(|scheme| url.trim().starts_with(scheme)),
                "write the gateway's URL, such as \"https://north.example\""
            );
            file.upstream_tls.upstream(url, source)
        })?;
        let key =
            source.at_optional(&file.key_file, |path| key_files::private_key(&base.join(path)))?;
        let community = source.at_optional(&file.community, |id| {
            Ok(key_files::community(id, true, base)?.0.to_string())
        })?;
        let ca_file = file.authority_ca_file.map(|path| base.join(path));
        let authority = source.at_optional(&file.authority, |url| {
            ensure!(key.is_some(), "the token service takes only signed calls; set `key_file`");
            Remote::new(url.trim(), ca_file.as_deref())
        })?;
        let listen = super::listen_or(file.listen, 8070);
        let risks = [
            (
                !listen.ip().is_loopback(),
                "`listen` is open to the network, so whoever reaches it can call in your name",
            ),
            (
                upstream.is_exposed(),
                "the upstream is on another host without TLS, so the token can be read on the way",
            ),
            (
                authority.as_ref().is_some_and(Remote::is_exposed),
                "the token service is on another host without TLS, so tokens can be read on the way",
            ),
        ];
        let token = match (file.token_file, authority, file.capabilities) {
            (Some(path), None, None) => TokenSource::File(base.join(path)),
            (None, Some(remote), wanted) => TokenSource::Authority {
                remote: remote.into(),
                capabilities: wanted.unwrap_or_default().0,
            },
            (None, None, None) if key.is_some() && community.is_some() => TokenSource::None,
            (_, None, Some(_)) => {
                return Err(source.error(None, "`capabilities` needs `authority`"));
            }
            _ => {
                let why = "set one of `token_file` and `authority`, or `key_file` and `community` to call as a member";
                return Err(source.error(None, why));
            }
        };
        let warnings =
            risks.into_iter().filter_map(|(holds, risk)| holds.then_some(risk)).collect();
        Ok(Self { listen, upstream, token, key, community, warnings })
    }
}

#[cfg(test)]
#[test]
fn the_reference_has_every_key_and_no_other() {
    let shared = include_str!("../../docs/configuration.md").split("\n## ");
    let shared = shared.filter(|section| section.starts_with("`[upstream_tls]`"));
    let page: Vec<_> = [include_str!("../../docs/egress.md")].into_iter().chain(shared).collect();
    super::reference::assert_complete::<File>(&page.join("\n## "));
}
