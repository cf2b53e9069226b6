//! The state of a client connection, and the timeouts that go with each state.
//!
//! Requests are timed by their own [`Progress`](super::progress::Progress). The connection is timed
//! between requests, while its socket is full, and when the client may have left.

use std::cell::{RefCell, RefMut};
use std::io;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep};

use super::BUFFER;
use super::limits::Limits;
use super::memory_guard::{self, Guarded, MemoryGuard, Pressure};
use super::progress::Backlog;
use super::socket::SocketHandle;
use crate::proxy::wire::Splicer;

/// A client that has left and one that has only finished sending look the same. The second kind
/// shuts its side within this time of its request, and does not answer our writes with a reset.
const HALF_CLOSE_GRACE: Duration = Duration::from_secs(1);

/// How often a full socket is asked whether the client is still reading.
const BACKLOG_INTERVAL: Duration = Duration::from_millis(250);

/// hyper's buffers stay small unless a request, or one piece of a reply, has this size.
const LARGE: usize = 16 << 10;

/// One byte of HTTP/2 can stand for a whole header, whose place in a map takes about this many.
const HTTP2_EXPANSION: usize = 128;

pub struct ConnectionState {
    state: RefCell<State>,
    pub splicer: Splicer,
    pub socket: SocketHandle,
    memory: Guarded,
}

pub struct State {
    protocol: Protocol,
    phase: Phase,
    input: Input,
    may_half_close: bool,
    is_last_request: bool,
    output: Output,
    last_read: Instant,
    last_write: Instant,
    uploads: usize,
    awaiting_upload: Option<Waker>,
    /// The bytes read since the newest request began.
    received: usize,
    has_large_buffers: bool,
    is_reset_for_memory: bool,
    /// The task that polls the connection and its timer.
    task: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    /// hyper does not read while a reply is due, so we watch for the client leaving.
    PlainHttp1,
    /// hyper itself notices the client leaving.
    SecureHttp1,
    Http2,
}

#[derive(Clone, Copy)]
enum Phase {
    /// The first request's head, or a later one that has begun to arrive.
    AwaitingHead {
        since: Instant,
    },
    Serving {
        /// How many replies and uploads are under way.
        transfers: usize,
        /// By when a slow HTTP/2 client will have read the replies that have ended.
        read_by: Option<Instant>,
        /// Whether the reply to the newest request has begun.
        has_replied: bool,
    },
    Idle {
        since: Instant,
    },
    /// An idle HTTP/2 client has been told to close.
    GoingAway {
        since: Instant,
    },
    Tunnel,
}

/// The client's sending side.
#[derive(Clone, Copy, PartialEq)]
enum Input {
    Open,
    /// It is shut, and the client is taken to be waiting for its reply.
    HalfClosed,
    /// It is shut, and the client is taken to have left unless we write before then.
    PresumedGone(Instant),
    /// We have written since it was shut. A client that has left will send a reset by this time.
    Probed(Instant),
}

/// Whether the socket takes what we write.
#[derive(Clone, Copy)]
enum Output {
    Flowing { since: Instant },
    Blocked { moved_at: Instant, checked_at: Instant, backlog: Backlog },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Timeout {
    Idle,
    /// No whole request head has come, or no answer to a GOAWAY.
    Silent,
    /// The client has left, or reads nothing.
    Gone,
}

/// A reply or an upload. The connection is serving until the last of them is dropped.
pub struct Transfer(Rc<ConnectionState>);

/// A request's body that is still being read.
pub struct UploadTransfer(Transfer);

impl ConnectionState {
    pub fn new(socket: SocketHandle, guard: &Rc<MemoryGuard>) -> Rc<Self> {
        let now = Instant::now();
        let state = RefCell::new(State {
            protocol: Protocol::SecureHttp1,
            phase: Phase::AwaitingHead { since: now },
            input: Input::Open,
            may_half_close: true,
            is_last_request: false,
            output: Output::Flowing { since: now },
            last_read: now,
            last_write: now,
            uploads: 0,
            awaiting_upload: None,
            received: 0,
            has_large_buffers: false,
            is_reset_for_memory: false,
            task: None,
        });
        Rc::new_cyclic(|this: &Weak<Self>| Self {
            state,
            splicer: Splicer::default(),
            socket,
            memory: guard.add(this.clone()),
        })
    }

    /// Fails if the connection has been reset for memory, so that the bytes are not parsed.
    pub fn note_read(&self, bytes: usize) -> io::Result<()> {
        self.state().note_read(bytes);
        self.note_input(bytes)
    }

    /// Fails as [`Self::note_read`] does, since what was read so far may turn out to be HTTP/2.
    pub fn set_protocol(&self, protocol: Protocol) -> io::Result<()> {
        let received = {
            let mut state = self.state();
            state.protocol = protocol;
            if protocol == Protocol::Http2 {
                state.phase = Phase::Idle { since: state.last_read };
            }
            state.received
        };
        self.note_input(received)
    }

    fn note_input(&self, bytes: usize) -> io::Result<()> {
        self.memory.note_growth(if self.is_http2() { bytes * HTTP2_EXPANSION } else { bytes });
        if self.state().is_reset_for_memory {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Ok(())
    }

    pub fn note_blocked_write(&self) {
        if self.flowing_since().is_some() {
            let now = Instant::now();
            self.state().output =
                Output::Blocked { moved_at: now, checked_at: now, backlog: Backlog::default() };
            // The buffers before the socket will now fill up.
            self.memory.note_growth(BUFFER);
        }
    }

    pub fn note_reply_piece(&self, bytes: usize) {
        self.state().has_large_buffers |= bytes >= LARGE;
        self.memory.note_growth(bytes);
    }

    pub fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    pub fn is_http2(&self) -> bool {
        self.state().protocol == Protocol::Http2
    }

    pub fn is_http1_before_reply(&self) -> bool {
        !self.is_http2() && matches!(self.state().phase, Phase::Serving { has_replied: false, .. })
    }

    /// Also tells when the request's head was read.
    pub fn begin_request(self: &Rc<Self>) -> (Transfer, Instant) {
        let transfer = self.begin_transfer();
        let mut state = self.state();
        if let Phase::Serving { has_replied, .. } = &mut state.phase {
            *has_replied = false;
        }
        state.may_half_close = true;
        // The client sent this request before it shut its side, so it is waiting for the reply.
        if matches!(state.input, Input::PresumedGone(_)) {
            state.input = Input::HalfClosed;
        }
        let began = state.last_read;
        drop(state);
        self.memory.note_growth(memory_guard::OVERHEAD);
        (transfer, began)
    }

    pub fn begin_upload(self: &Rc<Self>) -> UploadTransfer {
        self.state().uploads += 1;
        UploadTransfer(self.begin_transfer())
    }

    /// Pending while an HTTP/1 upload goes on after its reply has begun.
    pub fn poll_answered_upload(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.state();
        let has_replied = matches!(state.phase, Phase::Serving { has_replied: true, .. });
        if state.protocol == Protocol::Http2 || state.uploads == 0 || !has_replied {
            return Poll::Ready(());
        }
        state.awaiting_upload = Some(cx.waker().clone());
        Poll::Pending
    }

    fn begin_transfer(self: &Rc<Self>) -> Transfer {
        match &mut self.state().phase {
            Phase::Serving { transfers, .. } => *transfers += 1,
            Phase::Tunnel => {}
            phase => *phase = Phase::Serving { transfers: 1, read_by: None, has_replied: false },
        }
        Transfer(Rc::clone(self))
    }

    pub fn begin_tunnel(&self) {
        let mut state = self.state();
        state.phase = Phase::Tunnel;
        state.input = Input::Open;
        self.splicer.stop_scan();
    }

    /// Since when the socket has taken all that we write. `None` if it is full.
    pub fn flowing_since(&self) -> Option<Instant> {
        match self.state().output {
            Output::Flowing { since } => Some(since),
            Output::Blocked { .. } => None,
        }
    }
}

impl memory_guard::Connection for ConnectionState {
    fn reset_if_due(&self, pressure: Pressure) -> bool {
        let mut state = self.state();
        if state.is_reset_for_memory || state.is_spared_at(pressure) {
            return false;
        }
        state.is_reset_for_memory = true;
        self.socket.reset();
        if let Some(task) = state.task.take() {
            task.wake();
        }
        true
    }
}

impl Transfer {
    pub fn begin_reply(&self) {
        if let Phase::Serving { has_replied, .. } = &mut self.0.state().phase {
            *has_replied = true;
        }
    }

    /// Keeps an HTTP/2 connection from counting as idle while the client reads this reply's end.
    pub fn allow_reading_until(&self, until: Instant) {
        if let Phase::Serving { read_by, .. } = &mut self.0.state().phase {
            *read_by = (*read_by).max(Some(until));
        }
    }
}

impl Drop for UploadTransfer {
    fn drop(&mut self) {
        let mut state = self.0.0.state();
        state.uploads -= 1;
        if let Some(waker) = state.awaiting_upload.take() {
            waker.wake();
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let mut state = self.0.state();
        let Phase::Serving { transfers, read_by, .. } = &mut state.phase else { return };
        *transfers -= 1;
        if *transfers > 0 {
            return;
        }
        let read_by = *read_by;
        if state.protocol == Protocol::Http2 {
            let now = Instant::now();
            state.phase = Phase::Idle { since: read_by.map_or(now, |at| at.max(now)) };
        } else {
            // Count idleness from the last transfer. Writing the end of the reply moves that
            // forward.
            state.phase = Phase::Idle { since: state.last_transfer() };
            self.0.splicer.resume_scan();
        }
    }
}

impl State {
    fn note_read(&mut self, bytes: usize) {
        self.last_read = Instant::now();
        // Between HTTP/2 requests there are pings and settings, which are no sign of a request.
        if matches!(self.phase, Phase::Idle { .. }) && self.protocol != Protocol::Http2 {
            self.phase = Phase::AwaitingHead { since: self.last_read };
            self.received = 0;
        }
        self.received = self.received.saturating_add(bytes);
        self.has_large_buffers |= self.received >= LARGE;
    }

    pub fn note_write(&mut self) {
        let now = Instant::now();
        self.last_write = now;
        let was_blocked = matches!(self.output, Output::Blocked { .. });
        if was_blocked {
            self.output = Output::Flowing { since: now };
        }
        match &mut self.phase {
            Phase::Idle { since } if self.protocol != Protocol::Http2 => *since = now,
            // Time in which the client was still reading the last reply does not count.
            Phase::Idle { since } | Phase::AwaitingHead { since } | Phase::GoingAway { since }
                if was_blocked =>
            {
                *since = now.max(*since);
            }
            _ => {}
        }
        if matches!(self.input, Input::HalfClosed | Input::PresumedGone(_)) {
            self.input = Input::Probed(now + HALF_CLOSE_GRACE);
        }
    }

    pub fn note_shutdown(&mut self) {
        self.output = Output::Flowing { since: self.last_write };
    }

    /// Whether the end of the client's input would go unnoticed by hyper.
    pub fn needs_watching_for_end_of_input(&self) -> bool {
        matches!(self.phase, Phase::Serving { .. })
            && self.input == Input::Open
            && self.protocol == Protocol::PlainHttp1
    }

    pub fn note_end_of_input(&mut self) {
        let now = Instant::now();
        self.input = if !self.may_half_close {
            Input::PresumedGone(now)
        } else if matches!(self.phase, Phase::Serving { has_replied: true, .. }) {
            Input::PresumedGone(self.last_transfer() + HALF_CLOSE_GRACE)
        } else if now > self.last_read + HALF_CLOSE_GRACE {
            Input::PresumedGone(now)
        } else {
            Input::HalfClosed
        };
    }

    /// For the newest request, the end of the client's input means that the client has left.
    pub fn rule_out_half_close(&mut self) {
        self.may_half_close = false;
        if self.input == Input::HalfClosed {
            self.input = Input::PresumedGone(Instant::now());
        }
    }

    /// The client should send its next request on a new connection, which may reach another replica.
    pub fn take_no_more_requests(&mut self) {
        self.is_last_request = true;
    }

    /// Not during an upload, which hyper would cut if the reply were the connection's last.
    pub fn should_close_after_reply(&self) -> bool {
        self.is_last_request && self.protocol != Protocol::Http2 && self.uploads == 0
    }

    /// True once, after [`Self::take_no_more_requests`].
    pub fn should_send_goaway(&mut self) -> bool {
        self.protocol == Protocol::Http2 && std::mem::take(&mut self.is_last_request)
    }

    pub fn note_going_away(&mut self) {
        self.phase = Phase::GoingAway { since: Instant::now() };
    }

    pub fn last_transfer(&self) -> Instant {
        self.last_read.max(self.last_write)
    }

    /// Whether the connection holds too little memory to be worth resetting.
    fn is_spared_at(&self, pressure: Pressure) -> bool {
        let is_small = !self.has_large_buffers && self.protocol != Protocol::Http2;
        let has_room = pressure < Pressure::Exhausted;
        matches!(self.output, Output::Flowing { .. })
            && match self.phase {
                Phase::Serving { .. } => is_small,
                // It has let go of hyper's buffers, though TLS to the upstream may still hold some.
                Phase::Tunnel => is_small || has_room,
                _ => is_small && has_room,
            }
    }

    /// Whether no deadline is nearer than `idle_timeout` and `stream_idle_timeout`.
    fn is_usual(&self) -> bool {
        matches!(self.phase, Phase::Serving { .. } | Phase::Idle { .. } | Phase::Tunnel)
            && matches!(self.input, Input::Open | Input::HalfClosed)
            && matches!(self.output, Output::Flowing { .. })
    }

    /// When to look again, if at all, or the timeout that has passed.
    fn check(
        &mut self,
        socket: &SocketHandle,
        limits: &Limits,
        now: Instant,
    ) -> Result<Option<Instant>, Timeout> {
        let until = |deadline: Instant, timeout: Timeout| {
            if now < deadline { Ok(Some(deadline)) } else { Err(timeout) }
        };
        if let Output::Blocked { moved_at, checked_at, backlog } = &mut self.output {
            if now >= *checked_at + BACKLOG_INTERVAL {
                *checked_at = now;
                if backlog.has_changed(socket.undelivered()) {
                    *moved_at = now;
                }
                until(*moved_at + limits.body_timeout, Timeout::Gone)?;
            }
            return Ok(Some(*checked_at + BACKLOG_INTERVAL));
        }
        match (self.phase, self.input) {
            (Phase::AwaitingHead { since } | Phase::GoingAway { since }, _) => {
                until(since + limits.header_timeout, Timeout::Silent)
            }
            (Phase::Idle { since }, _) => until(since + limits.idle_timeout, Timeout::Idle),
            (Phase::Tunnel, _) => {
                until(self.last_transfer() + limits.stream_idle_timeout, Timeout::Idle)
            }
            (Phase::Serving { .. }, Input::Open | Input::HalfClosed) => Ok(None),
            (Phase::Serving { .. }, Input::Probed(at)) if at <= now && socket.is_connected() => {
                self.input = Input::HalfClosed;
                Ok(None)
            }
            (Phase::Serving { .. }, Input::Probed(at) | Input::PresumedGone(at)) => {
                until(at, Timeout::Gone)
            }
        }
    }
}

/// The one timer of a connection, which an ordinary request never has to reset.
pub struct Timer<'a> {
    connection: &'a ConnectionState,
    limits: &'a Limits,
    sleep: Pin<Box<Sleep>>,
    is_set: bool,
}

impl<'a> Timer<'a> {
    pub fn new(connection: &'a ConnectionState, limits: &'a Limits) -> Self {
        Self { connection, limits, sleep: Box::pin(sleep(limits.header_timeout)), is_set: false }
    }

    /// Poll it after the connection, in the same task: that is how it learns of a nearer deadline.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Timeout> {
        let mut state = self.connection.state();
        if state.is_reset_for_memory {
            return Poll::Ready(Timeout::Gone);
        }
        if self.is_set && state.is_usual() && !self.sleep.is_elapsed() {
            return Poll::Pending;
        }
        state.task.get_or_insert_with(|| cx.waker().clone());
        let now = Instant::now();
        let latest = now + self.limits.idle_timeout.min(self.limits.stream_idle_timeout);
        let next = match state.check(&self.connection.socket, self.limits, now) {
            Ok(next) => next.map_or(latest, |next| next.min(latest)),
            Err(timeout) => return Poll::Ready(timeout),
        };
        self.sleep.as_mut().reset(next);
        self.is_set = self.sleep.as_mut().poll(cx).is_pending();
        if !self.is_set {
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    pub async fn expired(&mut self) -> Timeout {
        std::future::poll_fn(|cx| self.poll(cx)).await
    }
}
