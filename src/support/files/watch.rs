//! Which files a configuration was made from, and whether they have changed since.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

thread_local! {
    /// The files read so far. A thread-local, so that no setting can read a file without its being
    /// watched.
    static READ: RefCell<Option<FileVersions>> = const { RefCell::new(None) };
}

/// Follows links, so swapping a ConfigMap's `..data` is a change. `None` if there is no file.
type FileVersion = Option<(u64, u64, i64, i64)>;

#[derive(Clone, Default, PartialEq)]
pub struct FileVersions(BTreeMap<PathBuf, FileVersion>);

fn file_version(path: &Path) -> FileVersion {
    path.metadata().ok().map(|file| (file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

pub(super) fn note(path: &Path) {
    READ.with_borrow_mut(|read| {
        if let Some(FileVersions(file_versions)) = read {
            file_versions.entry(path.to_owned()).or_insert_with(|| file_version(path));
        }
    });
}

pub fn files_read_by<T>(work: impl FnOnce() -> T) -> (T, FileVersions) {
    READ.set(Some(FileVersions::default()));
    (work(), READ.take().unwrap_or_default())
}

/// How often files are polled. A change counts once two polls agree, so that a file is not read
/// while it is being written.
pub const POLL_INTERVAL: Duration = Duration::from_millis(400);

impl FileVersions {
    /// Whether the files have changed and then stayed the same for one poll. Call it every
    /// [`POLL_INTERVAL`], with the same `last_poll`.
    pub fn have_changed_and_settled(&self, last_poll: &mut Option<Self>) -> bool {
        let current = Some(self.now()).filter(|current| current != self);
        current.is_some() & (std::mem::replace(last_poll, current) == *last_poll)
    }

    /// The same files as they are now.
    pub fn now(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), file_version(path))).collect())
    }

    pub fn with(mut self, more: Self) -> Self {
        self.0.extend(more.0);
        self
    }
}
