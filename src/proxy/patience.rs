//! The wait for the head of the upstream's reply.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

use super::request_body::{self, Progress, RequestBody};
use super::watchlist::{SWEEP_INTERVAL, Watch};
use crate::config::Config;
use crate::denial::{Denial, Reason};
use crate::policy::route::Route;
use crate::time;

/// The route's timeout runs only while the upstream is the one being waited for, so a long upload
/// does not use it up.
pub struct Patience {
    upstream: Duration,
    client: Duration,
    upload: Option<Rc<Cell<Progress>>>,
}

impl Patience {
    /// A gRPC stream may rightly be silent for long in either direction, and has its own deadline.
    pub fn new(config: &Config, route: &Route, is_grpc: bool, body: &RequestBody) -> Self {
        let limits = &config.limits;
        let (upstream, client) = match is_grpc {
            true => (limits.stream_idle_timeout, limits.stream_idle_timeout),
            false => (config.timeout, limits.body_timeout),
        };
        Self { upstream: route.timeout.unwrap_or(upstream), client, upload: body.progress() }
    }

    pub fn wait<T>(
        &self,
        sent: Instant,
        watch: &Watch,
        mut reply: impl Future<Output = T> + Unpin,
    ) -> impl Future<Output = Result<T, Denial>> {
        let mut timer = None;
        // Most replies come before the watchlist's first sweep, and so never need a timer.
        let is_short = self.upstream.min(self.client) < 2 * SWEEP_INTERVAL;
        poll_fn(move |cx| {
            if let Poll::Ready(reply) = Pin::new(&mut reply).poll(cx) {
                return Poll::Ready(Ok(reply));
            }
            match watch.poll_cut(cx) {
                Poll::Pending if is_short || watch.has_seen_a_sweep() => self
                    .poll_overdue(
                        sent,
                        timer.get_or_insert_with(|| Box::pin(sleep_until(sent))),
                        cx,
                    )
                    .map(Err),
                cut => cut.map(Err),
            }
        })
    }

    #[cold]
    fn poll_overdue(
        &self,
        sent: Instant,
        timer: &mut Pin<Box<Sleep>>,
        cx: &mut Context<'_>,
    ) -> Poll<Denial> {
        loop {
            ready!(timer.as_mut().poll(cx));
            let now = Instant::now();
            let deadline = match self.upload.as_ref().map(|progress| progress.get()) {
                Some(Progress { at, awaits_client: true }) if at + self.client <= now => {
                    return Poll::Ready(request_body::stalled());
                }
                Some(Progress { at, awaits_client: true }) => at + self.client,
                Some(Progress { at, .. }) => at.max(sent) + self.upstream,
                None => sent + self.upstream,
            };
            if deadline <= now {
                let why =
                    format!("the upstream did not answer within {}", time::span(self.upstream));
                return Poll::Ready(Reason::UpstreamTimeout.because(why));
            }
            // The upload can change whom we wait for without waking us.
            timer.as_mut().reset(deadline.min(now + self.upstream.min(self.client)));
        }
    }
}
