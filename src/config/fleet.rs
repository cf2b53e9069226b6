//! `[gossip]`: how a sidecar shares revocations with its replicas.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::Deserialize;
use toml::Spanned;

use super::source::Source;
use crate::key::PublicKey;
use crate::key_files;
use crate::revocation::Operators;
use crate::support::units::{Interval, Limit, Listen, Span, Texts};
use crate::{gossip, key};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GossipTable {
    listen: Option<Listen>,
    advertise: Option<Listen>,
    peers: Option<Spanned<Texts>>,
    secret_file: Spanned<PathBuf>,
    operator_keys: Option<Spanned<Texts>>,
    join_timeout: Option<Span>,
    #[serde(default)]
    require_peer: bool,
    sync_interval: Option<Interval>,
    max_staleness: Option<Spanned<Limit>>,
}

impl GossipTable {
    pub fn settings(
        &self,
        source: &Source,
        warnings: &mut Vec<String>,
    ) -> anyhow::Result<gossip::Settings> {
        let secret_file = source.base().join(self.secret_file.get_ref());
        let secrets = source.at(&self.secret_file, |_| {
            gossip::read_secrets(&secret_file)
                .context("the fleet needs one secret, which `capgate key new --secret FILE` makes")
        })?;
        if secrets.iter().any(|secret| secret.len() < key::secret::STRONG_LENGTH) {
            warnings.push("the fleet secret has under 32 bytes, and may be guessed".into());
        }
        let peers = source.at_optional(&self.peers, |Texts(peers)| {
            peers.iter().map(|peer| host_and_port(peer)).collect()
        })?;
        let operators = public_keys(&self.operator_keys, source)?;
        let max_staleness = source.at_optional(&self.max_staleness, |limit| {
            ensure!(
                limit.0.is_none_or(|limit| limit >= Duration::from_secs(1)),
                "`max_staleness` must be at least \"1s\""
            );
            Ok(limit.0)
        })?;
        let max_staleness = max_staleness.flatten();
        let sync_interval =
            self.sync_interval.map_or(Duration::from_secs(5), |interval| interval.0);
        Ok(gossip::Settings {
            listen: super::listen_or(self.listen, 7946),
            advertise: self.advertise.map(|address| address.0),
            peers: peers.unwrap_or_default(),
            secret_file,
            operators: Operators(operators),
            join_timeout: self.join_timeout.map_or(Duration::from_secs(5), |span| span.0),
            // Sync well within `max_staleness`, so that a healthy fleet never looks stale.
            sync_interval: max_staleness
                .map_or(sync_interval, |limit| sync_interval.min(limit / 3)),
            max_staleness,
            require_peer: self.require_peer,
        })
    }
}

/// Each is a key's text, or the name of a file of keys.
pub fn public_keys(
    setting: &Option<Spanned<Texts>>,
    source: &Source,
) -> anyhow::Result<Vec<PublicKey>> {
    let keys = source.at_optional(setting, |Texts(settings)| {
        let keys = settings.iter().map(|setting| key_files::public_keys(setting, source.base()));
        Ok(keys.collect::<anyhow::Result<Vec<_>>>()?.concat())
    })?;
    Ok(keys.unwrap_or_default())
}

fn host_and_port(text: &str) -> anyhow::Result<String> {
    let text = text.trim();
    let is_name = text
        .split_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    ensure!(
        is_name || text.parse::<SocketAddr>().is_ok(),
        "write the peer \"{text}\" as \"host:port\", such as \"mesh.internal:7946\""
    );
    Ok(text.to_owned())
}
