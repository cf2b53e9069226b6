//! JWT and AgentWrit issuers: their keys, and where more are published.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use jsonwebtoken::Algorithm;
use zeroize::Zeroizing;

use super::{IssuerBuilder, IssuerTable};
use crate::feeds::Feed;
use crate::feeds::broker::Broker;
use crate::key::jose::{self, JoseKey};
use crate::key_files;
use crate::key_sources::jwks::{KeySource, Location, Timing};
use crate::support::files;
use crate::support::http_client::Remote;
use crate::support::units::{Interval, Texts};
use crate::telemetry::health::FeedHealth;
use crate::token::keyring::KeyRing;
use crate::token::{Verifier, agentwrit, jwt};
use crate::trust::in_use::InUse;

impl IssuerBuilder<'_> {
    pub(super) fn jwt(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let iss = self
            .table
            .iss()
            .ok_or_else(|| self.incomplete("a jwt issuer needs `iss`, as its tokens state it"))?;
        let mut keys = self.each_key(&self.table.keys, key_files::any_public_keys)?;
        for secret in self.secrets()? {
            keys.push(JoseKey::from_secret(self.secret_signer(), &secret)?);
        }
        let keys = self.key_ring(keys, &jose::ALGORITHMS)?;
        if self.table.allow_unproven_binding == Some(true) {
            self.warn("has `allow_unproven_binding`, so a stolen token works without its key");
        }
        Ok(Box::new(jwt::Provider {
            iss: iss.to_owned(),
            keys,
            scope_claim: self.table.scope_claim.clone(),
        }))
    }

    pub(super) fn agentwrit(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let iss = self.table.iss();
        let is_twin = |other: &IssuerTable| {
            other.format.get_ref() == "jwt"
                && iss.is_some()
                && other.iss() == iss
                && other.audience == self.table.audience
        };
        if self.all_tables.iter().any(is_twin) {
            return Err(self.incomplete(
                "a jwt issuer has the same `iss` and `audience`, so their tokens cannot be told apart; keep one",
            ));
        }
        let keys = self.each_key(&self.table.keys, |setting, base| {
            let keys = key_files::any_public_keys(setting, base)?;
            ensure!(
                keys.iter().any(|key| key.ed25519().is_some()),
                "an AgentWrit broker's key is Ed25519"
            );
            Ok(keys)
        })?;
        self.follow_brokers()?;
        Ok(Box::new(agentwrit::Broker {
            iss: iss.map(str::to_owned),
            others: self
                .all_tables
                .iter()
                .filter_map(IssuerTable::iss)
                .map(str::to_owned)
                .collect(),
            keys: self.key_ring(keys, &[Algorithm::EdDSA])?,
            scope_claim: self.table.scope_claim.clone(),
        }))
    }

    fn follow_brokers(&mut self) -> anyhow::Result<()> {
        let table = self.table;
        let source = self.source;
        let admin_secret = source.at_optional(&table.admin_secret_file, |path| {
            Ok(Zeroizing::new(files::read_text(&source.base().join(path))?.trim().to_owned()))
        })?;
        let remotes: Option<Vec<_>> =
            source.at_optional(&table.revocations_from, |Texts(urls)| {
                urls.iter().map(|url| Remote::new(url.trim(), self.ca_file().as_deref())).collect()
            })?;
        for remote in remotes.into_iter().flatten() {
            if remote.is_exposed() {
                self.warn(
                    "sends tokens to its broker over plain http, where they can be read on the way",
                );
            }
            let in_use = Arc::new(InUse::new(self.name.clone()));
            self.built.in_use.push(Arc::clone(&in_use));
            self.built.feeds.push(Arc::new(Feed::Broker(Broker {
                health: FeedHealth::new(
                    "revocation feed",
                    self.name.clone(),
                    remote.url().to_owned(),
                ),
                remote,
                admin_secret: admin_secret.clone(),
                in_use,
                poll_interval: self.poll_interval(),
                revalidate_interval: table
                    .revalidate_interval
                    .map_or(Duration::from_secs(5), |interval| interval.0),
            })));
        }
        Ok(())
    }

    fn key_ring(
        &mut self,
        keys: Vec<JoseKey>,
        supported: &[Algorithm],
    ) -> anyhow::Result<Arc<KeyRing>> {
        let algorithms = self.source.at_optional(&self.table.algorithms, |Texts(names)| {
            ensure!(
                !names.is_empty(),
                "`algorithms` is empty; leave it out to let each key decide"
            );
            let known = |name: &String| {
                let algorithm =
                    jose::algorithm(name).filter(|algorithm| supported.contains(algorithm));
                algorithm.with_context(|| format!("\"{name}\" is not one of {supported:?}"))
            };
            names.iter().map(known).collect()
        })?;
        let location = self.key_location()?;
        if keys.is_empty() && location.is_none() {
            return Err(self.incomplete(
                "this issuer trusts no key; set `keys`, `jwks_url` or `discovery_url`",
            ));
        }
        let algorithms = algorithms.unwrap_or_else(|| supported.to_vec());
        let is_usable = |key: &JoseKey| key.algorithms.iter().any(|it| algorithms.contains(it));
        if location.is_none() && !keys.iter().any(is_usable) {
            self.warn("has no key for any of its `algorithms`, so it admits no token");
        }
        let ring = Arc::new(KeyRing::new(keys, algorithms, location.is_some()));
        if let Some(location) = location {
            let or =
                |setting: Option<Interval>, usual| setting.map_or(usual, |interval| interval.0);
            let max_age = or(self.table.jwks_max_age, Duration::from_hours(1));
            let timing = Timing {
                // Refresh often enough that keys do not expire between two refreshes.
                refresh: or(self.table.jwks_refresh_interval, Duration::from_mins(5))
                    .min(max_age / 2),
                cooldown: or(self.table.jwks_cooldown, Duration::from_secs(10)),
                max_age,
            };
            self.built.key_sources.push(Arc::new(KeySource::new(
                self.name.clone(),
                location,
                timing,
                Arc::clone(&ring),
            )));
        }
        Ok(ring)
    }

    fn key_location(&mut self) -> anyhow::Result<Option<Location>> {
        let table = self.table;
        let source = self.source;
        let ca_file = self.ca_file();
        let jwks = source
            .at_optional(&table.jwks_url, |url| Remote::new(url.trim(), ca_file.as_deref()))?;
        let document = source.at_optional(&table.discovery_url, |url| {
            ensure!(jwks.is_none(), "set only one of `jwks_url` and `discovery_url`");
            let url = url.trim();
            let is_issuer_url = !url.contains("/.well-known/")
                && Some(url.trim_end_matches('/'))
                    == table.iss().map(|iss| iss.trim_end_matches('/'));
            let standard =
                format!("{}/.well-known/openid-configuration", url.trim_end_matches('/'));
            Remote::new(if is_issuer_url { &standard } else { url }, ca_file.as_deref())
        })?;
        if jwks.iter().chain(&document).any(Remote::is_exposed) {
            self.warn("fetches its keys over plain http; whoever is on the way can add their own");
        }
        let discovery = |document| Location::Discovery {
            document,
            iss: table.iss().map(str::to_owned),
            ca_file,
        };
        Ok(jwks.map(Location::Jwks).or(document.map(discovery)))
    }
}

impl IssuerTable {
    /// The expected `iss`. An AgentWrit broker that has none configured writes an empty one, so
    /// empty counts as absent.
    fn iss(&self) -> Option<&str> {
        self.iss.as_deref().filter(|iss| !iss.is_empty())
    }
}
