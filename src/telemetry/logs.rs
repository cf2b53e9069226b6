//! Logs on standard error: text on a terminal, JSON otherwise.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::level_filters::LevelFilter;
use tracing::{info, warn};
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::denial::Denial;
use crate::policy::Findings;

/// Lines are written on their own thread and dropped past this backlog, so that a blocked pipe
/// cannot stop requests.
const BACKLOG_LINES: usize = 4096;
const REFUSALS_PER_SECOND: u32 = 100;

/// Keep the guard until exit: dropping it flushes.
pub fn start(usual_level: LevelFilter) -> anyhow::Result<WorkerGuard> {
    let level = match std::env::var("CAPGATE_LOG") {
        Ok(name) if !name.is_empty() => name
            .parse()
            .map_err(|_| anyhow!("CAPGATE_LOG must be one of off, error, warn, info and debug"))?,
        _ => usual_level,
    };
    // Libraries stay quiet: their debug lines can hold whole headers.
    let filter = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let (writer, guard) =
        NonBlockingBuilder::default().buffered_lines_limit(BACKLOG_LINES).finish(std::io::stderr());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = if std::io::stderr().is_terminal() {
        lines.boxed()
    } else {
        lines.json().flatten_event(true).boxed()
    };
    tracing_subscriber::registry().with(lines).with(filter).try_init()?;
    Ok(guard)
}

/// Logs each refusal, up to a rate at which a flood costs little. Metrics count them all.
pub struct RefusalLog(Mutex<Second>);

struct Second {
    began: Instant,
    refusals: u32,
}

impl RefusalLog {
    pub fn new() -> Self {
        Self(Mutex::new(Second { began: Instant::now(), refusals: 0 }))
    }

    pub fn record(
        &self,
        what: &str,
        denial: &Denial,
        findings: &Findings,
        client: std::net::IpAddr,
        request_id: &str,
    ) {
        self.report_unlogged();
        let refusals = {
            let mut second = self.0.lock();
            second.refusals = second.refusals.saturating_add(1);
            second.refusals
        };
        if refusals > REFUSALS_PER_SECOND {
            return;
        }
        let caller = findings.caller.as_deref();
        macro_rules! log {
            ($level:ident) => {
                $level!(
                    reason = denial.reason.name(),
                    detail = &*denial.message,
                    cause = denial.cause.as_deref(),
                    route = findings.route.map(|route| &*route.name),
                    issuer = caller.map(|caller| &*caller.issuer().name),
                    subject = caller.map(|caller| &*caller.claims().subject),
                    token_id = caller.map(|caller| &*caller.claims().id),
                    %client,
                    request_id,
                    "{what}"
                )
            };
        }
        if denial.cause.is_some() { log!(warn) } else { log!(info) }
    }

    pub fn report_unlogged(&self) {
        let mut second = self.0.lock();
        if second.began.elapsed() >= Duration::from_secs(1) {
            let count = second.refusals.saturating_sub(REFUSALS_PER_SECOND);
            *second = Second { began: Instant::now(), refusals: 0 };
            if count > 0 {
                warn!(count, "more refusals than are logged one by one");
            }
        }
    }
}
