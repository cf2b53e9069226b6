//! `[[issuer]]` tables to issuers and their feeds.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::Deserialize;
use toml::Spanned;

use super::source::{Source, nearest};
use super::units::{Interval, Limit, Texts};
use crate::fetch::Remote;
use crate::key::{self, KeySet, PublicKey};
use crate::revocation::event::Community;
use crate::revocation::feed::{EVENTS_PATH, Feed};
use crate::revocation::health::FeedHealth;
use crate::token::{FORMATS, Issuer, hearthnet};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerTable {
    name: Spanned<String>,
    format: Spanned<String>,
    audience: Option<Spanned<String>>,
    #[serde(default)]
    allow_missing_audience: bool,
    keys: Option<Spanned<Texts>>,
    max_ttl: Option<Limit>,
    revokers: Option<Spanned<Texts>>,
    revocations_from: Option<Spanned<Texts>>,
    poll_interval: Option<Interval>,
    reread_interval: Option<Spanned<Interval>>,
    ca_file: Option<PathBuf>,
    allow_bearer_tokens: Option<bool>,
}

#[derive(Default)]
pub struct Issuers {
    pub issuers: Vec<Arc<Issuer>>,
    pub feeds: Vec<Arc<Feed>>,
}

impl Issuers {
    pub fn add(
        &mut self,
        table: &IssuerTable,
        clock_skew: Duration,
        source: &Source,
    ) -> anyhow::Result<()> {
        let name: Arc<str> = source.at(&table.name, |name| {
            let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
            ensure!(
                !name.is_empty() && name.chars().all(is_plain),
                "an issuer's name is made of letters, digits, -, _ and ."
            );
            let taken = self.issuers.iter().any(|issuer| *issuer.name == **name);
            ensure!(!taken, "two issuers are named \"{name}\"; rename one");
            Ok(name.as_str().into())
        })?;
        let format = source.at(&table.format, |name| {
            FORMATS.iter().find(|format| format.name == name).with_context(|| {
                let known = nearest(name, FORMATS.iter().map(|format| format.name));
                format!(
                    "unknown format \"{name}\"; the nearest is \"{}\"",
                    known.unwrap_or_default()
                )
            })
        })?;
        let incomplete = |message| source.error(table.name.span(), message);
        if table.audience.is_none() && !table.allow_missing_audience {
            return Err(incomplete(
                "this issuer has no `audience`; set it to the community id that tokens must name",
            ));
        }
        let root = source.at_optional(&table.audience, |id| {
            key::file::one_public_key(id, source.base())
                .context("the audience of a hearthnet issuer is the community id")
        })?;
        let revokers = keys(table.revokers.as_ref(), source)?;
        let members = keys(table.keys.as_ref(), source)?;
        let signers: KeySet = root.iter().chain(&revokers).chain(&members).cloned().collect();
        if signers.is_empty() {
            return Err(incomplete("this issuer trusts no key; set `audience` or `keys`"));
        }

        let community_id = root.as_ref().map(|root| root.node_id().clone());
        if let Some(nodes) =
            table.revocations_from.as_ref().filter(|nodes| !nodes.get_ref().0.is_empty())
        {
            let root = root.ok_or_else(|| {
                source.error(
                    nodes.span(),
                    "an event log belongs to a community; set `audience` to its id",
                )
            })?;
            let revokers = revokers.into_iter().collect();
            let community =
                Community { name: name.clone(), root, revokers, signers: signers.clone() };
            self.feeds.extend(table.feeds(nodes, &Arc::new(community), source)?);
        }
        self.issuers.push(Arc::new(Issuer {
            name,
            format,
            verifier: Box::new(hearthnet::Signers(signers)),
            audience: community_id.as_deref().map(str::to_owned),
            allow_missing_audience: table.allow_missing_audience,
            allow_bearer_tokens: table.allow_bearer_tokens.unwrap_or(true),
            max_ttl: table.max_ttl.map_or(format.default_max_ttl, |limit| limit.0),
            clock_skew,
            community: community_id,
        }));
        Ok(())
    }
}

impl IssuerTable {
    fn feeds(
        &self,
        nodes: &Spanned<Texts>,
        community: &Arc<Community>,
        source: &Source,
    ) -> anyhow::Result<Vec<Arc<Feed>>> {
        const SLOWEST_REREAD: Duration = Duration::from_secs(30);
        let reread_interval =
            source.at_optional(&self.reread_interval, |&Interval(interval)| {
                ensure!(
                    interval <= SLOWEST_REREAD,
                    "use at most \"30s\", so that late events count within 60 s"
                );
                Ok(interval)
            })?;
        let ca_file = self.ca_file.as_ref().map(|path| source.base().join(path));
        let feed = |url: &String| {
            let url = url.trim().trim_end_matches(EVENTS_PATH);
            Ok(Arc::new(Feed {
                node: Remote::new(url, ca_file.as_deref())?,
                community: Arc::clone(community),
                poll_interval: self
                    .poll_interval
                    .map_or(Duration::from_secs(1), |interval| interval.0),
                reread_interval: reread_interval.unwrap_or(SLOWEST_REREAD),
                health: FeedHealth::new(community.name.clone(), url.to_owned()),
            }))
        };
        source.at(nodes, |urls| urls.0.iter().map(feed).collect())
    }
}

fn keys(setting: Option<&Spanned<Texts>>, source: &Source) -> anyhow::Result<Vec<PublicKey>> {
    let Some(setting) = setting else { return Ok(Vec::new()) };
    source.at(setting, |Texts(entries)| {
        let mut keys = Vec::new();
        for (index, entry) in entries.iter().enumerate() {
            let found = key::file::public_keys(entry, source.base());
            keys.extend(found.with_context(|| format!("key {} of the list", index + 1))?);
        }
        Ok(keys)
    })
}
