//! `[[issuer]]` tables to issuers, with their feeds and key sources.

mod grants;
mod hearthnet;
mod jose;
mod oauth;
mod opaque;
mod overlap;
mod table;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};

pub use self::overlap::{check_opaque_apart, never_reached};
pub use self::table::IssuerTable;
use super::source::Source;
use crate::feeds::Feed;
use crate::key;
use crate::key_files;
use crate::key_sources::KeySources;
use crate::key_sources::membership::Membership;
use crate::proxy::EventReceiver;
use crate::support::fingerprint::Fingerprint;
use crate::support::text::nearest;
use crate::token::SECRET_SIGNER_PREFIX;
use crate::token::peer::Peer;
use crate::token::{
    FORMATS, Format, Issuer, MemberCalls, OAuth, Verifier, agentid, continuity, joy,
};
use crate::trust::in_use::InUse;

#[derive(Default)]
pub struct Issuers {
    pub issuers: Vec<Arc<Issuer>>,
    pub feeds: Vec<Arc<Feed>>,
    pub in_use: Vec<Arc<InUse>>,
    pub key_sources: KeySources,
    pub event_receivers: Vec<EventReceiver>,
    pub memberships: Vec<Arc<Membership>>,
    pub secret_fingerprints: Vec<(Arc<str>, Arc<str>)>,
    pub warnings: Vec<String>,
}

/// Builds one issuer from its table.
struct IssuerBuilder<'a> {
    table: &'a IssuerTable,
    all_tables: &'a [IssuerTable],
    earlier: &'a [Issuer],
    name: Arc<str>,
    audiences: Vec<String>,
    oauth: Option<OAuth>,
    community: Option<Arc<str>>,
    peer: Option<Peer>,
    member_calls: Option<MemberCalls>,
    source: &'a Source,
    built: &'a mut Issuers,
}

impl Issuers {
    pub fn build(
        tables: &[IssuerTable],
        clock_skew: Duration,
        source: &Source,
    ) -> anyhow::Result<Self> {
        let mut built = Self::default();
        let mut issuers: Vec<Issuer> = Vec::new();
        for table in tables {
            let name = source.at(&table.name, |name| fresh_name(name, &issuers))?;
            let format = source.at(&table.format, |name| format_named(name))?;
            table.check_keys_apply(format, source)?;
            let builder = IssuerBuilder {
                table,
                all_tables: tables,
                earlier: &issuers,
                name,
                audiences: table::entries(&table.audience),
                oauth: None,
                community: None,
                peer: None,
                member_calls: None,
                source,
                built: &mut built,
            };
            issuers.push(builder.finish(format, clock_skew)?);
        }
        let ids: Vec<_> = issuers.iter().map(|it| (it.id_in_fleet, Arc::clone(&it.name))).collect();
        for (mut issuer, table) in issuers.into_iter().zip(tables) {
            let same = ids.iter().filter(|(id, _)| *id == issuer.id_in_fleet);
            issuer.names_with_same_id = same.map(|(_, name)| Arc::clone(name)).collect();
            let issuer = Arc::new(issuer);
            table.add_receivers(&issuer, &mut built.event_receivers, source)?;
            built.issuers.push(issuer);
        }
        Ok(built)
    }
}

fn fresh_name(name: &str, taken: &[Issuer]) -> anyhow::Result<Arc<str>> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
    ensure!(
        (1..=64).contains(&name.len()) && name.chars().all(is_plain),
        "an issuer's name is made of up to 64 letters, digits, -, _ and ."
    );
    ensure!(
        taken.iter().all(|issuer| *issuer.name != *name),
        "two issuers are named \"{name}\"; rename one"
    );
    Ok(name.into())
}

fn format_named(name: &str) -> anyhow::Result<&'static Format> {
    let all = || FORMATS.iter().copied().chain([&crate::token::opaque::FORMAT]);
    all().find(|format| format.name == name).with_context(|| {
        let known = nearest(name, all().map(|format| format.name));
        format!("unknown format \"{name}\"; the nearest is \"{}\"", known.unwrap_or_default())
    })
}

impl IssuerBuilder<'_> {
    fn finish(mut self, format: &'static Format, clock_skew: Duration) -> anyhow::Result<Issuer> {
        let table = self.table;
        let allow_missing_audience =
            format.resumes_session || table.allow_missing_audience.unwrap_or(false);
        if self.audiences.is_empty() && !allow_missing_audience {
            return Err(self.incomplete(
                "this issuer has no `audience`; set it to what tokens must name as theirs",
            ));
        }
        let verifier = match format.name {
            "hearthnet" => self.hearthnet()?,
            "agentid" => self.agentid()?,
            "joy" => self.joy()?,
            "continuity" => self.continuity()?,
            "agentwrit" => self.agentwrit()?,
            "opaque" => self.opaque()?,
            _ => self.jwt()?,
        };
        Ok(Issuer {
            id_in_fleet: self.id_in_fleet(format, &*verifier),
            names_with_same_id: Vec::new(),
            name: self.name,
            format,
            verifier,
            audiences: self.audiences,
            allow_missing_audience,
            allow_bearer_tokens: table.allow_bearer_tokens.unwrap_or(true),
            oauth: self.oauth,
            single_use: table.single_use.unwrap_or(format.resumes_session),
            max_ttl: table.max_ttl.map_or(format.default_max_ttl, |limit| limit.0),
            clock_skew,
            community: self.community,
            peer: self.peer,
            member_calls: self.member_calls,
            require_signature: table.require_signature.unwrap_or(false),
        })
    }

    fn agentid(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let keys = self.each_key(&self.table.keys, key_files::public_keys)?;
        if keys.is_empty() {
            return Err(self.incomplete(
                "this issuer trusts no key; list the agents' public keys under `keys`",
            ));
        }
        let allow_derived_keys = self.table.allow_derived_keys.unwrap_or(false);
        if allow_derived_keys {
            self.warn("has `allow_derived_keys`, and so admits keys that anyone can work out");
        }
        Ok(Box::new(agentid::Agents::new(keys, allow_derived_keys)))
    }

    fn joy(&self) -> anyhow::Result<Box<dyn Verifier>> {
        let key = |setting| {
            self.source
                .at(setting, |text: &String| key_files::one_public_key(text, self.source.base()))
        };
        let mut delegations = Vec::new();
        for entry in self.table.delegations.iter().flatten() {
            delegations.push(joy::Delegation {
                delegated_by: entry.delegated_by.clone(),
                ai_member: entry.ai_member.clone(),
                delegator_key: key(&entry.delegator_key)?,
                binding_key: key(&entry.binding_key)?,
            });
        }
        if delegations.is_empty() {
            return Err(
                self.incomplete("this issuer has no `delegations`; list who may act for whom")
            );
        }
        Ok(Box::new(joy::Delegations(delegations)))
    }

    fn continuity(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let secrets = self.secrets()?;
        if secrets.is_empty() {
            return Err(self.incomplete(
                "this issuer has no `secret_files`; list the current secret's file first",
            ));
        }
        Ok(Box::new(continuity::Secrets { signer: self.secret_signer(), secrets }))
    }

    fn secrets(&mut self) -> anyhow::Result<Vec<key::secret::Secret>> {
        let read = |file: &str, base: &std::path::Path| {
            key_files::secret(&base.join(file)).map(|secret| vec![secret])
        };
        let secrets = self.each_key(&self.table.secret_files, read)?;
        if secrets.iter().any(|secret| secret.len() < key::secret::STRONG_LENGTH) {
            self.warn("has a secret of under 32 bytes, which may be guessed from any one token");
        }
        if secrets.iter().any(|it| it.is_ascii() && it.trim_ascii().len() < it.len()) {
            self.warn(
                "has a secret that starts or ends with white space, which counts as part of it",
            );
        }
        let marks = secrets.iter().map(|secret| (self.name.clone(), key::secret::mark(secret)));
        self.built.secret_fingerprints.extend(marks);
        Ok(secrets)
    }

    /// Its community, its first `iss`, or else the keys or the URL that the configuration gives it.
    fn id_in_fleet(&self, format: &Format, verifier: &dyn Verifier) -> Option<Fingerprint> {
        let mut keys = verifier.key_names();
        keys.sort();
        let keys = Some(keys.join(" ")).filter(|keys| !keys.is_empty());
        let iss = self.table.iss.as_ref().and_then(|names| names.get_ref().0.first());
        let url = self.table.introspection_url.as_ref().or(self.table.discovery_url.as_ref());
        let url = url.map(|url| url.get_ref()).filter(|_| format.name == "opaque");
        let name =
            self.community.as_deref().or(iss.or(url).or(keys.as_ref()).map(String::as_str))?;
        Some(Fingerprint::of(&[format.name, name]))
    }

    /// The signer's name under which budgets count tokens signed with this issuer's shared secrets.
    /// It reveals nothing about the secrets.
    fn secret_signer(&self) -> Arc<str> {
        format!("{SECRET_SIGNER_PREFIX}{}", self.name).into()
    }

    fn each_key<K>(
        &self,
        setting: &Option<toml::Spanned<crate::support::units::Texts>>,
        read: impl Fn(&str, &std::path::Path) -> anyhow::Result<Vec<K>>,
    ) -> anyhow::Result<Vec<K>> {
        let keys = self.source.at_optional(setting, |entries| {
            let mut keys = Vec::new();
            for (index, entry) in entries.0.iter().enumerate() {
                keys.extend(
                    read(entry, self.source.base())
                        .with_context(|| format!("entry {} of the list", index + 1))?,
                );
            }
            Ok(keys)
        });
        Ok(keys?.unwrap_or_default())
    }

    fn poll_interval(&self) -> Duration {
        self.table.poll_interval.map_or(Duration::from_secs(1), |interval| interval.0)
    }

    fn ca_file(&self) -> Option<std::path::PathBuf> {
        self.table.ca_file.as_ref().map(|path| self.source.base().join(path))
    }

    fn incomplete(&self, message: &str) -> anyhow::Error {
        self.source.error(self.table.name.span(), message)
    }

    fn warn(&mut self, fact: &str) {
        self.built.warnings.push(format!("issuer '{}' {fact}", self.name));
    }
}
