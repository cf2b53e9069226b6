//! Issuers of opaque tokens.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;

use super::IssuerBuilder;
use crate::config::upstream_headers::secret_in;
use crate::key::algorithm::Algorithm;
use crate::key_files;
use crate::key_sources::introspection::{Endpoint, Introspector, client_authorization};
use crate::support::http_client::Remote;
use crate::token::Verifier;
use crate::token::opaque::{Answers, Provider};

impl IssuerBuilder<'_> {
    pub(super) fn opaque(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let table = self.table;
        let source = self.source;
        let endpoint = self.endpoint()?;
        let secret = source
            .at_optional(&table.client_secret_file, |it| secret_in(&source.base().join(it)))?;
        let (id, secret) = Option::zip(table.client_id.as_ref(), secret).ok_or_else(|| {
            self.incomplete(
                "an opaque issuer needs `client_id` and `client_secret_file`, to ask its provider",
            )
        })?;
        let cache_for = source.at_optional(&table.cache_for, |interval| {
            ensure!(
                interval.0 >= Duration::from_millis(100),
                "`cache_for` must be at least \"100ms\""
            );
            Ok(interval.0)
        })?;
        let answers = Arc::<Answers>::default();
        self.built.key_sources.introspectors.push(Arc::new(Introspector::new(
            self.name.clone(),
            endpoint,
            client_authorization(id, &secret),
            cache_for.unwrap_or(Duration::from_secs(30)),
            Arc::clone(&answers),
        )));

        // Keys are only for the provider's events, which may also come from a peer.
        let wants_keys =
            [&table.logout_path, &table.events_path, &table.jwks_url].iter().any(|it| it.is_some())
                || table.keys.is_some();
        let keys = self.each_key(&table.keys, key_files::any_public_keys)?;
        let keys = wants_keys.then(|| self.key_ring(keys, &Algorithm::ALL)).transpose()?;
        self.set_oauth(keys)?;

        let prefix = table.token_prefix.clone().unwrap_or_default();
        let others = self.all_tables.iter().filter_map(|other| other.token_prefix.clone());
        let others = others.filter(|other| other.len() > prefix.len()).collect();
        Ok(Box::new(Provider {
            iss: table.iss(),
            prefix,
            others,
            names: self.claim_names()?,
            answers,
        }))
    }

    fn endpoint(&mut self) -> anyhow::Result<Endpoint> {
        let ca_file = self.ca_file();
        let named = &self.table.introspection_url;
        let named =
            self.source.at_optional(named, |url| Remote::public(url.trim(), ca_file.as_deref()))?;
        let endpoint = match (named, self.discovery_document()?) {
            (Some(remote), _) => Endpoint::At(remote),
            (None, Some(document)) => Endpoint::Discovered(document, self.table.iss()),
            (None, None) => {
                return Err(self
                    .incomplete("an opaque issuer needs `introspection_url` or `discovery_url`"));
            }
        };
        if endpoint.first_asked().is_exposed() {
            self.warn(
                "sends tokens to its provider over plain http, where they can be read on the way",
            );
        }
        Ok(endpoint)
    }
}
