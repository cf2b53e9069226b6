//! The subscription to a HearthNet node's event log.
//!
//! Lamport values repeat, and an event can arrive late with a low one. So pages overlap, the tail
//! is polled often, and beside that the whole log is read again at intervals.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::key;
use crate::revocation::event::{Community, EventHeader, Skip};
use crate::revocation_store::Revocations;
use crate::support::http_client::Remote;
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::telemetry::health::{FeedHealth, Tally};

pub const EVENTS_PATH: &str = "/sync/v1/events";
pub const MANIFEST_PATH: &str = "/manifest";
pub const PAGE_SIZE: usize = 1000;
const LARGEST_PAGE: usize = 64 << 20;
const MOST_PAGES: usize = 10_000;
const APPLIED: &str = "applied";
const MANIFEST_INTERVAL: Duration = Duration::from_secs(60);

pub struct EventLog {
    pub node: Remote,
    pub community: Arc<Community>,
    pub poll_interval: Duration,
    pub reread_interval: Duration,
    pub health: FeedHealth,
}

#[derive(Deserialize)]
pub struct Page<'a> {
    /// Left as text, so that one unreadable event cannot hide its neighbours.
    #[serde(borrow)]
    pub events: Vec<&'a RawValue>,
    #[serde(default)]
    pub new_head: Value,
    #[serde(default)]
    pub rejected_reasons: Value,
}

impl<'a> Page<'a> {
    pub fn read(reply: &'a [u8]) -> anyhow::Result<Self> {
        serde_json::from_slice(reply)
            .ok()
            .context("the reply is not a page of a HearthNet event log")
    }
}

/// Offers `events` to a node, and asks for those after `our_head`.
pub async fn sync(
    node: &Remote,
    community_id: &str,
    events: &[Value],
    our_head: i64,
) -> anyhow::Result<Bytes> {
    let request = json!({"community_id": community_id, "events": events, "our_head": our_head});
    node.post(EVENTS_PATH, &request).limit(LARGEST_PAGE).success().await
}

impl EventLog {
    pub async fn follow(&self, revocations: &Revocations) {
        let cursor = AtomicI64::new(0);
        let mut roster_changes = self.community.roster.changes();
        _ = roster_changes.wait_for(|settled| *settled).await;
        let reread = async {
            loop {
                let started = Instant::now();
                let pause = match self.read_all(revocations).await {
                    Some(head) => {
                        cursor.store(head, Relaxed);
                        self.health.declare_caught_up();
                        self.reread_interval
                    }
                    None => self.poll_interval,
                };
                // Start again early if the roster changes, since a new member's events were skipped
                // so far.
                _ = timeout_at(started + pause, roster_changes.changed()).await;
            }
        };
        let tail = async {
            self.health.caught_up().await;
            let mut started = Instant::now();
            loop {
                sleep_until(started + self.poll_interval).await;
                started = Instant::now();
                if let Some(head) = self.read_tail(cursor.load(Relaxed), revocations).await {
                    cursor.store(head, Relaxed);
                }
            }
        };
        tokio::join!(reread, tail, self.watch_community());
    }

    /// A node accepts any community's id and then serves nothing, which looks like a quiet log.
    async fn watch_community(&self) {
        self.health.caught_up().await;
        loop {
            if let Ok(reply) = self.node.get(MANIFEST_PATH).success().await {
                let manifest: Value = serde_json::from_slice(&reply).unwrap_or_default();
                self.health.warn_of(
                    "manifest",
                    self.other_community("the node", &manifest["community_id"]),
                );
            }
            sleep(MANIFEST_INTERVAL).await;
        }
    }

    fn other_community(&self, who: &str, named: &Value) -> Option<String> {
        let ours = &*self.community.id;
        let theirs = quoted(named.as_str().filter(|it| key::canonical(it) != ours)?);
        Some(format!("{who} names the community {theirs}, and only revocations for {ours} count"))
    }

    fn warn_of_skipped(&self) {
        let mut skipped = self.health.report().events;
        skipped.retain(|outcome, count| {
            *count > 0 && ![APPLIED, Skip::Unrelated.name()].contains(outcome)
        });
        let causes: Vec<_> =
            skipped.iter().map(|(cause, count)| format!("{count} {cause}")).collect();
        let warning =
            || format!("revocation events were skipped, and end nothing: {}", causes.join(", "));
        self.health.warn_of("skipped", (!causes.is_empty()).then(warning));
    }

    async fn read_all(&self, revocations: &Revocations) -> Option<i64> {
        let mut tally = Tally::new();
        let head = self.read(0, &mut tally, revocations).await;
        self.health.record("reread", head.as_ref().map(drop));
        let head = head.ok()?;
        self.health.update_events(|events| *events = tally);
        self.warn_of_skipped();
        Some(head)
    }

    async fn read_tail(&self, cursor: i64, revocations: &Revocations) -> Option<i64> {
        let mut tally = Tally::new();
        let head = self.read(cursor, &mut tally, revocations).await;
        self.health.record("poll", head.as_ref().map(drop));
        self.health.update_events(|events| {
            for (outcome, count) in tally {
                *events.entry(outcome).or_default() += count;
            }
        });
        self.warn_of_skipped();
        head.ok()
    }

    /// Applies all events from lamport `cursor` on, and returns where to go on from.
    async fn read(
        &self,
        cursor: i64,
        tally: &mut Tally,
        revocations: &Revocations,
    ) -> anyhow::Result<i64> {
        let mut after = (cursor - 1).max(0);
        // Pages overlap, so remember how many events at `head` are counted already.
        let mut head = cursor;
        let mut counted_at_head = if cursor > 0 { usize::MAX } else { 0 };
        for _ in 0..MOST_PAGES {
            let reply = sync(&self.node, &self.community.id, &[], after).await?;
            let page = Page::read(&reply)?;
            let log_head = page.new_head.as_i64();
            if log_head.is_some_and(|log_head| log_head < cursor) && page.events.is_empty() {
                // The node has started a new log.
                return Ok(0);
            }
            let mut lamports = Vec::new();
            if let Some(newest) =
                page.events.last().and_then(|it| serde_json::from_str::<EventHeader>(it.get()).ok())
            {
                self.health.warn_of(
                    "events",
                    self.other_community("the node's log", &newest.community_id),
                );
            }
            for event in &page.events {
                let (lamport, outcome) = self.apply(event.get(), revocations);
                match lamport {
                    Some(lamport) if lamport == head && counted_at_head > 0 => counted_at_head -= 1,
                    _ => *tally.entry(outcome).or_default() += 1,
                }
                lamports.extend(lamport);
            }
            // A failure is logged and retried by the housekeeping; the revocations are in force.
            _ = revocations.save().await;

            let Some(&top) = lamports.iter().max().filter(|&&top| top > after) else {
                return Ok(head);
            };
            head = top;
            counted_at_head = lamports.iter().filter(|&&lamport| lamport == top).count();
            let is_full = page.events.len() >= PAGE_SIZE;
            if !is_full && log_head.is_none_or(|log_head| log_head <= top) {
                return Ok(head);
            }
            if top - 1 > after {
                after = top - 1;
            } else {
                // The protocol has no way to ask for the rest of one lamport value.
                *tally.entry("crowded_lamport").or_default() += u64::from(is_full);
                after = top;
            }
        }
        bail!("the log has not ended after {MOST_PAGES} pages")
    }

    fn apply(&self, text: &str, revocations: &Revocations) -> (Option<i64>, &'static str) {
        let Ok(header) = serde_json::from_str::<EventHeader>(text) else {
            return (None, Skip::Malformed.name());
        };
        let ordered = match self.community.judge(&header, text, revocations.set(), Moment::now()) {
            Ok(ordered) => ordered,
            Err(skip) => return (Some(header.lamport), skip.name()),
        };
        for revocation in ordered {
            revocations.learn(revocation);
        }
        (Some(header.lamport), APPLIED)
    }
}
