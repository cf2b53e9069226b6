//! Logs on standard error: text on a terminal, JSON otherwise.

use std::io::{IsTerminal, Write};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::level_filters::LevelFilter;
use tracing::warn;
use tracing_appender::non_blocking::{ErrorCounter, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::support::json::canonical::ascii_only;

/// Lines are written on their own thread and dropped past this backlog, so that a blocked pipe
/// cannot stop requests.
const BACKLOG_LINES: usize = 4096;
const REFUSALS_PER_SECOND: u32 = 100;

static DROPPED: OnceLock<ErrorCounter> = OnceLock::new();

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
    let is_terminal = std::io::stderr().is_terminal();
    let backlog = NonBlockingBuilder::default().buffered_lines_limit(BACKLOG_LINES);
    let (writer, guard) =
        if is_terminal { backlog.finish(std::io::stderr()) } else { backlog.finish(AsciiJson) };
    _ = DROPPED.set(writer.error_counter());
    let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false);
    let lines = if is_terminal { lines.boxed() } else { lines.json().flatten_event(true).boxed() };
    tracing_subscriber::registry().with(lines).with(filter).try_init()?;
    Ok(guard)
}

pub fn dropped_lines() -> usize {
    DROPPED.get().map_or(0, ErrorCounter::dropped_lines)
}

/// Escapes all but printable ASCII. JSON allows some control characters, and logs may reach a
/// terminal.
struct AsciiJson;

impl Write for AsciiJson {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let escaped = ascii_only(&String::from_utf8_lossy(line));
        std::io::stderr().write_all(escaped.as_bytes()).map(|()| line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Rate-limits the logging of refusals, so that a flood costs little. Metrics still count them all.
pub struct RefusalLog(Mutex<Second>);

struct Second {
    began: Instant,
    refusals: u32,
}

impl RefusalLog {
    pub fn new() -> Self {
        Self(Mutex::new(Second { began: Instant::now(), refusals: 0 }))
    }

    /// Whether one more may be logged.
    pub fn admits(&self) -> bool {
        self.report_unlogged();
        let mut second = self.0.lock();
        second.refusals = second.refusals.saturating_add(1);
        second.refusals <= REFUSALS_PER_SECOND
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
