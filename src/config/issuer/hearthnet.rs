//! A HearthNet issuer: its community's keys, manifest and event logs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::IssuerBuilder;
use super::table::entries;
use crate::feeds::Feed;
use crate::feeds::event_log::{EVENTS_PATH, EventLog};
use crate::key::KeySet;
use crate::key_files;
use crate::key_sources::membership::{Membership, Origin};
use crate::revocation::event::Community;
use crate::support::http_client::Remote;
use crate::support::time::Moment;
use crate::support::units::Interval;
use crate::telemetry::health::FeedHealth;
use crate::token::peer::Peer;
use crate::token::roster::Roster;
use crate::token::{Issuer, MemberCalls, Verifier, hearthnet};

const SLOWEST_REREAD: Duration = Duration::from_secs(30);

impl IssuerBuilder<'_> {
    pub(super) fn hearthnet(&mut self) -> anyhow::Result<Box<dyn Verifier>> {
        let table = self.table;
        let source = self.source;
        let stated_root =
            source.at_optional(&table.root, |key| key_files::one_public_key(key, source.base()))?;
        let ours = source.at_optional(&table.audience, |ids| {
            let id = ids.0.concat();
            // A peer's table names our id too, whose root is in our own table.
            let has_root = self
                .all_tables
                .iter()
                .any(|it| it.root.is_some() && entries(&it.audience) == [id.clone()]);
            key_files::community(&id, has_root, source.base())
                .context("the audience of a hearthnet issuer is the community id")
        })?;
        self.audiences = ours.iter().map(|(id, _)| id.to_string()).collect();
        let theirs = source.at_optional(&table.community, |id| {
            key_files::community(id, stated_root.is_some(), source.base())
        })?;
        let theirs = theirs.filter(|theirs| Some(theirs) != ours.as_ref());
        self.peer = self.peer(theirs.as_ref().map(|(id, _)| id))?;
        let (id, root) = theirs.or(ours).unzip();
        let root = match (root.flatten(), stated_root) {
            (Some(named), Some(stated)) if named != stated => {
                return Err(self
                    .incomplete("the community's id is a key, and so is its root; remove `root`"));
            }
            (named, stated) => named.or(stated),
        };
        self.community = id;
        self.member_calls = self.member_calls()?;

        let revokers = self.each_key(&table.revokers, key_files::public_keys)?;
        let members = self.each_key(&table.keys, key_files::public_keys)?;
        let signers: KeySet = root.iter().chain(&revokers).chain(&members).cloned().collect();
        if signers.is_empty() {
            return Err(self.incomplete("this issuer trusts no key; set `audience` or `keys`"));
        }
        let roster = Roster::new(signers, revokers.into_iter().collect(), table.manifest.is_some());

        let has_feeds =
            table.revocations_from.as_ref().is_some_and(|nodes| !nodes.get_ref().0.is_empty());
        if has_feeds || table.manifest.is_some() {
            let (id, root) = self.community.clone().zip(root).ok_or_else(|| {
                self.incomplete(
                    "an event log or a manifest belongs to a community; set `audience` to its id, and `root` if that is no key",
                )
            })?;
            let community = Arc::new(Community {
                name: self.name.clone(),
                id,
                root,
                roster: Arc::clone(&roster),
            });
            self.follow_manifest(&community)?;
            self.subscribe(&community)?;
        }
        Ok(Box::new(hearthnet::Signers { roster, is_peer: self.peer.is_some() }))
    }

    fn member_calls(&mut self) -> anyhow::Result<Option<MemberCalls>> {
        let table = self.table;
        let capabilities = entries(&table.member_capabilities);
        let allow_body_signatures = table.allow_body_signatures.unwrap_or(false);
        let fault = match (capabilities.is_empty(), allow_body_signatures) {
            (true, false) => return Ok(None),
            (true, true) => "`allow_body_signatures` is for `member_capabilities`; list those",
            _ if self.peer.is_some() => {
                "a peer's members need a token; remove `member_capabilities`"
            }
            _ if self.community.is_none() => {
                "`member_capabilities` needs `audience`, the community's id"
            }
            (false, true) if table.require_signature == Some(true) => {
                "`require_signature` refuses what `allow_body_signatures` admits; remove one"
            }
            _ => {
                if allow_body_signatures {
                    self.warn("has `allow_body_signatures`, so whoever sees a member's call can repeat it");
                }
                return Ok(Some(MemberCalls { capabilities, allow_body_signatures }));
            }
        };
        Err(self.incomplete(fault))
    }

    fn peer(&mut self, id: Option<&Arc<str>>) -> anyhow::Result<Option<Peer>> {
        let (id, grants) = match (id, &self.table.grants) {
            (None, None) => return Ok(None),
            (Some(id), Some(grants)) if !self.audiences.is_empty() => (id, grants),
            _ => {
                return Err(self.incomplete(
                    "a peer needs all of `audience` (our community's id), `community` (its own, which differs) and `grants`",
                ));
            }
        };
        let is_twin = |other: &&Issuer| {
            other.audiences == self.audiences && other.community.as_ref() == Some(id)
        };
        if let Some(twin) = self.earlier.iter().find(is_twin) {
            return Err(self.incomplete(&format!(
                "this community is already the peer '{}'; keep one of the two",
                twin.name
            )));
        }
        let peer = grants.peer(id.clone());
        let peer = peer.map_err(|error| self.incomplete(&format!("`grants`: {error}")))?;
        match peer.expires_at {
            None => self.warn("has a grant that never ends; set `grants.expires`"),
            Some(end) if end <= Moment::now() => {
                self.warn(&format!("has a grant that ended at {end}"))
            }
            Some(_) => {}
        }
        Ok(Some(peer))
    }

    fn follow_manifest(&mut self, community: &Community) -> anyhow::Result<()> {
        let table = self.table;
        let source = self.source;
        let membership = source.at_optional(&table.manifest, |place| {
            let refresh = table.manifest_refresh_interval.map(|it| it.0);
            let max_age = table.manifest_max_age.map(|it| it.0);
            let origin =
                Origin::at(place, source.base(), self.ca_file().as_deref(), refresh, max_age)?;
            let health = FeedHealth::new("manifest", self.name.clone(), place.clone());
            Membership::new(
                community.id.clone(),
                community.root.clone(),
                origin,
                Arc::clone(&community.roster),
                health,
            )
        })?;
        if let Some(Err(expired)) = membership.as_ref().map(|it| it.check_unexpired(Moment::now()))
        {
            self.warn(&format!("needs a new manifest: {expired}"));
        }
        self.built.memberships.extend(membership.map(Arc::new));
        Ok(())
    }

    fn subscribe(&mut self, community: &Arc<Community>) -> anyhow::Result<()> {
        let table = self.table;
        let source = self.source;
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
            Ok(EventLog {
                node: Remote::new(url, self.ca_file().as_deref())?,
                community: Arc::clone(community),
                poll_interval: self.poll_interval(),
                reread_interval: reread_interval.unwrap_or(SLOWEST_REREAD),
                health: FeedHealth::new("revocation feed", community.name.clone(), url.to_owned()),
            })
        };
        let feeds: Option<Vec<EventLog>> = source
            .at_optional(&table.revocations_from, |urls| urls.0.iter().map(feed).collect())?;
        let feeds = feeds.unwrap_or_default();
        if feeds.iter().any(|feed| feed.node.is_exposed()) {
            self.warn(
                "reads its event log over plain http, where revocations can be withheld on the way",
            );
        }
        self.built.feeds.extend(feeds.into_iter().map(|feed| Arc::new(Feed::EventLog(feed))));
        Ok(())
    }
}
