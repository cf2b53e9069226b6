//! What is fetched from issuers so that their tokens can be verified: keys, manifests, and answers
//! about opaque tokens.

pub mod introspection;
pub mod jwks;
pub mod membership;
pub mod provider;

use std::net::Ipv6Addr;
use std::sync::Arc;

use futures_util::future::join_all;

use self::introspection::Introspector;
use self::jwks::KeySource;
use crate::denial::{Denial, OpaqueToken};
use crate::telemetry::health::FeedReport;

/// Those of one configuration.
#[derive(Default)]
pub struct KeySources {
    pub published: Vec<Arc<KeySource>>,
    pub introspectors: Vec<Arc<Introspector>>,
}

impl KeySources {
    /// The sources whose keys, fetched again, might turn this denial into a permit.
    pub fn sources_to_ask<'a>(
        &'a self,
        denial: &'a Denial,
    ) -> impl Iterator<Item = &'a Arc<KeySource>> {
        self.published.iter().filter(|source| denial.unknown_key_of.contains(&source.health.issuer))
    }

    /// If `verdict` is a denial for an unknown key or an opaque token, asks the issuer. True if the
    /// decision is then to be made again. Otherwise `verdict` says why the issuer was not heard.
    pub async fn learn_more<T>(
        &self,
        verdict: &mut Result<T, Denial>,
        client: Option<Ipv6Addr>,
    ) -> bool {
        let Err(denial) = verdict else { return false };
        if let Some(token) = denial.to_introspect.take()
            && let Some(introspector) = self.introspector_of(&token)
        {
            return introspector
                .ask(&token.text, client)
                .await
                .map_err(|why| *denial = why)
                .is_ok();
        }
        join_all(self.sources_to_ask(denial).map(|source| source.refetch())).await.contains(&true)
    }

    /// As [`Introspector::is_active`]. `None` if the issuer could not be asked.
    pub async fn is_active(&self, token: &OpaqueToken) -> Option<bool> {
        self.introspector_of(token)?.is_active(&token.text).await.ok()
    }

    /// Fetches the keys that an event was refused for lack of. False if that failed.
    pub async fn fetch_for_event(&self, denial: &Denial) -> bool {
        let fetches = self.sources_to_ask(denial).map(|source| source.fetch_for_event());
        !join_all(fetches).await.contains(&false)
    }

    /// For the token of an open request. The answer is there for its next review.
    pub fn ask_again(&self, token: &OpaqueToken) {
        if let Some(introspector) = self.introspector_of(token) {
            _ = introspector.begin(&token.text, None);
        }
    }

    fn introspector_of(&self, token: &OpaqueToken) -> Option<&Arc<Introspector>> {
        self.introspectors.iter().find(|introspector| introspector.health.issuer == token.issuer)
    }

    /// An issuer that has not been asked about any token yet is neither up nor down.
    pub fn reports(&self) -> impl Iterator<Item = FeedReport> {
        let asked = self.introspectors.iter().map(|introspector| introspector.health.report());
        let published = self.published.iter().map(|source| source.health.report());
        published.chain(asked.filter(|report| !report.events.is_empty()))
    }

    /// Takes over what was learnt, so that a reload during an outage loses no key.
    pub fn inherit(&self, old: &Self) {
        for source in &self.published {
            for old in &old.published {
                source.inherit(old);
            }
        }
        for introspector in &self.introspectors {
            for old in &old.introspectors {
                introspector.inherit(old);
            }
        }
    }
}
