//! The audit log: events are queued here, and a thread of its own chains and writes them.

pub mod chain;
mod event;
mod folder;
pub mod query;
mod rate_limit;
pub mod verify;
mod writer;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use serde::Serialize;
use tokio::sync::oneshot;

pub use self::chain::Head;
pub use self::event::{Event, Kind, Outcome};
pub use self::folder::Folder;
pub use self::rate_limit::EventClass;
use self::rate_limit::RateLimits;
use self::writer::Writer;

/// How much may wait for the disk. Request events may fill only half of it, so that they cannot
/// crowd out a revocation.
const QUEUE_BYTES: usize = 8 << 20;

/// A disk that hangs must not hold up a revocation or an exit.
const LONGEST_FLUSH: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Audit(Arc<Shared>);

struct Shared {
    folder: Folder,
    max_size: AtomicU64,
    queue: Mutex<Queue>,
    has_work: Condvar,
    rate_limits: RateLimits,
    report: Mutex<Report>,
}

#[derive(Default)]
struct Queue {
    /// One event a line.
    lines: Vec<u8>,
    /// Events that were only counted, by type and reason.
    summarised: BTreeMap<(&'static str, &'static str), u64>,
    lost: u64,
    flushes: Vec<oneshot::Sender<()>>,
    is_closed: bool,
}

#[derive(Clone, Default, Serialize)]
pub struct Report {
    pub head: Head,
    pub error: Option<String>,
    /// These three count from the start of the process.
    pub written: u64,
    pub summarised: u64,
    pub lost: u64,
}

impl Audit {
    /// The caller must hold the lock on `state_dir`.
    pub fn open(state_dir: &Path, max_size: u64) -> anyhow::Result<Self> {
        let audit = Self(Arc::new(Shared {
            folder: Folder::under(state_dir),
            max_size: max_size.into(),
            queue: Mutex::default(),
            has_work: Condvar::new(),
            rate_limits: RateLimits::new(),
            report: Mutex::default(),
        }));
        let writer = Writer::resume(audit.clone())?;
        audit.record(
            Event::new(Kind::Started, Outcome::Success).text("version", crate::support::VERSION),
        );
        std::thread::Builder::new().name("audit".into()).spawn(|| writer.run())?;
        Ok(audit)
    }

    pub fn folder(&self) -> &Folder {
        &self.0.folder
    }

    pub fn set_max_size(&self, bytes: u64) {
        self.0.max_size.store(bytes, Relaxed);
    }

    pub fn record(&self, event: Event) {
        self.enqueue(&event, QUEUE_BYTES);
    }

    pub fn record_request(&self, event: Event) {
        self.enqueue(&event, QUEUE_BYTES / 2);
    }

    /// Records the event, or only counts it if too many like it have come. True if recorded.
    pub fn record_or_count(
        &self,
        class: EventClass,
        (kind, reason): (Kind, &'static str),
        event: impl FnOnce() -> Event,
    ) -> bool {
        if self.0.rate_limits.admit(class) {
            self.record_request(event());
            return true;
        }
        let mut queue = self.0.queue.lock();
        if queue.summarised.is_empty() {
            self.0.has_work.notify_one();
        }
        *queue.summarised.entry((kind.name(), reason)).or_default() += 1;
        false
    }

    fn enqueue(&self, event: &Event, room: usize) {
        let mut queue = self.0.queue.lock();
        if queue.lines.len() >= room {
            queue.lost += 1;
            return;
        }
        if queue.lines.is_empty() {
            self.0.has_work.notify_one();
        }
        queue.lines.extend_from_slice(event.members());
        queue.lines.push(b'\n');
    }

    /// Waits until all that was recorded is on disk, or the attempt has failed.
    pub async fn flush(&self) {
        self.flush_with(|_| {}).await;
    }

    /// Closes the log if a start-up step failed, so that the next start does not report a crash.
    pub async fn close_if_failed<T>(&self, step: anyhow::Result<T>) -> anyhow::Result<T> {
        if step.is_err() {
            self.close().await;
        }
        step
    }

    /// Ends the log with a record that says nothing is missing.
    pub async fn close(&self) {
        self.flush_with(|queue| queue.is_closed = true).await;
    }

    async fn flush_with(&self, prepare: impl FnOnce(&mut Queue)) {
        let (done, flushed) = oneshot::channel();
        {
            let mut queue = self.0.queue.lock();
            prepare(&mut queue);
            queue.flushes.push(done);
        }
        self.0.has_work.notify_one();
        _ = tokio::time::timeout(LONGEST_FLUSH, flushed).await;
    }

    pub fn report(&self) -> Report {
        let report = self.0.report.lock().clone();
        Report { lost: report.lost + self.0.queue.lock().lost, ..report }
    }
}
