//! Keeps trusted keys up to date from where their issuers publish them.

pub mod jwks;
pub mod membership;

use std::sync::Arc;

use futures_util::future::join_all;

use self::jwks::KeySource;
use crate::denial::Denial;

/// The JWKS documents of one configuration.
pub struct KeySources(pub Vec<Arc<KeySource>>);

impl KeySources {
    /// The sources whose keys, fetched again, might turn this denial into a permit.
    pub fn sources_to_ask<'a>(
        &'a self,
        denial: &'a Denial,
    ) -> impl Iterator<Item = &'a Arc<KeySource>> {
        self.0.iter().filter(|source| denial.unknown_key_of.contains(&source.health.issuer))
    }

    /// Whether `verdict` is a denial for an unknown key, and keys have been fetched since. This is
    /// the one case in which a decision waits for a remote service, and is then made again.
    pub async fn has_newer_keys<T>(&self, verdict: &Result<T, Denial>) -> bool {
        let Some(denial) =
            verdict.as_ref().err().filter(|denial| !denial.unknown_key_of.is_empty())
        else {
            return false;
        };
        join_all(self.sources_to_ask(denial).map(|source| source.refetch())).await.contains(&true)
    }

    /// Takes over the keys that were fetched, so that a reload during an outage loses none.
    pub fn inherit_keys(&self, old: &Self) {
        for source in &self.0 {
            for old in &old.0 {
                source.inherit(old);
            }
        }
    }
}
