//! Every deadline of a client connection, on one timer that requests never have to touch.

use std::cell::{RefCell, RefMut};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::head::Heads;
use crate::config::Limits;

/// A client that has left and one that has only finished sending look the same. The second kind
/// shuts its side right after its request, and then keeps reading.
const HALF_CLOSE_GRACE: Duration = Duration::from_secs(1);

pub struct Activity {
    state: RefCell<State>,
    pub heads: Heads,
}

pub struct State {
    open_requests: usize,
    /// Since when we have waited for the rest of a request head.
    head_began: Option<Instant>,
    last_read: Instant,
    last_write: Instant,
    write_blocked: bool,
    input_ended: Option<Instant>,
    left_input_unread: bool,
    /// hyper may still read on through that input, to keep the connection.
    is_skipping_input: bool,
    has_replied: bool,
    style: Style,
    /// When the last request of a multiplexed connection ended.
    idle_since: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// Plain HTTP/1. hyper does not read while a reply is due, so we watch for the client leaving.
    HalfClosing,
    /// HTTP/1 over TLS, and tunnels.
    AlwaysReading,
    /// HTTP/2, where traffic between requests is no sign of one.
    Multiplexed,
}

/// Counts as an open request until dropped.
pub struct Busy(Rc<Activity>);

impl Busy {
    pub fn leave_input_unread(&self) {
        self.0.state().leave_input_unread();
    }
}

impl Activity {
    pub fn new() -> Rc<Self> {
        let now = Instant::now();
        let state = RefCell::new(State {
            open_requests: 0,
            head_began: Some(now),
            last_read: now,
            last_write: now,
            write_blocked: false,
            input_ended: None,
            left_input_unread: false,
            is_skipping_input: false,
            has_replied: false,
            style: Style::AlwaysReading,
            idle_since: now,
        });
        Rc::new(Self { state, heads: Heads::default() })
    }

    pub fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    /// Also tells when the request's head was read.
    pub fn begin_request(self: &Rc<Self>) -> (Busy, Instant) {
        let mut state = self.state();
        state.open_requests += 1;
        state.head_began = None;
        (state.left_input_unread, state.is_skipping_input, state.has_replied) =
            (false, false, false);
        (Busy(Rc::clone(self)), state.last_read)
    }

    /// An upload can outlast its reply.
    pub fn begin_upload(self: &Rc<Self>) -> Busy {
        self.state().open_requests += 1;
        Busy(Rc::clone(self))
    }

    /// There is nothing to read. If hyper was skipping a body, it has got through or gives up.
    pub fn note_no_input(&self) {
        let mut state = self.state();
        if std::mem::take(&mut state.is_skipping_input) && state.awaits_head() {
            self.heads.resume_scan();
        }
    }

    pub fn begin_tunnel(self: &Rc<Self>) -> Busy {
        self.state().set_style(Style::AlwaysReading);
        self.heads.stop_scan();
        self.begin_request().0
    }

    /// Completes when the connection has overstayed a limit. Poll it after the connection, in the
    /// same task: that is how it learns of a nearer deadline.
    pub async fn overdue(&self, limits: &Limits) {
        let (mut timer, mut is_set) = (pin!(sleep(limits.header_timeout)), false);
        // No state but the unusual ones has a deadline nearer than this.
        let nearest_usual = limits.idle_timeout.min(limits.stream_idle_timeout);
        poll_fn(|cx| {
            let state = self.state();
            if is_set && state.is_usual() && !timer.is_elapsed() {
                return Poll::Pending;
            }
            let (deadline, now) = (state.deadline(limits), Instant::now());
            if deadline <= now {
                return Poll::Ready(());
            }
            timer.as_mut().reset(deadline.min(now + nearest_usual));
            is_set = timer.as_mut().poll(cx).is_pending();
            if !is_set {
                cx.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await;
    }
}

impl State {
    pub fn note_read(&mut self) {
        self.last_read = Instant::now();
        if self.awaits_head() {
            self.head_began.get_or_insert(self.last_read);
        }
    }

    fn awaits_head(&self) -> bool {
        self.open_requests == 0 && self.style != Style::Multiplexed
    }

    pub fn set_style(&mut self, style: Style) {
        self.style = style;
        self.head_began = self.head_began.filter(|_| style != Style::Multiplexed);
    }

    pub fn note_write(&mut self, blocked: bool) {
        if !blocked || !self.write_blocked {
            self.last_write = Instant::now();
        }
        (self.write_blocked, self.has_replied) = (blocked, true);
    }

    pub fn note_end_of_input(&mut self) {
        self.input_ended.get_or_insert_with(Instant::now);
    }

    fn leave_input_unread(&mut self) {
        self.left_input_unread = self.style != Style::Multiplexed;
        self.is_skipping_input = self.left_input_unread;
    }

    pub fn awaits_reply(&self) -> bool {
        self.open_requests > 0 && self.input_ended.is_none() && self.style == Style::HalfClosing
    }

    pub fn is_write_blocked(&self) -> bool {
        self.write_blocked
    }

    /// Whether we answered before the client had finished, as with a 413 or a 431.
    pub fn may_still_be_sending(&self) -> bool {
        self.left_input_unread || self.head_began.is_some_and(|began| began < self.last_write)
    }

    /// Idle, or waiting for a reply.
    fn is_usual(&self) -> bool {
        !self.write_blocked && self.head_began.is_none() && self.input_ended.is_none()
    }

    fn deadline(&self, limits: &Limits) -> Instant {
        let last_transfer = self.last_read.max(self.last_write);
        if self.write_blocked {
            return self.last_write + limits.body_timeout;
        }
        if self.open_requests == 0 {
            let idle_since =
                if self.style == Style::Multiplexed { self.idle_since } else { last_transfer };
            let idle_end = idle_since + limits.idle_timeout;
            return self.head_began.map_or(idle_end, |began| began + limits.header_timeout);
        }
        match self.input_ended {
            Some(_) if self.has_replied && self.last_write > self.last_read => {
                last_transfer + HALF_CLOSE_GRACE
            }
            Some(ended) if ended > self.last_read + HALF_CLOSE_GRACE => ended,
            _ => last_transfer + limits.stream_idle_timeout,
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.open_requests -= 1;
        if state.style == Style::Multiplexed {
            state.idle_since = Instant::now();
        } else if state.awaits_head() && !state.is_skipping_input {
            self.0.heads.resume_scan();
        }
    }
}
