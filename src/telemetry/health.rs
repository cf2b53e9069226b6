//! How a remote source of revocations, keys or budgets is doing, for `/readyz`, `status`, metrics and the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tracing::{info, warn};

/// Events by what became of them.
pub type Tally = BTreeMap<&'static str, u64>;

pub struct FeedHealth {
    what: &'static str,
    pub issuer: Arc<str>,
    pub url: String,
    state: Mutex<State>,
    caught_up: SetOnce<()>,
}

#[derive(Default)]
struct State {
    last_success: Option<Instant>,
    /// By activity, so that a working one cannot hide a failing one.
    errors: BTreeMap<&'static str, String>,
    /// By topic. The source answers, but something in its answers is amiss.
    warnings: BTreeMap<&'static str, String>,
    events: Tally,
}

#[derive(Serialize)]
pub struct FeedReport {
    pub issuer: Arc<str>,
    pub url: String,
    /// Since the feed last answered. `None` if it never has.
    pub age_seconds: Option<f64>,
    pub error: Option<String>,
    pub events: Tally,
}

impl FeedReport {
    pub fn is_up(&self) -> bool {
        self.age_seconds.is_some() && self.error.is_none()
    }
}

impl FeedHealth {
    pub fn new(what: &'static str, issuer: Arc<str>, url: String) -> Self {
        // A query may hold an API key, and metrics are open to all.
        let url = url.split('?').next().unwrap_or_default().to_owned();
        Self { what, issuer, url, state: Mutex::default(), caught_up: SetOnce::new() }
    }

    /// Logs only changes, so that a dead feed is one line and not one a second.
    pub fn record(&self, activity: &'static str, outcome: Result<(), &anyhow::Error>) {
        let issuer = &*self.issuer;
        let feed = &*self.url;
        let mut state = self.state.lock();
        match outcome {
            Ok(()) => {
                state.last_success = Some(Instant::now());
                if state.errors.remove(activity).is_some() && state.errors.is_empty() {
                    info!(issuer, feed, "{} is back", self.what);
                }
            }
            Err(error) => {
                let error = format!("{error:#}");
                if !state.errors.values().any(|known| *known == error) {
                    warn!(issuer, feed, error, "{} is failing; retrying", self.what);
                }
                state.errors.insert(activity, error);
            }
        }
    }

    /// Sets or clears the warning on a topic, and logs it if it is new.
    pub fn warn_of(&self, topic: &'static str, warning: Option<String>) {
        let warnings = &mut self.state.lock().warnings;
        let Some(warning) = warning else { return drop(warnings.remove(topic)) };
        if warnings.get(topic) != Some(&warning) {
            warn!(issuer = &*self.issuer, feed = self.url, "{warning}");
            warnings.insert(topic, warning);
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let in_full = |warning| format!("the {} {}: {warning}", self.what, self.url);
        self.state.lock().warnings.values().map(in_full).collect()
    }

    pub fn update_events(&self, update: impl FnOnce(&mut Tally)) {
        update(&mut self.state.lock().events);
    }

    /// Whether `activity` is failing, or nothing has succeeded for `interval`.
    pub fn needs_probe(&self, activity: &str, interval: Duration) -> bool {
        let state = self.state.lock();
        state.errors.contains_key(activity)
            || state.last_success.is_none_or(|at| at.elapsed() >= interval)
    }

    /// Marks the feed as caught up, so that start-up stops waiting for it.
    pub fn declare_caught_up(&self) {
        _ = self.caught_up.set(());
    }

    pub async fn caught_up(&self) {
        self.caught_up.wait().await;
    }

    pub fn report(&self) -> FeedReport {
        let state = self.state.lock();
        FeedReport {
            issuer: self.issuer.clone(),
            url: self.url.clone(),
            age_seconds: state.last_success.map(|at| at.elapsed().as_millis() as f64 / 1e3),
            error: state.errors.values().next().cloned(),
            events: state.events.clone(),
        }
    }
}
