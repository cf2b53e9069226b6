//! When a program reloads its configuration, and how the outcome is reported.

use std::sync::Arc;

use futures_util::future::OptionFuture;
use tokio::signal::unix::Signal;
use tokio::time::sleep;
use tracing::{error, info, warn};

use crate::audit::{Audit, Event};
use crate::support::files::watch::{self, FileVersions};

#[derive(Clone, Copy)]
pub enum Trigger {
    Hangup,
    FilesChanged,
}

pub trait Reloadable {
    /// The configuration's files, as they were when last read.
    async fn watched_files(&self) -> FileVersions;

    /// Whether the program acts on this trigger at present.
    fn reloads_on(&self, _trigger: Trigger) -> bool {
        true
    }

    /// Applies the whole new configuration or none of it, and passes the outcome to [`report`].
    async fn reload_and_report(&self);
}

/// Reloads on SIGHUP, and when a watched file has changed. It never returns.
pub async fn run(program: Arc<impl Reloadable>, mut hangup: Option<Signal>) {
    let mut last_poll = None;
    loop {
        let trigger = tokio::select! {
            Some(Some(())) = OptionFuture::from(hangup.as_mut().map(Signal::recv)) => Trigger::Hangup,
            () = sleep(watch::POLL_INTERVAL) => {
                if !program.watched_files().await.have_changed_and_settled(&mut last_poll) {
                    continue;
                }
                Trigger::FilesChanged
            }
        };
        if program.reloads_on(trigger) {
            program.reload_and_report().await;
        }
    }
}

/// Writes a reload's audit record and its log line. `needs_restart` names the changed settings
/// that the reload could not apply.
pub fn report(audit: &Audit, error: Option<&anyhow::Error>, needs_restart: &[&str]) {
    let error = error.map(|error| format!("{error:#}"));
    audit.record(Event::reload(error.as_deref()));
    if let Some(error) = error {
        error!(error, "the new configuration is ignored, and the old one stays");
    } else if needs_restart.is_empty() {
        info!("configuration reloaded");
    } else {
        warn!(
            settings = needs_restart.join(", "),
            "configuration reloaded, but some settings need a restart"
        );
    }
}
