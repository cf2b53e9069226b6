//! The log's files: segments named for their first record, and a note of the head.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::Head;

/// Far longer than any record. Stops a file without line ends from filling the memory.
pub(super) const LONGEST_LINE: u64 = 256 << 10;

#[derive(Clone)]
pub struct Folder(pub(super) PathBuf);

#[derive(Clone)]
pub(super) struct Segment {
    pub first: u64,
    pub path: PathBuf,
}

impl Folder {
    pub fn under(state_dir: &Path) -> Self {
        Self(state_dir.join("audit"))
    }

    /// Opens a log at any path, such as an archived copy.
    pub fn at(path: PathBuf) -> Self {
        Self(path)
    }

    pub(super) fn segment(&self, first: u64) -> Segment {
        Segment { first, path: self.0.join(format!("{first:016}.jsonl")) }
    }

    /// Oldest first.
    pub(super) fn segments(&self) -> anyhow::Result<Vec<Segment>> {
        let entries = fs::read_dir(&self.0).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let entries = entries
            .with_context(|| format!("cannot read the audit log in {}", self.0.display()))?;
        let segment = |entry: fs::DirEntry| {
            let first = entry.file_name().to_str()?.strip_suffix(".jsonl")?.parse().ok()?;
            Some(Segment { first, path: entry.path() })
        };
        let mut segments: Vec<_> = entries.into_iter().filter_map(segment).collect();
        segments.sort_by_key(|segment| segment.first);
        Ok(segments)
    }

    /// The newest record known to have been on disk.
    pub(super) fn noted_head(&self) -> Option<Head> {
        fs::read_to_string(self.0.join("head")).ok()?.parse().ok()
    }

    /// Overwrites the note in place and at a fixed length, so that this works even on a full disk.
    pub(super) fn note_head(&self, head: Head) -> io::Result<()> {
        let mut options = File::options();
        let file = options.write(true).create(true).mode(0o600).open(self.0.join("head"))?;
        file.write_all_at(format!("{:<85}\n", head.to_string()).as_bytes(), 0)
    }
}

impl Segment {
    /// Gives `visit` each line, with its line end if it has one.
    pub fn read<T>(
        &self,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<T>,
    ) -> anyhow::Result<Option<T>> {
        let mut read_all = || {
            let mut file = BufReader::new(File::open(&self.path)?);
            let mut line = Vec::new();
            while (&mut file).take(LONGEST_LINE).read_until(b'\n', &mut line)? > 0 {
                if let ControlFlow::Break(found) = visit(&line) {
                    return Ok(Some(found));
                }
                line.clear();
            }
            io::Result::Ok(None)
        };
        match read_all() {
            // The segment was pruned after it was listed.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.with_context(|| format!("cannot read {}", self.path.display())),
        }
    }

    pub fn size(&self) -> u64 {
        self.path.metadata().map_or(0, |file| file.len())
    }
}
