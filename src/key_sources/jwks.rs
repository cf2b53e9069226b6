//! Keeps an issuer's published keys fresh: on a timer, and when a token names one we lack.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{bail, ensure};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use super::provider::Document;
use crate::key::jose::JoseKey;
use crate::telemetry::health::FeedHealth;
use crate::token::iss::Iss;
use crate::token::keyring::KeyRing;

/// A token without a `kid` is tried against every key, so their number is bounded too.
const MOST_KEYS: usize = 100;

const JUST_NOW: Duration = Duration::from_secs(1);
/// Events have their own allowance of fetches, since one that waits for `cooldown` may be lost.
const PAUSE_BETWEEN_EVENTS: Duration = Duration::from_millis(500);
const LONGEST_WAIT_OF_AN_EVENT: Duration = Duration::from_secs(12);
const RETRY: Duration = Duration::from_secs(2);
const LONGEST_WAIT_OF_A_REQUEST: Duration = Duration::from_secs(3);

pub enum Location {
    Jwks(Document),
    /// An OpenID Connect discovery document, which must be that of this `iss`.
    Discovery(Document, Iss),
}

#[derive(Clone, Copy)]
pub struct Timing {
    pub refresh: Duration,
    pub cooldown: Duration,
    pub max_age: Duration,
}

pub struct KeySource {
    location: Location,
    timing: Timing,
    ring: Arc<KeyRing>,
    pub health: FeedHealth,
    asked: Mutex<Asked>,
    wanted: Notify,
    fetched_at: watch::Sender<Option<Instant>>,
    /// Each request for a fetch takes a ticket. This is the highest one whose fetch has finished.
    served: watch::Sender<u64>,
    /// When the latest fetch for an event was asked for, and its ticket.
    for_event: tokio::sync::Mutex<Option<(Instant, u64)>>,
}

struct Asked {
    ticket: u64,
    quiet_until: Instant,
}

impl KeySource {
    pub fn new(issuer: Arc<str>, location: Location, timing: Timing, ring: Arc<KeyRing>) -> Self {
        let (Location::Jwks(document) | Location::Discovery(document, _)) = &location;
        Self {
            health: FeedHealth::new("key source", issuer, document.remote.url().to_owned()),
            location,
            timing,
            ring,
            // Start with one fetch already requested, which does not begin a cool-down.
            asked: Mutex::new(Asked { ticket: 1, quiet_until: Instant::now() }),
            wanted: Notify::new(),
            fetched_at: watch::Sender::new(None),
            served: watch::Sender::new(0),
            for_event: tokio::sync::Mutex::default(),
        }
    }

    pub(super) fn inherit(&self, old: &Self) {
        if (&self.health.issuer, &self.health.url) == (&old.health.issuer, &old.health.url) {
            self.ring.set_fetched(old.ring.fetched());
            self.fetched_at.send_replace(*old.fetched_at.borrow());
        }
    }

    /// `on_change` is called before any request that waits for the keys goes on.
    pub async fn follow(&self, on_change: impl Fn()) {
        let mut fetched_at = self.fetched_at.subscribe();
        let refresh = async {
            loop {
                let ticket = self.asked.lock().ticket;
                let outcome = self.fetch_once().await;
                self.health.record("fetch", outcome.as_ref().map(drop));
                if outcome.is_ok() {
                    self.fetched_at.send_replace(Some(Instant::now()));
                    on_change();
                }
                self.served.send_replace(ticket);
                let pause = if outcome.is_ok() {
                    self.timing.refresh
                } else {
                    self.timing.refresh.min(RETRY)
                };
                tokio::select! {
                    () = sleep(pause) => {}
                    () = self.wanted.notified() => {}
                }
            }
        };
        // Expiry runs apart from fetching, so that a server that hangs cannot keep old keys in use.
        let expire = async {
            loop {
                let until = fetched_at.borrow_and_update().map(|at| at + self.timing.max_age);
                if let Some(until) = until {
                    tokio::select! {
                        biased;
                        _ = fetched_at.changed() => continue,
                        () = sleep_until(until) => self.ring.set_fetched(None),
                    }
                    on_change();
                    warn!(
                        issuer = &*self.health.issuer,
                        "the fetched keys are older than jwks_max_age, and no longer count"
                    );
                }
                _ = fetched_at.changed().await;
            }
        };
        tokio::join!(refresh, expire);
    }

    /// Waits for a fetch that is already requested, or requests one unless the cool-down forbids
    /// it. True if a fetch has finished since, so that the keys may have changed.
    pub async fn refetch(&self) -> bool {
        let mut served = self.served.subscribe();
        let ticket = {
            let mut asked = self.asked.lock();
            let now = Instant::now();
            if asked.ticket == *served.borrow() {
                if now < asked.quiet_until {
                    // A fetch may have ended between the request's verdict and now.
                    return self.fetched_at.borrow().is_some_and(|at| now < at + JUST_NOW);
                }
                *asked =
                    Asked { ticket: asked.ticket + 1, quiet_until: now + self.timing.cooldown };
                self.wanted.notify_one();
            }
            asked.ticket
        };
        timeout(LONGEST_WAIT_OF_A_REQUEST, served.wait_for(|served| *served >= ticket))
            .await
            .is_ok()
    }

    /// True if a fetch that began after this call has succeeded.
    pub(super) async fn fetch_for_event(&self) -> bool {
        let arrived = Instant::now();
        let mut served = self.served.subscribe();
        let fetch = async {
            let ticket = self.ticket_for_event(arrived).await;
            served.wait_for(|served| *served >= ticket).await.is_ok()
        };
        timeout(LONGEST_WAIT_OF_AN_EVENT, fetch).await == Ok(true) && self.health.report().is_up()
    }

    async fn ticket_for_event(&self, arrived: Instant) -> u64 {
        let mut latest = self.for_event.lock().await;
        match *latest {
            Some((at, ticket)) if at > arrived => return ticket,
            Some((at, _)) => sleep_until(at + PAUSE_BETWEEN_EVENTS).await,
            None => {}
        }
        let mut asked = self.asked.lock();
        asked.ticket += 1;
        *latest = Some((Instant::now(), asked.ticket));
        self.wanted.notify_one();
        asked.ticket
    }

    pub async fn fetch_once(&self) -> anyhow::Result<()> {
        let reply = match &self.location {
            Location::Jwks(document) => document.fetch().await?,
            Location::Discovery(document, iss) => {
                document.fetch_keys_of(&document.discover(iss).await?).await?
            }
        };
        let (keys, first_unusable) = read_keys(&reply)?;
        let complaint = first_unusable.filter(|_| keys.is_empty());
        self.ring.set_fetched(Some(keys));
        complaint.map_or(Ok(()), |error| Err(error.context("the JWKS has no usable key")))
    }
}

/// Keys that are for something else, of a kind unknown here, or published with their private half
/// are left out. Also returns why the first of those was.
fn read_keys(reply: &[u8]) -> anyhow::Result<(Vec<JoseKey>, Option<anyhow::Error>)> {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Published {
        Jwks {
            keys: Vec<Value>,
        },
        /// Google's form: PEM by `kid`.
        Certificates(BTreeMap<String, String>),
    }
    let from_jwk = |jwk: &Value| {
        ensure!(jwk.get("d").is_none(), "a key is published with its private half");
        JoseKey::from_jwk(jwk)
    };
    let from_pem = |(kid, pem): (&String, &String)| {
        let mut key = JoseKey::from_published_pem(pem.trim())?;
        key.kid = Some(kid.clone());
        Ok(key)
    };
    let is_pem = |text: &String| text.trim_start().starts_with("-----BEGIN");
    let published = serde_json::from_slice(reply).ok();
    let keys: Vec<_> = match &published {
        Some(Published::Jwks { keys }) => keys.iter().take(MOST_KEYS + 1).map(from_jwk).collect(),
        // Any other object, such as an error message, must not pass for an empty list of keys.
        Some(Published::Certificates(map)) if map.values().any(is_pem) => {
            map.iter().take(MOST_KEYS + 1).map(from_pem).collect()
        }
        _ => bail!("the reply is not a JWKS"),
    };
    ensure!(keys.len() <= MOST_KEYS, "the JWKS has more than {MOST_KEYS} keys");
    let (usable, unusable): (Vec<_>, Vec<_>) = keys.into_iter().partition(Result::is_ok);
    Ok((usable.into_iter().flatten().collect(), unusable.into_iter().find_map(Result::err)))
}
