//! How far one request has come, whom it is waiting for, and how long it may wait. No I/O.

use std::time::Duration;

use tokio::time::Instant;

use super::limits::Limits;
use crate::denial::{Denial, Reason};
use crate::support::time;

/// An HTTP/2 client reports what it has read only about once for each half of its window, which
/// may hold megabytes. So it gets one more `body_timeout` for each this many bytes handed to it.
const BYTES_PER_TIMEOUT: u32 = 512 << 10;
const MOST_TIMEOUTS_IN_CREDIT: u32 = 7;

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For the head of the upstream's reply.
    pub reply_head: Duration,
    /// For a client that should be sending or reading.
    pub client: Duration,
    /// For the rest of an upload whose reply is over.
    pub body: Duration,
    /// For more of a reply that has begun.
    pub stream_idle: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Upload {
    AwaitsClient,
    AwaitsUpstream,
    /// Also for a request without a body.
    Done,
    /// The client broke it off.
    Broken,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    /// The request has not been forwarded yet. Each step on the way there has its own timeout.
    AwaitsDecision,
    AwaitsHead,
    AwaitsUpstream,
    AwaitsClient,
    /// After a 101 there are only bytes, and the connection's own timeouts apply.
    Tunnel,
    Done,
}

/// What a request has waited too long for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stall {
    ClientSending,
    ClientReading,
    UpstreamAnswering(Duration),
    UpstreamReading,
}

pub struct Progress {
    pub timeouts: Timeouts,
    upload: Upload,
    reply: Reply,
    pub uploaded: usize,
    /// When either direction last moved, or began to wait for someone else.
    moved_at: Instant,
    /// By when a slow client will have read what it has been handed.
    read_by: Instant,
}

impl Timeouts {
    pub fn new(limits: &Limits) -> Self {
        Self {
            reply_head: limits.stream_idle_timeout,
            client: limits.body_timeout,
            body: limits.body_timeout,
            stream_idle: limits.stream_idle_timeout,
        }
    }
}

impl Progress {
    pub fn new(timeouts: Timeouts, now: Instant) -> Self {
        Self {
            timeouts,
            upload: Upload::Done,
            reply: Reply::AwaitsDecision,
            uploaded: 0,
            moved_at: now,
            read_by: now,
        }
    }

    pub fn upload(&self) -> Upload {
        self.upload
    }

    pub fn reply(&self) -> Reply {
        self.reply
    }

    pub fn read_by(&self) -> Instant {
        self.read_by
    }

    pub fn set_upload(&mut self, upload: Upload, now: Instant) {
        if self.upload != Upload::Broken {
            self.upload = upload;
        }
        self.note_movement(now);
    }

    pub fn set_reply(&mut self, reply: Reply, now: Instant) {
        self.reply = reply;
        self.note_movement(now);
    }

    pub fn note_movement(&mut self, at: Instant) {
        self.moved_at = self.moved_at.max(at);
    }

    /// Gives an HTTP/2 client time to read `bytes` more.
    pub fn credit_reader(&mut self, bytes: usize, now: Instant) {
        let timeout = self.timeouts.body;
        let bytes = bytes.min(BYTES_PER_TIMEOUT as usize) as u32;
        let read_by = self.read_by.max(now) + timeout / BYTES_PER_TIMEOUT * bytes;
        self.read_by = read_by.min(now + timeout * MOST_TIMEOUTS_IN_CREDIT);
    }

    /// Does not count the time until `at` against this stream's reader, since the shared socket was
    /// full. The allowance is capped, or a stalled stream could hide behind a busy one.
    pub fn excuse_reader_until(&mut self, at: Instant) {
        let latest = self.moved_at + self.timeouts.body * MOST_TIMEOUTS_IN_CREDIT;
        self.read_by = self.read_by.max(at.min(latest));
    }

    /// Whether the upstream may be sitting on enough of this upload to use up an HTTP/2 window.
    pub fn may_fill_window(&self) -> bool {
        const SMALLEST_WINDOW: usize = 65_535;
        self.uploaded > SMALLEST_WINDOW / 4
            && (self.reply == Reply::AwaitsHead || self.upload == Upload::AwaitsUpstream)
    }

    /// When the request must end unless something moves, and whose fault that would be.
    pub fn deadline(&self) -> Option<(Instant, Stall)> {
        let Timeouts { reply_head, client, body, stream_idle } = self.timeouts;
        let (timeout, stall) = match (self.reply, self.upload) {
            (Reply::AwaitsDecision | Reply::Tunnel, _) => return None,
            (Reply::AwaitsClient, _) => {
                return Some((self.moved_at.max(self.read_by) + client, Stall::ClientReading));
            }
            (Reply::Done, Upload::AwaitsClient) => (body, Stall::ClientSending),
            (Reply::Done, _) => (body, Stall::UpstreamReading),
            (_, Upload::AwaitsClient) => (client, Stall::ClientSending),
            (Reply::AwaitsHead, _) => (reply_head, Stall::UpstreamAnswering(reply_head)),
            (Reply::AwaitsUpstream, _) => (stream_idle, Stall::UpstreamAnswering(stream_idle)),
        };
        Some((self.moved_at + timeout, stall))
    }
}

impl From<Stall> for Denial {
    fn from(stall: Stall) -> Self {
        match stall {
            Stall::ClientSending => Reason::BadRequest.because("the request body stopped arriving"),
            Stall::ClientReading => {
                Reason::BadRequest.because("the client stopped reading the reply")
            }
            Stall::UpstreamAnswering(timeout) => Reason::UpstreamTimeout
                .because(format!("the upstream did not answer within {}", time::span(timeout))),
            Stall::UpstreamReading => {
                Reason::UpstreamTimeout.because("the upstream stopped reading the request body")
            }
        }
    }
}

/// The bytes that a socket has taken from us and its peer has not yet acknowledged.
///
/// The kernel reports room for writing only once a third of its buffer is free, which can take a
/// slow reader minutes. A backlog that changes shows that the peer is reading all the same.
#[derive(Clone, Copy, Default)]
pub struct Backlog(Option<usize>);

impl Backlog {
    /// Whether `bytes` differs from the last reading. The first reading counts as a change.
    pub fn has_changed(&mut self, bytes: usize) -> bool {
        self.0.replace(bytes) != Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn progress(now: Instant) -> Progress {
        let timeouts = Timeouts {
            reply_head: 30 * SECOND,
            client: 60 * SECOND,
            body: 60 * SECOND,
            stream_idle: 3600 * SECOND,
        };
        Progress::new(timeouts, now)
    }

    #[test]
    fn the_upstreams_timeout_does_not_run_while_the_client_is_the_one_awaited() {
        let start = Instant::now();
        let mut progress = progress(start);
        progress.set_reply(Reply::AwaitsHead, start);
        progress.set_upload(Upload::AwaitsClient, start);
        assert_eq!(progress.deadline(), Some((start + 60 * SECOND, Stall::ClientSending)));

        progress.set_upload(Upload::Done, start + 50 * SECOND);
        let stall = Stall::UpstreamAnswering(30 * SECOND);
        assert_eq!(progress.deadline(), Some((start + 80 * SECOND, stall)));
    }

    #[test]
    fn a_reader_of_10_kb_a_second_is_never_overdue_with_a_window_of_6_mb() {
        let mut now = Instant::now();
        let mut progress = progress(now);
        for bytes in [6_000_000].into_iter().chain([3_000_000; 20]) {
            for _ in 0..bytes / 50_000 {
                progress.credit_reader(50_000, now);
            }
            progress.set_reply(Reply::AwaitsClient, now);
            now += 300 * SECOND;
            assert!(now < progress.deadline().unwrap().0);
        }
        assert!(progress.deadline().unwrap().0 < now + 200 * SECOND);
    }
}
