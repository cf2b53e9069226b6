//! An `[[issuer]]` table as written, and which of its keys belong to which format.

use std::path::PathBuf;

use anyhow::ensure;
use serde::Deserialize;
use toml::Spanned;

use super::grants::GrantsTable;
use crate::config::conditions::ConditionsTable;
use crate::config::source::Source;
use crate::support::units::{Interval, Limit, Texts};
use crate::token::Format;
use crate::token::iss::Iss;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerTable {
    pub(super) name: Spanned<String>,
    pub(super) format: Spanned<String>,
    pub(super) audience: Option<Spanned<Texts>>,
    pub(super) allow_missing_audience: Option<bool>,
    pub(super) keys: Option<Spanned<Texts>>,
    pub(super) max_ttl: Option<Limit>,
    pub(super) single_use: Option<bool>,
    pub(super) revokers: Option<Spanned<Texts>>,
    pub(super) revocations_from: Option<Spanned<Texts>>,
    pub(super) poll_interval: Option<Interval>,
    pub(super) reread_interval: Option<Spanned<Interval>>,
    pub(super) revalidate_interval: Option<Interval>,
    pub(super) admin_secret_file: Option<Spanned<PathBuf>>,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) allow_bearer_tokens: Option<bool>,
    pub(super) require_signature: Option<bool>,
    pub(super) member_capabilities: Option<Spanned<Texts>>,
    pub(super) allow_body_signatures: Option<bool>,
    pub(super) root: Option<Spanned<String>>,
    pub(super) manifest: Option<Spanned<String>>,
    pub(super) manifest_refresh_interval: Option<Interval>,
    pub(super) manifest_max_age: Option<Limit>,
    pub(super) community: Option<Spanned<String>>,
    pub(super) grants: Option<GrantsTable>,
    pub(super) allow_derived_keys: Option<bool>,
    pub(super) delegations: Option<Vec<DelegationTable>>,
    pub(super) secret_files: Option<Spanned<Texts>>,
    pub(super) iss: Option<Spanned<Texts>>,
    pub(super) allow_missing_iss: Option<bool>,
    pub(super) jwks_token_file: Option<Spanned<PathBuf>>,
    pub(super) jwks_url: Option<Spanned<String>>,
    pub(super) discovery_url: Option<Spanned<String>>,
    pub(super) jwks_refresh_interval: Option<Interval>,
    pub(super) jwks_cooldown: Option<Interval>,
    pub(super) jwks_max_age: Option<Interval>,
    pub(super) algorithms: Option<Spanned<Texts>>,
    pub(super) scope_claim: Option<Spanned<Texts>>,
    pub(super) audience_claim: Option<String>,
    pub(super) claims: Option<ConditionsTable>,
    pub(super) token_types: Option<Spanned<Texts>>,
    pub(super) budget_claims: Option<BudgetClaimsTable>,
    pub(super) require_binding: Option<bool>,
    pub(super) allow_unproven_binding: Option<bool>,
    pub(super) logout_path: Option<Spanned<String>>,
    pub(super) logout_audience: Option<Spanned<String>>,
    pub(super) events_path: Option<Spanned<String>>,
    pub(super) events_audience: Option<Spanned<String>>,
    pub(super) introspection_url: Option<Spanned<String>>,
    pub(super) client_id: Option<String>,
    pub(super) client_secret_file: Option<Spanned<PathBuf>>,
    pub(super) cache_for: Option<Spanned<Interval>>,
    pub(super) token_prefix: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BudgetClaimsTable {
    pub per_minute: Option<Spanned<String>>,
    pub total: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DelegationTable {
    pub delegated_by: String,
    pub ai_member: String,
    pub delegator_key: Spanned<String>,
    pub binding_key: Spanned<String>,
}

/// The entries of a setting that may be a list, without the empty ones.
pub(super) fn entries(setting: &Option<Spanned<Texts>>) -> Vec<String> {
    let all = setting.iter().flat_map(|setting| &setting.get_ref().0);
    all.filter(|entry| !entry.is_empty()).cloned().collect()
}

impl IssuerTable {
    /// The expected `iss`. An AgentWrit broker that has none configured writes an empty one, so
    /// empty counts as absent.
    pub(super) fn iss(&self) -> Iss {
        Iss(entries(&self.iss))
    }

    pub(super) fn is_oauth(&self) -> bool {
        ["jwt", "opaque"].contains(&self.format.get_ref().as_str())
    }

    /// A key that its format would ignore is an error: whoever wrote it expects it to protect them.
    pub(super) fn check_keys_apply(&self, format: &Format, source: &Source) -> anyhow::Result<()> {
        macro_rules! only_for {
            ($($($key:ident)+ => $formats:literal,)+) => {
                [$($((stringify!($key), self.$key.is_some(), $formats),)+)+]
            };
        }
        let keys = only_for! {
            audience => "hearthnet, agentid, joy, agentwrit, jwt, opaque",
            keys => "hearthnet, agentid, agentwrit, jwt, opaque",
            ca_file => "hearthnet, agentwrit, jwt, opaque",
            revokers allow_bearer_tokens reread_interval => "hearthnet",
            member_capabilities allow_body_signatures root => "hearthnet",
            require_signature community grants => "hearthnet",
            manifest manifest_refresh_interval manifest_max_age => "hearthnet",
            revocations_from poll_interval => "hearthnet, agentwrit",
            revalidate_interval admin_secret_file => "agentwrit",
            allow_missing_iss token_types => "jwt",
            claims audience_claim budget_claims require_binding allow_unproven_binding => "jwt, opaque",
            logout_path logout_audience events_path events_audience => "jwt, opaque",
            introspection_url client_id client_secret_file cache_for token_prefix => "opaque",
            jwks_token_file => "agentwrit, jwt",
            allow_derived_keys => "agentid",
            delegations => "joy",
            secret_files => "continuity, jwt",
            iss jwks_url discovery_url algorithms scope_claim => "agentwrit, jwt, opaque",
            jwks_refresh_interval jwks_cooldown jwks_max_age => "agentwrit, jwt, opaque",
        };
        for list in [&self.audience, &self.iss, &self.scope_claim] {
            source.at_optional(list, |Texts(entries)| {
                ensure!(!entries.is_empty(), "the list is empty; leave the setting out");
                ensure!(
                    entries.len() == 1 || self.is_oauth(),
                    "only jwt and opaque issuers take a list here"
                );
                Ok(())
            })?;
        }
        let misplaced =
            |(_, is_set, formats): &(_, bool, &str)| *is_set && !formats.contains(format.name);
        match keys.into_iter().find(misplaced) {
            Some((key, _, formats)) => Err(source.error(
                self.format.span(),
                format!(
                    "`{key}` means nothing to a {} issuer; remove it (it is for {formats})",
                    format.name
                ),
            )),
            None => Ok(()),
        }
    }
}
