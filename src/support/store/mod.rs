//! The one thread that talks to SQLite. Jobs run in order, and those that wait together share
//! a commit.

mod file;

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode};
use tokio::sync::oneshot;

pub use self::file::{StateLock, damaged, exists_in, open_read_only, schema_version};

const MOST_JOBS_PER_COMMIT: usize = 512;
const QUIET_BEFORE_CHECKPOINT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, thiserror::Error)]
#[error("the state store failed: {0}")]
pub struct StoreError(String);

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self(match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure | ErrorCode::ReadOnly) => {
                format!("{error}; check that the disk under state_dir is writable and not full")
            }
            _ => error.to_string(),
        })
    }
}

/// Does its part of a transaction, and returns what to call once the outcome is known.
type Job = Box<dyn FnOnce(Result<&Connection, &StoreError>) -> Step + Send>;

struct Step {
    failure: Option<StoreError>,
    finish: Finish,
}

type Finish = Box<dyn FnOnce(Option<&StoreError>)>;

#[derive(Clone)]
pub struct Store {
    jobs: mpsc::Sender<Job>,
}

impl Store {
    /// Opens the store under `state_dir`, making it if there is none, and lets `load` read it.
    pub fn open<T>(
        lock: &StateLock,
        load: impl FnOnce(&Connection, &Path) -> anyhow::Result<T>,
    ) -> anyhow::Result<(Self, T)> {
        let (connection, path) = file::open(lock)?;
        let loaded = load(&connection, &path)?;
        let (jobs, queue) = mpsc::channel();
        std::thread::Builder::new()
            .name("store".into())
            .spawn(move || serve(&connection, &queue))?;
        Ok((Self { jobs }, loaded))
    }

    /// Queues `work`. `done` runs on the store's thread, with `Ok` only once the work is on disk.
    pub fn submit<T: 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
        done: impl FnOnce(Result<T, StoreError>) + Send + 'static,
    ) {
        let job: Job = Box::new(move |connection| {
            let result = connection.map_err(Clone::clone).and_then(|db| Ok(work(db)?));
            Step {
                failure: result.as_ref().err().cloned(),
                finish: Box::new(move |failure| done(failure.cloned().map_or(result, Err))),
            }
        });
        if let Err(mpsc::SendError(job)) = self.jobs.send(job) {
            (job(Err(&stopped())).finish)(None);
        }
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let (reply, result) = oneshot::channel();
        self.submit(work, |outcome| drop(reply.send(outcome)));
        result.await.unwrap_or_else(|_| Err(stopped()))
    }
}

pub fn stopped() -> StoreError {
    StoreError("its thread has stopped".into())
}

fn serve(connection: &Connection, queue: &mpsc::Receiver<Job>) {
    while let Some(first) = next_job(connection, queue) {
        let jobs: Vec<Job> =
            std::iter::once(first).chain(queue.try_iter()).take(MOST_JOBS_PER_COMMIT).collect();
        let mut failure = connection.execute_batch("BEGIN").err().map(StoreError::from);
        let mut finishers = Vec::new();
        for job in jobs {
            let step = job(failure.as_ref().map_or(Ok(connection), Err));
            failure = failure.or(step.failure);
            finishers.push(step.finish);
        }
        failure = failure.or_else(|| connection.execute_batch("COMMIT").err().map(Into::into));
        if failure.is_some() {
            // Fails if SQLite has rolled back by itself, as it does on a full disk.
            _ = connection.execute_batch("ROLLBACK");
        }
        for finish in finishers {
            finish(failure.as_ref());
        }
    }
}

fn next_job(connection: &Connection, queue: &mpsc::Receiver<Job>) -> Option<Job> {
    queue.recv_timeout(QUIET_BEFORE_CHECKPOINT).ok().or_else(|| {
        // Checkpoint when idle: SQLite silently drops a damaged write-ahead log, so keep little in
        // it.
        _ = connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)");
        queue.recv().ok()
    })
}
