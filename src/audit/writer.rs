//! The one thread that appends to the log, starts new segments and prunes old ones.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::mem::take;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use tokio::sync::oneshot;
use tracing::{error, info};

use super::chain::{Flaw, Link};
use super::folder::{LONGEST_LINE, Segment};
use super::{Audit, Event, Head, Kind, Outcome, Queue};

/// The pause between two writes, so that a busy log syncs many records at once.
const PAUSE: Duration = Duration::from_millis(50);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
const SUMMARY_INTERVAL: Duration = Duration::from_secs(5);
const HEAD_LOG_INTERVAL: Duration = Duration::from_secs(60);

/// The number of files over which `max_size` is spread.
const SEGMENTS: u64 = 16;

pub(super) struct Writer {
    audit: Audit,
    head: Head,
    segment: Segment,
    /// Events taken from the queue and not yet on disk, one a line.
    pending: Vec<u8>,
    records: Vec<u8>,
    summarised_at: Instant,
    head_logged_at: Instant,
}

impl Writer {
    /// Takes up the chain where it ends, and records whatever is missing there.
    pub fn resume(audit: Audit) -> anyhow::Result<Self> {
        let folder = audit.folder();
        (fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder.0))
            .with_context(|| format!("cannot create {}", folder.0.display()))?;
        let segments = folder.segments()?;
        let mut last = None;
        for segment in segments.iter().rev() {
            last = last_record(segment).with_context(|| segment.path.display().to_string())?;
            if last.is_some() {
                break;
            }
        }
        let mut head = last.as_ref().map(|link| link.head).unwrap_or_default();
        let loss = |detail: &str| {
            audit.record(Event::new(Kind::Loss, Outcome::Failure).text("detail", detail));
        };
        // Continue from the noted head, so that the chain keeps a gap that `verify` will report.
        if let Some(noted) = folder.noted_head().filter(|it| it.seq >= head.seq && *it != head) {
            error!(%noted, found = %head, "the end of the audit log is missing or changed");
            loss(&format!("the log had reached {noted}, and was found ending at {head}"));
            audit.0.report.lock().lost = (noted.seq - head.seq).max(1);
            head = noted;
        } else if last.is_some_and(|link| link.kind != Kind::Stopped.name()) {
            loss("the last run did not close the log, so its final events may be missing");
        }
        audit.0.report.lock().head = head;
        Ok(Self {
            segment: segments
                .last()
                .cloned()
                .unwrap_or_else(|| folder.segment(head.seq.saturating_add(1))),
            audit,
            head,
            pending: Vec::new(),
            records: Vec::new(),
            summarised_at: Instant::now(),
            head_logged_at: Instant::now(),
        })
    }

    pub fn run(mut self) {
        let mut pause = Duration::ZERO;
        loop {
            let (flushes, is_last) = self.take_work(pause);
            let outcome = self.write_pending();
            pause = if outcome.is_ok() { PAUSE } else { PAUSE_AFTER_FAILURE };
            self.report(outcome, is_last);
            for flush in flushes {
                _ = flush.send(());
            }
            if is_last {
                return;
            }
        }
    }

    fn take_work(&mut self, pause: Duration) -> (Vec<oneshot::Sender<()>>, bool) {
        let shared = self.audit.0.clone();
        let mut queue = shared.queue.lock();
        shared.has_work.wait_while_for(&mut queue, |queue| queue.flushes.is_empty(), pause);
        let summary_due = self.summarised_at + SUMMARY_INTERVAL;
        let is_urgent = |queue: &Queue| !queue.flushes.is_empty();
        while self.pending.is_empty()
            && queue.lines.is_empty()
            && queue.lost == 0
            && !is_urgent(&queue)
        {
            if queue.summarised.is_empty() {
                shared.has_work.wait(&mut queue);
            } else if shared.has_work.wait_until(&mut queue, summary_due).timed_out() {
                break;
            }
        }
        // Retry a failed write before taking more events. Meanwhile the queue fills up, and counts
        // the events that it has to drop.
        if self.pending.is_empty() || queue.is_closed {
            self.pending.append(&mut queue.lines);
            queue.lines.shrink_to(2 * self.pending.len());
            if is_urgent(&queue) || summary_due <= Instant::now() {
                self.summarise(take(&mut queue.summarised));
            }
            if let lost @ 1.. = take(&mut queue.lost) {
                shared.report.lock().lost += lost;
                let loss = Event::new(Kind::Loss, Outcome::Failure).value("count", lost);
                self.add(&loss.text("detail", "events came faster than the disk took them"));
            }
        }
        if queue.is_closed {
            self.add(&Event::new(Kind::Stopped, Outcome::Success));
        }
        (take(&mut queue.flushes), queue.is_closed)
    }

    fn summarise(&mut self, counts: BTreeMap<(&'static str, &'static str), u64>) {
        if counts.is_empty() {
            return;
        }
        let count = counts.values().sum::<u64>();
        let mut by_type = BTreeMap::<_, BTreeMap<_, _>>::new();
        for ((kind, reason), count) in counts {
            by_type.entry(kind).or_default().insert(reason, count);
        }
        self.add(
            &Event::new(Kind::Summary, Outcome::Success)
                .value("count", count)
                .value("counts", by_type),
        );
        self.audit.0.report.lock().summarised += count;
        self.summarised_at = Instant::now();
    }

    fn add(&mut self, event: &Event) {
        self.pending.extend_from_slice(event.members());
        self.pending.push(b'\n');
    }

    fn write_pending(&mut self) -> anyhow::Result<()> {
        let max_size = self.audit.0.max_size.load(Relaxed);
        let batch_size = self.pending.len();
        while !self.pending.is_empty() {
            if self.segment.size() >= max_size / SEGMENTS {
                self.start_segment(max_size)?;
            }
            let room = (max_size / SEGMENTS).saturating_sub(self.segment.size());
            let mut head = self.head;
            let mut taken = 0;
            self.records.clear();
            for end in memchr::memchr_iter(b'\n', &self.pending) {
                head.append(&self.pending[taken..end], &mut self.records);
                taken = end + 1;
                if self.records.len() as u64 >= room {
                    break;
                }
            }
            self.commit(head)?;
            self.pending.drain(..taken);
        }
        self.pending.shrink_to(2 * batch_size);
        self.records.shrink_to(4 * batch_size);
        Ok(())
    }

    /// Starts a new file and prunes old ones. Pruning is recorded in the log first, which is how
    /// `verify` tells it from tampering.
    fn start_segment(&mut self, max_size: u64) -> anyhow::Result<()> {
        let folder = self.audit.folder().clone();
        let mut old = folder.segments()?;
        let next = self.head.seq.saturating_add(1);
        // Leave room for the new segment twice over, since its last record may overshoot the size.
        let mut size = 2 * (max_size / SEGMENTS);
        let first_kept = old.iter().rposition(|segment| {
            size += segment.size();
            size > max_size
        });
        let kept = old.split_off(first_kept.map_or(0, |last_pruned| last_pruned + 1));
        let full = std::mem::replace(&mut self.segment, folder.segment(next));
        if let Some(first_kept) =
            (!old.is_empty()).then(|| kept.first().map_or(next, |it| it.first))
        {
            let pruned = Event::new(Kind::Pruned, Outcome::Success).value("first_kept", first_kept);
            let mut head = self.head;
            self.records.clear();
            head.append(pruned.members(), &mut self.records);
            self.commit(head).inspect_err(|_| self.segment = full)?;
        }
        Ok(old.iter().try_for_each(|segment| fs::remove_file(&segment.path))?)
    }

    /// Appends `records`, which end at `head`, whole or not at all. The file is opened each time,
    /// so that nothing goes to one that has been replaced.
    fn commit(&mut self, head: Head) -> anyhow::Result<()> {
        let path = &self.segment.path;
        let folder = self.audit.folder();
        let append = || {
            let mut file = File::options().append(true).create(true).mode(0o600).open(path)?;
            let before = file.metadata()?.len();
            let written = file.write_all(&self.records).and_then(|()| file.sync_data());
            let listed = || if before == 0 { File::open(&folder.0)?.sync_all() } else { Ok(()) };
            written.and_then(|()| listed()).inspect_err(|_| _ = file.set_len(before))
        };
        append().with_context(|| format!("cannot write {}", path.display()))?;
        // A failure is harmless: an outdated note still names a record that is in the chain.
        _ = folder.note_head(head);
        let mut report = self.audit.0.report.lock();
        report.written += head.seq - self.head.seq;
        report.head = head;
        self.head = head;
        Ok(())
    }

    fn report(&mut self, outcome: anyhow::Result<()>, is_last: bool) {
        let error = outcome.err().map(|error| format!("{error:#}"));
        match (std::mem::replace(&mut self.audit.0.report.lock().error, error.clone()), error) {
            (None, Some(error)) => error!(error, "the audit log is failing; retrying"),
            (Some(_), None) => info!("the audit log is back"),
            _ => {}
        }
        if is_last && !self.pending.is_empty() {
            let count = memchr::memchr_iter(b'\n', &self.pending).count();
            error!(count, "the audit log is still failing at exit, so these events are lost");
        }
        // Logs are usually kept elsewhere, out of reach of whoever could rewrite these files.
        if is_last || self.head_logged_at.elapsed() >= HEAD_LOG_INTERVAL {
            info!(head = %self.head, "audit head");
            self.head_logged_at = Instant::now();
        }
    }
}

/// Reads a segment's last record, and truncates one that a crash left half written.
fn last_record(segment: &Segment) -> anyhow::Result<Option<Link>> {
    let file = File::options().read(true).write(true).open(&segment.path)?;
    let size = file.metadata()?.len();
    let start = size.saturating_sub(LONGEST_LINE);
    let mut tail = vec![0; (size - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    let whole = memchr::memrchr(b'\n', &tail).map_or(0, |end| end + 1);
    if whole < tail.len() {
        file.set_len(start + whole as u64)?;
    }
    for line in tail[..whole].rsplit(|&byte| byte == b'\n') {
        match Link::read(line) {
            Ok(link) => return Ok(Some(link)),
            Err(newer @ Flaw::Newer(_)) => bail!(newer),
            Err(Flaw::Edited) => {}
        }
    }
    Ok(None)
}
