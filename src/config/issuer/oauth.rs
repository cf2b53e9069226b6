//! What jwt and opaque issuers have in common: claims, binding, and logout.

use std::sync::Arc;

use anyhow::{Context, ensure};
use toml::Spanned;

use super::table::entries;
use super::{IssuerBuilder, IssuerTable};
use crate::config::conditions::conditions;
use crate::config::source::Source;
use crate::policy::rewrite::Prefix;
use crate::proxy::EventReceiver;
use crate::revocation::logout::Kind;
use crate::support::json::Pointer;
use crate::token::condition::{Condition, Expected};
use crate::token::iss::TENANT;
use crate::token::keyring::KeyRing;
use crate::token::oauth::ClaimNames;
use crate::token::{Issuer, OAuth};

impl IssuerBuilder<'_> {
    pub(super) fn set_oauth(&mut self, keys: Option<Arc<KeyRing>>) -> anyhow::Result<()> {
        let table = self.table;
        let conditions = table.claims.as_ref().map(|claims| conditions(claims, None, self.source));
        let conditions = conditions.transpose()?.unwrap_or_default();
        let is_anything =
            |it: &Expected| matches!(it, Expected::Text { pieces, .. } if pieces.is_empty());
        let limits_tenant = |it: &Condition| {
            it.pointer.to_string() == "/tid" && !it.allowed.iter().any(is_anything)
        };
        if table.iss().has_tenants() && !conditions.iter().any(limits_tenant) {
            return Err(self.incomplete(
                "anyone can open a tenant, so with {tenantid} in `iss`, list yours in \
                 claims = { \"/tid\" = [\"…\"] }",
            ));
        }
        let has_other_braces = |name: &String| name.replace(TENANT, "").contains(['{', '}']);
        if table.claims.is_some() && table.iss().0.iter().any(has_other_braces) {
            return Err(self.incomplete("the only placeholder in `iss` is {tenantid}"));
        }
        let allow_unproven_binding = table.allow_unproven_binding.unwrap_or(false);
        if allow_unproven_binding {
            self.warn("has `allow_unproven_binding`, so a stolen token works without its key");
        }
        let require_binding = table.require_binding.unwrap_or(false);
        self.oauth = Some(OAuth {
            iss: table.iss(),
            keys,
            conditions,
            require_binding,
            allow_unproven_binding,
        });
        Ok(())
    }

    pub(super) fn claim_names(&self) -> anyhow::Result<ClaimNames> {
        let table = self.table;
        let pointer = |setting: Option<&Spanned<String>>| {
            let parse = |text: &String| {
                Pointer::parse(text).context("write a JSON Pointer, such as \"/rpm\"")
            };
            setting.map(|setting| self.source.at(setting, parse)).transpose()
        };
        if table.audience_claim.as_deref() == Some("") {
            return Err(self.incomplete("`audience_claim` is empty; leave it out to read `aud`"));
        }
        let budgets = table.budget_claims.as_ref();
        Ok(ClaimNames {
            scopes: entries(&table.scope_claim),
            audience: table.audience_claim.clone(),
            per_minute: pointer(budgets.and_then(|it| it.per_minute.as_ref()))?,
            total: pointer(budgets.and_then(|it| it.total.as_ref()))?,
        })
    }
}

impl IssuerTable {
    pub(super) fn add_receivers(
        &self,
        issuer: &Arc<Issuer>,
        receivers: &mut Vec<EventReceiver>,
        source: &Source,
    ) -> anyhow::Result<()> {
        for (kind, name, path, audience) in [
            (Kind::Logout, "logout", &self.logout_path, &self.logout_audience),
            (Kind::SecurityEvent, "events", &self.events_path, &self.events_audience),
        ] {
            let Some(setting) = path.as_ref().or(audience.as_ref()) else { continue };
            let receiver = source.at(setting, |_| {
                let both = Option::zip(path.clone(), audience.clone());
                let (path, audience) =
                    both.with_context(|| format!("set both `{name}_path` and `{name}_audience`"))?;
                let (path, audience) = (path.into_inner(), audience.into_inner());
                ensure!(
                    !Prefix::parse(&path)?.is_empty(),
                    "write a path, such as \"/capgate/{name}\""
                );
                ensure!(
                    !self.iss().0.is_empty(),
                    "`{name}_path` needs `iss`, as the events state it"
                );
                ensure!(
                    issuer.max_ttl.is_some(),
                    "`{name}_path` needs `max_ttl`, which says how long a logout must be remembered"
                );
                ensure!(
                    receivers.iter().all(|other| other.path != path || other.kind == kind),
                    "logouts and security events need different paths"
                );
                Ok(EventReceiver { path, kind, issuer: Arc::clone(issuer), audience })
            })?;
            receivers.push(receiver);
        }
        Ok(())
    }
}
