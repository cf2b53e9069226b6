//! Asks an issuer about its opaque tokens (RFC 7662), without passing a flood on to it.

use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use foldhash::HashMap;
use governor::Quota;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::sync::{Semaphore, SetOnce};
use tokio::time::{Instant, sleep, timeout};
use zeroize::Zeroizing;

use super::provider::Document;
use crate::denial::{Denial, Reason};
use crate::support::fingerprint::Fingerprint;
use crate::support::http_client::Remote;
use crate::support::throttle::{self, Throttle};
use crate::support::time::Moment;
use crate::telemetry::health::FeedHealth;
use crate::token::iss::Iss;
use crate::token::opaque::Answers;

/// For a question, with its wait for a turn.
const TIMEOUT: Duration = Duration::from_secs(5);
/// How long a failed question stands for later ones about the same token.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const REDISCOVER_AFTER: Duration = Duration::from_mins(5);
const LARGEST_ANSWER: usize = 64 << 10;

/// Each of these holds for new tokens, and again for those that were active when last asked about.
const MOST_AT_ONCE: usize = 16;
const MOST_WAITING: usize = 1024;

pub enum Endpoint {
    At(Remote),
    Discovered(Document, Iss),
}

impl Endpoint {
    pub fn first_asked(&self) -> &Remote {
        let (Self::At(remote) | Self::Discovered(Document { remote, .. }, _)) = self;
        remote
    }
}

pub struct Introspector {
    endpoint: Endpoint,
    discovered: tokio::sync::Mutex<Option<(Remote, Instant)>>,
    authorization: Zeroizing<String>,
    cache_for: Duration,
    answers: Arc<Answers>,
    pub health: FeedHealth,
    under_way: Mutex<HashMap<Fingerprint, Arc<Outcome>>>,
    /// Apart, so that junk cannot delay the tokens that are in use.
    of_new: Queue,
    of_known: Queue,
    /// Counts the new tokens that turned out not to be active: for each address, and for all.
    junk: Throttle,
}

type Outcome = SetOnce<Result<(), Denial>>;

struct Queue {
    places: Arc<Semaphore>,
    turns: Semaphore,
}

impl Default for Queue {
    fn default() -> Self {
        Self { places: Semaphore::new(MOST_WAITING).into(), turns: Semaphore::new(MOST_AT_ONCE) }
    }
}

/// How much junk is asked about: from one address, and from all together.
fn junk_quotas(client: Ipv6Addr) -> [(Option<Ipv6Addr>, Quota); 2] {
    [(Some(client), throttle::quota(200, 20)), (None, throttle::quota(20, 100))]
}

/// HTTP Basic as OAuth has it, with both parts form-encoded (RFC 6749, section 2.3.1).
pub fn client_authorization(id: &str, secret: &str) -> Zeroizing<String> {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    let [id, secret] = [id, secret].map(|part| utf8_percent_encode(part, ESCAPED));
    let pair = Zeroizing::new(format!("{id}:{secret}"));
    format!("Basic {}", BASE64_STANDARD.encode(&*pair)).into()
}

impl Introspector {
    pub fn new(
        issuer: Arc<str>,
        endpoint: Endpoint,
        authorization: Zeroizing<String>,
        cache_for: Duration,
        answers: Arc<Answers>,
    ) -> Self {
        let url = endpoint.first_asked().url().to_owned();
        Self {
            health: FeedHealth::new("introspection endpoint", issuer, url),
            endpoint,
            discovered: tokio::sync::Mutex::default(),
            authorization,
            cache_for,
            answers,
            under_way: Mutex::default(),
            of_new: Queue::default(),
            of_known: Queue::default(),
            junk: Throttle::new(),
        }
    }

    /// So that junk cannot hold back the tokens in use after a reload.
    pub(super) fn inherit(&self, old: &Self) {
        if self.health.issuer == old.health.issuer {
            self.answers.inherit(&old.answers);
        }
    }

    /// Whether the issuer calls this an active token, of whatever kind.
    pub(super) async fn is_active(self: &Arc<Self>, text: &str) -> Result<bool, Denial> {
        self.ask(text, None).await?;
        Ok(self.answers.was_active(Fingerprint::of(&[text])))
    }

    /// Returns once there is a fresh answer. `client` is `None` for a token that cannot be junk,
    /// because an open request or an operator has it.
    pub async fn ask(self: &Arc<Self>, text: &str, client: Option<Ipv6Addr>) -> Result<(), Denial> {
        match self.begin(text, client)? {
            Some(outcome) => outcome.wait().await.clone(),
            None => Ok(()),
        }
    }

    /// Starts a question, or joins one that is under way. `None` if it has just been answered.
    pub fn begin(
        self: &Arc<Self>,
        text: &str,
        client: Option<Ipv6Addr>,
    ) -> Result<Option<Arc<Outcome>>, Denial> {
        let token = Fingerprint::of(&[text]);
        let mut under_way = self.under_way.lock();
        if let Some(outcome) = under_way.get(&token) {
            return Ok(Some(Arc::clone(outcome)));
        }
        if self.answers.is_fresh(token, Moment::now()) {
            return Ok(None);
        }
        let suspect = client.filter(|_| !self.answers.was_active(token));
        self.check_junk_limits(suspect)?;
        let place = Arc::clone(&self.queue(suspect).places).try_acquire_owned();
        let place = place.map_err(|_| self.skipped(Reason::Unavailable, RETRY_PAUSE))?;
        let outcome = Arc::clone(under_way.entry(token).or_default());
        let (this, text, shared) =
            (Arc::clone(self), Zeroizing::new(text.to_owned()), Arc::clone(&outcome));
        // In a task, so that a client who hangs up neither ends others' wait nor escapes the count.
        tokio::spawn(async move {
            let result = this.ask_in_turn(token, &text, suspect).await;
            let is_outage = result.as_ref().is_err_and(|denial| denial.cause.is_some());
            _ = shared.set(result);
            if is_outage {
                sleep(RETRY_PAUSE).await;
            }
            this.under_way.lock().remove(&token);
            drop(place);
        });
        Ok(Some(outcome))
    }

    fn queue(&self, suspect: Option<Ipv6Addr>) -> &Queue {
        if suspect.is_some() { &self.of_new } else { &self.of_known }
    }

    fn check_junk_limits(&self, suspect: Option<Ipv6Addr>) -> Result<(), Denial> {
        for (key, quota) in suspect.into_iter().flat_map(junk_quotas) {
            if let Some(wait) = self.junk.wait(key, quota) {
                let reason = if key.is_some() { Reason::RateLimited } else { Reason::Unavailable };
                return Err(self.skipped(reason, wait));
            }
        }
        Ok(())
    }

    fn skipped(&self, reason: Reason, wait: Duration) -> Denial {
        self.count("skipped");
        reason.because("too many unknown tokens are arriving; try again shortly").retry_after(wait)
    }

    async fn ask_in_turn(
        &self,
        token: Fingerprint,
        text: &str,
        suspect: Option<Ipv6Addr>,
    ) -> Result<(), Denial> {
        let started = Instant::now();
        let turn = timeout(TIMEOUT, self.queue(suspect).turns.acquire()).await;
        let _turn =
            turn.map_err(|_| outage("the issuer is too slow for the questions that wait"))?;
        // The limits may have been reached by the questions that went first.
        self.check_junk_limits(suspect)?;
        let answer =
            timeout(TIMEOUT.saturating_sub(started.elapsed()), self.exchange(token, text)).await;
        let answer = answer.ok().context("no answer within 5s").flatten();
        self.health.record("question", answer.as_ref().map(drop));
        self.count(match answer {
            Ok(true) => "active",
            Ok(false) => "inactive",
            Err(_) => "failed",
        });
        // A failure counts only for all, so that an outage is never taken for one client's fault.
        for (key, quota) in suspect.into_iter().flat_map(junk_quotas) {
            if answer.as_ref().map_or(key.is_none(), |is_active| !is_active) {
                self.junk.note_failure(key, quota);
            }
        }
        answer.map(drop).map_err(outage)
    }

    /// Whether the token is active.
    async fn exchange(&self, token: Fingerprint, text: &str) -> anyhow::Result<bool> {
        let remote = self.remote().await?;
        let request = remote.post_form(&[("token", text), ("token_type_hint", "access_token")]);
        let reply = request
            .header("authorization", &self.authorization)
            .limit(LARGEST_ANSWER)
            .success()
            .await?;
        self.answers.note(token, &reply, Moment::now() + self.cache_for)
    }

    async fn remote(&self) -> anyhow::Result<Remote> {
        let (document, iss) = match &self.endpoint {
            Endpoint::At(remote) => return Ok(remote.clone()),
            Endpoint::Discovered(document, iss) => (document, iss),
        };
        let mut known = self.discovered.lock().await;
        let last = match &mut *known {
            Some((remote, at)) if at.elapsed() < REDISCOVER_AFTER => return Ok(remote.clone()),
            // Whatever comes of this attempt, the next questions do not wait for another.
            Some((remote, at)) => {
                *at = Instant::now();
                Some(remote.clone())
            }
            None => None,
        };
        let found =
            document.discover(iss).await.and_then(|it| document.introspection_endpoint_of(&it));
        let remote = found.or_else(|error| last.ok_or(error))?;
        *known = Some((remote.clone(), Instant::now()));
        Ok(remote)
    }

    fn count(&self, fate: &'static str) {
        self.health.update_events(|tally| *tally.entry(fate).or_default() += 1);
    }
}

fn outage(cause: impl std::fmt::Display) -> Denial {
    Reason::Unavailable.because("the token's issuer could not be asked").caused_by(cause)
}
