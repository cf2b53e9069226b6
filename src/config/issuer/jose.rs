//! JWT and AgentWrit issuers: their keys, and where more are published.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use zeroize::Zeroizing;

use super::table::entries;
use super::{IssuerBuilder, IssuerTable};
use crate::feeds::Feed;
use crate::feeds::broker::Broker;
use crate::key::algorithm::Algorithm;
use crate::key::jose::JoseKey;
use crate::key_files;
use crate::key_sources::jwks::{KeySource, Location, Timing};
use crate::key_sources::provider::Document;
use crate::support::files;
use crate::support::http_client::Remote;
use crate::support::units::{Interval, Texts};
use crate::telemetry::health::FeedHealth;
use crate::token::keyring::KeyRing;
use crate::token::{Verifier, agentwrit, jws, jwt};
use crate::trust::in_use::InUse;

impl IssuerBuilder<'_> {
    pub(super) fn jwt(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let table = self.table;
        let allow_missing_iss = table.allow_missing_iss.unwrap_or(false);
        if table.iss().0.is_empty() && !allow_missing_iss {
            return Err(self.incomplete("a jwt issuer needs `iss`, as its tokens state it"));
        }
        let mut keys = self.each_key(&table.keys, key_files::any_public_keys)?;
        for secret in self.secrets()? {
            keys.push(JoseKey::from_secret(self.secret_signer(), &secret));
        }
        let keys = self.key_ring(keys, &Algorithm::ALL)?;
        let token_types = self.source.at_optional(&table.token_types, |Texts(types)| {
            ensure!(!types.is_empty(), "`token_types` is empty; leave it out to take any typ");
            Ok(types.iter().map(|typ| jws::media_subtype(typ)).collect())
        })?;
        self.set_oauth(Some(Arc::clone(&keys)))?;
        Ok(Box::new(jwt::Provider {
            iss: table.iss(),
            allow_missing_iss,
            keys,
            names: self.claim_names()?,
            token_types: token_types.unwrap_or_default(),
        }))
    }

    pub(super) fn agentwrit(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let iss = self.table.iss().0.pop();
        let is_twin = |other: &IssuerTable| {
            other.format.get_ref() == "jwt"
                && iss.as_ref().is_some_and(|iss| other.iss().may_admit(iss))
                && (other.audience == self.table.audience
                    || entries(&other.audience).iter().any(|it| self.audiences.contains(it)))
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
            iss,
            others: self.all_tables.iter().flat_map(|table| table.iss().0).collect(),
            keys: self.key_ring(keys, &[Algorithm::EdDSA])?,
            scope_claim: entries(&self.table.scope_claim).pop(),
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

    pub(super) fn key_ring(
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
                    Algorithm::named(name).filter(|algorithm| supported.contains(algorithm));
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
            self.built.key_sources.published.push(Arc::new(KeySource::new(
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
        let jwks = self.source.at_optional(&table.jwks_url, |url| self.document(url.trim()))?;
        // An opaque issuer may need discovery for its introspection endpoint alone.
        self.source.at_optional(&table.discovery_url, |_| {
            let is_clear = jwks.is_none() || table.format.get_ref() == "opaque";
            ensure!(is_clear, "set only one of `jwks_url` and `discovery_url`");
            Ok(())
        })?;
        let discovery = self.discovery_document()?;
        if jwks.iter().chain(&discovery).any(|document| document.remote.is_exposed()) {
            self.warn("fetches its keys over plain http; whoever is on the way can add their own");
        }
        self.source.at_optional(&table.jwks_token_file, |_| {
            ensure!(
                jwks.is_some() || discovery.is_some(),
                "no keys are fetched, so no token is sent"
            );
            Ok(())
        })?;
        let discovery = discovery.map(|document| Location::Discovery(document, table.iss()));
        Ok(jwks.map(Location::Jwks).or(discovery))
    }

    /// `discovery_url` may also be the issuer's own URL.
    pub(super) fn discovery_document(&self) -> anyhow::Result<Option<Document>> {
        self.source.at_optional(&self.table.discovery_url, |url| {
            let url = url.trim();
            let base = url.trim_end_matches('/');
            let is_issuer_url = !url.contains("/.well-known/")
                && self.table.iss().0.iter().any(|iss| iss.trim_end_matches('/') == base);
            let standard = format!("{base}/.well-known/openid-configuration");
            self.document(if is_issuer_url { &standard } else { url })
        })
    }

    fn document(&self, url: &str) -> anyhow::Result<Document> {
        let ca_file = self.ca_file();
        let token_file = self.table.jwks_token_file.as_ref();
        let token_file = token_file.map(|path| self.source.base().join(path.get_ref()));
        // Not read here, or each new token would reload the whole configuration.
        if let Some(path) = &token_file {
            ensure!(path.is_file(), "`jwks_token_file` names {}, which is no file", path.display());
        }
        Ok(Document { remote: Remote::public(url, ca_file.as_deref())?, ca_file, token_file })
    }
}
