//! A client's body on its way: streamed through, or read whole when the decision needs it.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::activity::Busy;
use super::connection::Client;
use super::headers;
use crate::config::Limits;
use crate::denial::{Denial, Reason};
use crate::policy::body::{BodySource, too_large};
use crate::policy::route::Route;
use crate::trust::Caller;

type Error = Box<dyn std::error::Error + Send + Sync>;

pub enum RequestBody {
    Whole(Bytes),
    Streaming(Box<Upload>),
}

pub struct Upload {
    /// What was read for a decision. Shadow mode forwards it even if the reading was given up.
    held: Held,
    incoming: Incoming,
    busy: Busy,
    progress: Rc<Cell<Progress>>,
    leash: Option<oneshot::Receiver<()>>,
    finished: bool,
}

/// Bytes that count against `limits.inspected_total` until dropped.
struct Held {
    bytes: Vec<u8>,
    all_held: Arc<AtomicUsize>,
}

/// When an upload last moved, and whom it has waited for since.
#[derive(Clone, Copy)]
pub struct Progress {
    pub at: Instant,
    pub awaits_client: bool,
}

impl RequestBody {
    pub fn new(incoming: Incoming, client: &Client) -> Self {
        if incoming.is_end_stream() {
            return Self::Whole(Bytes::new());
        }
        Self::Streaming(Box::new(Upload {
            held: Held {
                bytes: Vec::new(),
                all_held: Arc::clone(&client.worker.sidecar.inspected),
            },
            incoming,
            busy: client.activity.begin_upload(),
            progress: Rc::new(Cell::new(Progress { at: Instant::now(), awaits_client: false })),
            leash: None,
            finished: false,
        }))
    }

    /// Dropping the leash fails the upload. It counts as closed once the upload is gone.
    pub fn leash(&mut self) -> Option<oneshot::Sender<()>> {
        let Self::Streaming(upload) = self else { return None };
        let (leash, collar) = oneshot::channel();
        upload.leash = Some(collar);
        Some(leash)
    }

    /// A copy for a second attempt, if the body is at hand.
    pub fn replay(&self) -> Option<Self> {
        match self {
            Self::Whole(bytes) => Some(Self::Whole(bytes.clone())),
            Self::Streaming(_) => None,
        }
    }

    pub fn progress(&self) -> Option<Rc<Cell<Progress>>> {
        match self {
            Self::Whole(_) => None,
            Self::Streaming(upload) => Some(Rc::clone(&upload.progress)),
        }
    }
}

impl Upload {
    async fn collect(&mut self, limits: &Limits) -> Result<Bytes, Denial> {
        let limit = limits.inspected_body;
        if self.incoming.size_hint().lower() > limit as u64 {
            return Err(too_large(limit));
        }
        while !self.incoming.is_end_stream()
            && let Some(frame) = self.incoming.frame().await
        {
            let Ok(data) = frame.map_err(|_| broken())?.into_data() else { continue };
            let to_come = self.incoming.size_hint().exact().map_or(limit, |rest| rest as usize);
            let all_held = self.held.add(&data, to_come);
            if self.held.bytes.len() > limit {
                return Err(too_large(limit));
            }
            if all_held > limits.inspected_total.max(limit) {
                let denial = Reason::Unavailable
                    .because("too many request bodies are being read; try again shortly");
                return Err(denial.caused_by("limits.inspected_total is reached"));
            }
        }
        self.finished = true;
        Ok(self.held.take())
    }

    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if self.leash.as_mut().is_some_and(|leash| Pin::new(leash).poll(cx).is_ready()) {
            self.leash = None;
            return Poll::Ready(Some(Err("the request was ended".into())));
        }
        if !self.held.bytes.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(self.held.take()))));
        }
        let mut polled = Pin::new(&mut self.incoming).poll_frame(cx);
        if polled.is_ready() || !self.progress.get().awaits_client {
            self.progress.set(Progress { at: Instant::now(), awaits_client: polled.is_pending() });
        }
        match &mut polled {
            Poll::Ready(None) => self.finished = true,
            Poll::Ready(Some(Ok(frame))) => {
                frame.trailers_mut().into_iter().for_each(headers::clean_trailers)
            }
            _ => {}
        }
        polled.map_err(Into::into)
    }
}

impl Held {
    /// Returns how much all requests hold together.
    fn add(&mut self, data: &[u8], to_come: usize) -> usize {
        if self.bytes.spare_capacity_mut().len() < data.len() {
            // Doubling, but not past the body's end.
            self.bytes.reserve_exact(data.len() + self.bytes.len().min(to_come));
        }
        self.bytes.extend_from_slice(data);
        self.all_held.fetch_add(data.len(), Relaxed) + data.len()
    }

    fn take(&mut self) -> Bytes {
        Bytes::from_owner(Self {
            bytes: std::mem::take(&mut self.bytes),
            all_held: Arc::clone(&self.all_held),
        })
    }
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.all_held.fetch_sub(self.bytes.len(), Relaxed);
    }
}

pub fn stalled() -> Denial {
    Reason::BadRequest.because("the request body stopped arriving")
}

pub fn broken() -> Denial {
    Reason::BadRequest.because("the request body is cut short or badly framed")
}

impl BodySource for RequestBody {
    async fn read(
        &mut self,
        limits: &Limits,
        route: &Route,
        caller: &Arc<Caller>,
    ) -> Result<Bytes, Denial> {
        let whole = match self {
            Self::Whole(bytes) => return bytes.read(limits, route, caller).await,
            // One deadline for all of it, so that a trickle cannot hold memory for long.
            Self::Streaming(upload) => {
                Box::pin(timeout(limits.body_timeout, upload.collect(limits)))
                    .await
                    .map_err(|_| stalled())??
            }
        };
        *self = Self::Whole(whole.clone());
        Ok(whole)
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streaming(upload) => upload.poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streaming(upload) => {
                upload.held.bytes.is_empty() && upload.incoming.is_end_stream()
            }
        }
    }

    fn size_hint(&self) -> SizeHint {
        let (at_hand, to_come) = match self {
            Self::Whole(bytes) => (bytes.len(), Some(0)),
            Self::Streaming(upload) => {
                (upload.held.bytes.len(), upload.incoming.size_hint().exact())
            }
        };
        to_come.map_or_else(SizeHint::default, |rest| SizeHint::with_exact(rest + at_hand as u64))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.finished && !self.incoming.is_end_stream() {
            self.busy.leave_input_unread();
        }
    }
}
