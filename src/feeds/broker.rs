//! Follows an AgentWrit broker, which publishes no list of what it has revoked.
//!
//! Its audit log names most revocations, but only its admin may read that, and it omits tokens that
//! a renewal ended. So the broker is also asked at intervals to validate each token in use.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use futures_util::{StreamExt, stream};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use zeroize::Zeroizing;

use crate::revocation::{Conditions, Expiry, Level, Reach, Revocation};
use crate::revocation_store::Revocations;
use crate::support::fingerprint::Fingerprint;
use crate::support::http_client::Remote;
use crate::support::time::Moment;
use crate::telemetry::health::FeedHealth;
use crate::trust::Caller;
use crate::trust::in_use::InUse;

const PAGE_SIZE: usize = 1000;
const MOST_PAGES: usize = 10_000;
const QUESTIONS_AT_ONCE: usize = 4;

pub struct Broker {
    pub remote: Remote,
    pub admin_secret: Option<Zeroizing<String>>,
    pub in_use: Arc<InUse>,
    pub poll_interval: Duration,
    pub revalidate_interval: Duration,
    pub health: FeedHealth,
}

#[derive(Deserialize)]
struct Page {
    events: Option<Vec<Event>>,
    total: usize,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Event {
    id: String,
    hash: String,
    event_type: String,
    agent_id: String,
    detail: String,
    outcome: String,
}

/// How far the events of one type have been read.
struct Cursor {
    event_type: &'static str,
    read: usize,
    last_hash: String,
}

impl Broker {
    pub async fn follow(&self, revocations: &Revocations) {
        tokio::join!(self.follow_log(revocations), self.revalidate(revocations));
    }

    async fn follow_log(&self, revocations: &Revocations) {
        let Some(secret) = &self.admin_secret else { return self.health.declare_caught_up() };
        let mut cursors = ["token_revoked", "token_released"].map(|event_type| Cursor {
            event_type,
            read: 0,
            last_hash: String::new(),
        });
        let mut session = None;
        loop {
            let started = Instant::now();
            let read_all = async {
                for cursor in &mut cursors {
                    self.read_log(cursor, secret, &mut session, revocations).await?;
                }
                Ok(())
            };
            let outcome = read_all.await;
            self.health.record("log", outcome.as_ref().copied());
            if outcome.is_ok() {
                self.health.declare_caught_up();
            }
            sleep_until(started + self.poll_interval).await;
        }
    }

    async fn read_log(
        &self,
        cursor: &mut Cursor,
        secret: &str,
        session: &mut Option<String>,
        revocations: &Revocations,
    ) -> anyhow::Result<()> {
        for _ in 0..MOST_PAGES {
            // The last event is asked for again: if it has changed, the broker has a new log.
            let overlap = usize::from(cursor.read > 0);
            let path = format!(
                "/v1/audit/events?event_type={}&offset={}&limit={PAGE_SIZE}",
                cursor.event_type,
                cursor.read - overlap
            );
            let Page { events, total } = self.audit_page(&path, secret, session).await?;
            let events = events.unwrap_or_default();
            if overlap == 1 && events.first().is_none_or(|event| event.hash != cursor.last_hash) {
                cursor.read = 0;
                continue;
            }
            for event in &events[overlap..] {
                let revocation = self.revocation_in(event);
                self.health.update_events(|tally| {
                    *tally
                        .entry(if revocation.is_some() { "applied" } else { "malformed" })
                        .or_default() += 1
                });
                if let Some(revocation) = revocation {
                    revocations.learn(revocation);
                }
                cursor.read += 1;
                cursor.last_hash.clone_from(&event.hash);
            }
            // A failure is logged and retried by the housekeeping; the revocations are in force.
            _ = revocations.save().await;
            if cursor.read >= total || events.len() == overlap {
                return Ok(());
            }
        }
        anyhow::bail!("the log has not ended after {MOST_PAGES} pages")
    }

    async fn audit_page(
        &self,
        path: &str,
        secret: &str,
        session: &mut Option<String>,
    ) -> anyhow::Result<Page> {
        loop {
            let is_fresh = session.is_none();
            let token = match session.take() {
                Some(token) => token,
                None => self.sign_in(secret).await.context("signing in as the broker's admin")?,
            };
            let reply = self.remote.get(path).bearer(&token).limit(16 << 20).send().await?;
            if reply.status() == StatusCode::UNAUTHORIZED && !is_fresh {
                continue;
            }
            ensure!(reply.status().is_success(), "the audit log answered {}", reply.status());
            *session = Some(token);
            return serde_json::from_slice(reply.body())
                .ok()
                .context("the reply is not a page of an audit log");
        }
    }

    async fn sign_in(&self, secret: &str) -> anyhow::Result<String> {
        let reply =
            self.remote.post("/v1/admin/auth", &json!({"secret": secret})).success().await?;
        let reply: Value = serde_json::from_slice(&reply).unwrap_or_default();
        reply["access_token"].as_str().map(str::to_owned).context("the reply has no access_token")
    }

    fn revocation_in(&self, event: &Event) -> Option<Revocation> {
        let after = |mark: &str| event.detail.split_once(mark)?.1.split_whitespace().next();
        let (level, target) = match event.event_type.as_str() {
            _ if !matches!(event.outcome.as_str(), "" | "success") => return None,
            // `detail` may be cut short, so the target is read from `agent_id`.
            "token_revoked" => {
                (Level::from_str(after("level=")?, false).ok()?, event.agent_id.as_str())
            }
            "token_released" => (Level::Token, after("jti=")?),
            _ => return None,
        };
        // No broker revokes keys. Such a record would reach the token service's own key.
        if level == Level::Issuer {
            return None;
        }
        let reach = Reach::Issuer(self.health.issuer.clone());
        let source = format!("broker event {}", event.id);
        let mut revocation =
            Revocation::new(level, target.to_owned(), reach, source, Moment::now());
        if event.event_type == "token_revoked" {
            let of_event = Fingerprint::of(&[&event.id, &event.hash]);
            revocation.conditions.nonce = Conditions::nonce_from(&of_event);
        }
        // capgate's own token service says this of a token that it signed.
        let expiry = || {
            Expiry::reported(after(" signer=")?.into(), after(" token_expires_at=")?.parse().ok()?)
        };
        revocation.conditions.expiry = expiry().filter(|_| level == Level::Token);
        Some(revocation).filter(Revocation::is_within_bounds)
    }

    async fn revalidate(&self, revocations: &Revocations) {
        loop {
            let now = Moment::now();
            let due = self.in_use.due(self.revalidate_interval, now, Instant::now());
            // Skip tokens near the start or end of their life: the broker might reject one only
            // because its clock differs, and we would take that for a revocation.
            let worth_asking = |caller: &Arc<Caller>| {
                let claims = caller.claims();
                let skew = caller.issuer().clock_skew;
                claims.not_before <= Some(now)
                    && claims.expires_at > Some(now + skew)
                    && revocations
                        .set()
                        .check_counting(caller, now, |_, terms| terms.reaches(caller))
                        .is_ok()
            };
            let due: Vec<_> = due.into_iter().filter(worth_asking).collect();
            let mut answers = stream::iter(due)
                .map(|caller| self.ask_about(caller, revocations))
                .buffer_unordered(QUESTIONS_AT_ONCE);
            let mut outcome = None;
            while let Some(answer) = answers.next().await {
                if outcome.insert(answer).is_err() {
                    break;
                }
            }
            drop(answers);
            if outcome.is_none() && self.health.needs_probe("validate", self.revalidate_interval) {
                outcome = Some(self.remote.get("/v1/health").success().await.map(drop));
            }
            if let Some(outcome) = outcome {
                self.health.record("validate", outcome.as_ref().copied());
            }
            _ = revocations.save().await;
            sleep(self.poll_interval.min(self.revalidate_interval)).await;
        }
    }

    async fn ask_about(
        &self,
        caller: Arc<Caller>,
        revocations: &Revocations,
    ) -> anyhow::Result<()> {
        let question = json!({"token": String::from_utf8_lossy(caller.token())});
        let reply = self.remote.post("/v1/token/validate", &question).success().await?;
        let reply: Value = serde_json::from_slice(&reply).unwrap_or_default();
        if !reply["valid"].as_bool().context("the reply does not say whether the token is valid")? {
            let id = caller.claims().id.clone();
            let reach = Reach::Signer(caller.signer().clone());
            let now = Moment::now();
            let mut revocation =
                Revocation::new(Level::Token, id, reach, "broker validation".into(), now);
            revocation.conditions.expiry = Expiry::of(&caller, now);
            revocation.conditions.until = reply["suspended_until"].as_i64();
            revocations.learn(revocation);
        }
        self.in_use.answered(&caller, Instant::now());
        Ok(())
    }
}
