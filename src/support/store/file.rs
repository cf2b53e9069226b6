//! The database file: its schema, its version, and the checks before it is believed.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::StoreError;

const FILE_NAME: &str = "capgate.db";
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"capg");
const SCHEMA_VERSION: i32 = 2;
const SCHEMA_1: &str = include_str!("schema.sql");
const FROM_1_TO_2: &str = include_str!("schema-2.sql");

/// Holds `state_dir` for this process. Two sidecars there would miss each other's revocations.
pub struct StateLock {
    directory: PathBuf,
    _held: File,
}

impl StateLock {
    pub fn acquire(directory: &Path) -> anyhow::Result<Self> {
        let shown = directory.display();
        let held = fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(directory)
            .and_then(|()| File::create(directory.join("lock")))
            .with_context(|| {
                format!("cannot write to {shown}; set state_dir to a writable folder")
            })?;
        match held.try_lock() {
            Ok(()) => Ok(Self { directory: directory.to_owned(), _held: held }),
            Err(TryLockError::WouldBlock) => {
                bail!(
                    "another capgate is using {shown}; give each its own state_dir. In Kubernetes, use a StatefulSet, or the strategy Recreate"
                )
            }
            Err(TryLockError::Error(error)) => Err(error).context(format!("cannot lock {shown}")),
        }
    }
}

pub fn exists_in(state_dir: &Path) -> bool {
    state_dir.join(FILE_NAME).exists()
}

pub(super) fn open(lock: &StateLock) -> anyhow::Result<(Connection, PathBuf)> {
    let path = lock.directory.join(FILE_NAME);
    if !path.try_exists()? {
        create(&path).with_context(|| format!("cannot create {}", path.display()))?;
    }
    let connection = open_checked(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection
        .execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
             PRAGMA journal_size_limit = 8388608; PRAGMA temp_store = MEMORY",
        )
        .map_err(|error| unreadable(&path, error))?;
    migrate(&connection).map_err(|error| unreadable(&path, error))?;
    Ok((connection, path))
}

/// One transaction changes the tables and the version, so a crash leaves either the old or the new.
fn migrate(connection: &Connection) -> rusqlite::Result<()> {
    if schema_version(connection)? == 1 {
        connection.execute_batch(&format!(
            "BEGIN IMMEDIATE; {FROM_1_TO_2} PRAGMA user_version = 2; COMMIT"
        ))?;
    }
    Ok(())
}

/// A file that is opened read-only stays at the version that wrote it.
pub fn schema_version(connection: &Connection) -> rusqlite::Result<i32> {
    connection.pragma_query_value(None, "user_version", |row| row.get(0))
}

/// For commands that look at a sidecar's state, whether or not it runs. `None` if it has none yet.
pub fn open_read_only(state_dir: &Path) -> anyhow::Result<Option<(Connection, PathBuf)>> {
    let path = state_dir.join(FILE_NAME);
    if !path.try_exists().with_context(|| format!("cannot read {}", path.display()))? {
        return Ok(None);
    }
    Ok(Some((open_checked(&path, OpenFlags::SQLITE_OPEN_READ_ONLY)?, path)))
}

/// Built aside and renamed, so that a file without the schema is always damage, never a new start.
fn create(path: &Path) -> anyhow::Result<()> {
    if fs::metadata(path.with_extension("db-wal")).is_ok_and(|log| log.len() > 0) {
        bail!(
            "it is missing, but its log {FILE_NAME}-wal is there; restore it, or move the log away too"
        );
    }
    let directory = crate::support::files::directory_of(path);
    let draft = tempfile::NamedTempFile::new_in(directory)?;
    Connection::open(draft.path())
        .and_then(|connection| {
            connection.execute_batch(&format!(
                "BEGIN; PRAGMA application_id = {APPLICATION_ID};
                 PRAGMA user_version = {SCHEMA_VERSION}; {SCHEMA_1} {FROM_1_TO_2} COMMIT"
            ))
        })
        .map_err(StoreError::from)?;
    draft.persist_noclobber(path)?;
    Ok(File::open(directory)?.sync_all()?)
}

fn open_checked(path: &Path, flags: OpenFlags) -> anyhow::Result<Connection> {
    // SQLite would take an empty file for a new database, and delete the log beside it.
    if fs::metadata(path)?.len() == 0 {
        return Err(damaged(path, "it is empty"));
    }
    let failed = |error| unreadable(path, error);
    let connection = Connection::open_with_flags(path, flags).map_err(failed)?;
    connection.busy_timeout(Duration::from_secs(5)).map_err(failed)?;
    let number = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0));
    let version = schema_version(&connection).map_err(failed)?;
    if version > SCHEMA_VERSION {
        bail!(
            "{} has schema version {version}, and this capgate knows only {SCHEMA_VERSION}; \
             run the newer capgate that wrote it",
            path.display()
        );
    }
    if version < 1 || number("application_id").map_err(failed)? != APPLICATION_ID {
        return Err(damaged(path, "it is not a capgate database"));
    }
    let verdict: String =
        connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(failed)?;
    if verdict != "ok" {
        return Err(damaged(path, verdict.replace('\n', " ")));
    }
    Ok(connection)
}

fn unreadable(path: &Path, error: rusqlite::Error) -> anyhow::Error {
    match error.sqlite_error_code() {
        Some(ErrorCode::NotADatabase | ErrorCode::DatabaseCorrupt) => damaged(path, error),
        _ => anyhow!("cannot open {}: {}", path.display(), StoreError::from(error)),
    }
}

pub fn damaged(path: &Path, how: impl Display) -> anyhow::Error {
    anyhow!(
        "{} is corrupt ({how}). It holds revocations and spent budgets, so capgate will not run \
         without it: restore it from a backup, or move {FILE_NAME}* away to start with none",
        path.display()
    )
}
