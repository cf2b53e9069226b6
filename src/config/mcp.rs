//! The settings of a route with `mcp = true`.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use toml::Spanned;

use super::conditions::{self, ConditionsTable};
use super::rate_limit::RateSetting;
use super::source::Source;
use crate::policy::mcp::{Catalogue, Entry, Kind};
use crate::policy::pattern::Pattern;
use crate::policy::public_url::origin_of;
use crate::policy::template::Template;
use crate::support::units::Texts;
use crate::token::scope::Needed;
use crate::trust::derived::Derivations;

pub type CatalogueTable = BTreeMap<String, Spanned<EntrySetting>>;

/// A table, or only its `scope`.
pub struct EntrySetting(EntryTable);

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EntryTable {
    scope: Option<Texts>,
    #[serde(default)]
    claims: ConditionsTable,
    #[serde(default)]
    arguments: ConditionsTable,
    rate_limit: Option<RateSetting>,
}

impl<'de> Deserialize<'de> for EntrySetting {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(EntryVisitor).map(Self)
    }
}

struct EntryVisitor;

impl<'de> Visitor<'de> for EntryVisitor {
    type Value = EntryTable;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a scope, or a table with scope, claims, arguments or rate_limit")
    }

    fn visit_str<E>(self, scope: &str) -> Result<EntryTable, E> {
        Ok(EntryTable { scope: Some(Texts(vec![scope.to_owned()])), ..EntryTable::default() })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, scopes: A) -> Result<EntryTable, A::Error> {
        let scopes = Vec::deserialize(SeqAccessDeserializer::new(scopes))?;
        Ok(EntryTable { scope: Some(Texts(scopes)), ..EntryTable::default() })
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<EntryTable, A::Error> {
        EntryTable::deserialize(MapAccessDeserializer::new(table))
    }
}

pub struct CatalogueBuilder<'a> {
    pub route_name: &'a str,
    pub pattern: &'a Pattern,
    pub derivations: &'a mut Derivations,
    pub source: &'a Source,
}

impl CatalogueBuilder<'_> {
    pub fn catalogue(&mut self, kind: Kind, table: &CatalogueTable) -> anyhow::Result<Catalogue> {
        let entries = table.iter().map(|(key, setting)| self.entry(kind, key, setting));
        Ok(Catalogue::new(kind, entries.collect::<Result<_, _>>()?))
    }

    fn entry(
        &mut self,
        kind: Kind,
        key: &str,
        setting: &Spanned<EntrySetting>,
    ) -> anyhow::Result<Entry> {
        let Self { route_name, pattern, source, .. } = *self;
        let EntrySetting(table) = setting.get_ref();
        let name = key.strip_suffix('*').unwrap_or(key);
        let scopes = source.at(setting, |_| {
            ensure!(
                !key.is_empty() && !name.contains('*'),
                "write a name, or the start of one and a final *"
            );
            ensure!(
                !key.contains('{'),
                "a template would guard nothing; write the start of the URI and a final *"
            );
            ensure!(
                kind != Kind::Resource || table.arguments.is_empty(),
                "a resource has no `arguments`"
            );
            let scopes = table
                .scope
                .as_ref()
                .map(|Texts(scopes)| scopes.iter().map(|it| scope(it, pattern)).collect());
            scopes.transpose()
        })?;
        let rate_name = format!("{route_name} {} {key}", kind.noun());
        Ok(Entry {
            name: name.to_owned(),
            is_prefix: name != key,
            scopes,
            claims: conditions::on_claims(&table.claims, pattern, self.derivations, source)?,
            arguments: conditions::conditions(&table.arguments, Some(pattern), source)?,
            rate: table.rate_limit.as_ref().map(|rate| rate.limit(&rate_name, self.derivations)),
        })
    }
}

fn scope(text: &str, pattern: &Pattern) -> anyhow::Result<Needed> {
    ensure!(!text.contains(' '), "the scope \"{text}\" has a space; write several as a list");
    let template =
        Template::parse(text, pattern).with_context(|| format!("the scope \"{text}\""))?;
    template.constant().cloned().context("a scope here has no {holes}; use `claims` or `arguments`")
}

pub fn origins(Texts(origins): &Texts) -> anyhow::Result<Vec<String>> {
    let origin = |text: &String| {
        let uri = text
            .parse::<http::Uri>()
            .ok()
            .filter(|uri| uri.scheme().is_some() && uri.path() == "/");
        ensure!(
            text == "*" || uri.is_some() && !text.contains('*'),
            "write \"{text}\" as \"https://app.example\", or use \"*\""
        );
        Ok(uri
            .as_ref()
            .and_then(origin_of)
            .unwrap_or_else(|| text.trim_end_matches('/').to_owned()))
    };
    origins.iter().map(origin).collect()
}
