//! A HearthNet issuer: its community's keys and event logs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::Draft;
use crate::config::units::Interval;
use crate::fetch::Remote;
use crate::key::{self, KeySet};
use crate::revocation::Source;
use crate::revocation::event::Community;
use crate::revocation::feed::{EVENTS_PATH, Feed};
use crate::telemetry::health::FeedHealth;
use crate::token::{Verifier, hearthnet};

const SLOWEST_REREAD: Duration = Duration::from_secs(30);

impl Draft<'_> {
    pub(super) fn hearthnet(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let (table, source) = (self.table, self.source);
        let root = source.at_optional(&table.audience, |id| {
            key::file::one_public_key(id, source.base())
                .context("the audience of a hearthnet issuer is the community id")
        })?;
        let revokers = self.each_key(&table.revokers, key::file::public_keys)?;
        let members = self.each_key(&table.keys, key::file::public_keys)?;
        let signers: KeySet = root.iter().chain(&revokers).chain(&members).cloned().collect();
        if signers.is_empty() {
            return Err(self.incomplete("this issuer trusts no key; set `audience` or `keys`"));
        }
        self.community = root.as_ref().map(|root| root.node_id().clone());
        self.audience = self.community.as_deref().map(str::to_owned);

        if table.revocations_from.as_ref().is_some_and(|nodes| !nodes.get_ref().0.is_empty()) {
            let root = root.ok_or_else(|| {
                self.incomplete("an event log belongs to a community; set `audience` to its id")
            })?;
            let revokers = revokers.into_iter().collect();
            self.subscribe(&Arc::new(Community {
                name: self.name.clone(),
                root,
                revokers,
                signers: signers.clone(),
            }))?;
        }
        Ok(Box::new(hearthnet::Signers(signers)))
    }

    fn subscribe(&mut self, community: &Arc<Community>) -> anyhow::Result<()> {
        let (table, source) = (self.table, self.source);
        let reread_interval =
            source.at_optional(&table.reread_interval, |&Interval(interval)| {
                ensure!(
                    interval <= SLOWEST_REREAD,
                    "use at most \"30s\", so that late events count within 60 s"
                );
                Ok(interval)
            })?;
        let feed = |url: &String| {
            let url = url.trim().trim_end_matches(EVENTS_PATH);
            Ok(Arc::new(Source::EventLog(Feed {
                node: Remote::new(url, self.ca_file().as_deref())?,
                community: Arc::clone(community),
                poll_interval: self.poll_interval(),
                reread_interval: reread_interval.unwrap_or(SLOWEST_REREAD),
                health: FeedHealth::new("revocation feed", community.name.clone(), url.to_owned()),
            })))
        };
        let feeds: Option<Vec<_>> = source
            .at_optional(&table.revocations_from, |urls| urls.0.iter().map(feed).collect())?;
        self.built.feeds.extend(feeds.into_iter().flatten());
        Ok(())
    }
}
