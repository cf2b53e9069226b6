//! A client's body on its way: streamed through, or read whole when the decision needs it.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, timeout};

use super::activity::Activity;
use super::headers;
use crate::denial::{Denial, Reason};
use crate::policy::body::{BodySource, too_large};

pub enum RequestBody {
    Whole(Bytes),
    Streaming(Box<Upload>),
}

pub struct Upload {
    incoming: Incoming,
    activity: Arc<Activity>,
    patience: Duration,
    progress: Rc<Cell<Progress>>,
    finished: bool,
}

/// When an upload last moved, and whom it has waited for since.
#[derive(Clone, Copy)]
pub struct Progress {
    pub at: Instant,
    pub awaits_client: bool,
}

impl RequestBody {
    pub fn new(incoming: Incoming, activity: &Arc<Activity>, patience: Duration) -> Self {
        if incoming.is_end_stream() {
            return Self::Whole(Bytes::new());
        }
        let progress = Rc::new(Cell::new(Progress { at: Instant::now(), awaits_client: false }));
        let activity = Arc::clone(activity);
        Self::Streaming(Box::new(Upload {
            incoming,
            activity,
            patience,
            progress,
            finished: false,
        }))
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

    async fn collect(&mut self, limit: usize, patience: Duration) -> Result<Bytes, Denial> {
        if self.size_hint().lower() > limit as u64 {
            return Err(too_large(limit));
        }
        let mut whole = BytesMut::new();
        while !self.is_end_stream()
            && let Some(frame) = timeout(patience, self.frame()).await.map_err(|_| stalled())?
        {
            let Ok(data) = frame.map_err(|_| broken())?.into_data() else { continue };
            if whole.len() + data.len() > limit {
                return Err(too_large(limit));
            }
            if whole.is_empty() && self.is_end_stream() {
                return Ok(data);
            }
            whole.extend_from_slice(&data);
        }
        Ok(whole.freeze())
    }
}

pub fn stalled() -> Denial {
    Reason::BadRequest.because("the request body stopped arriving")
}

pub fn broken() -> Denial {
    Reason::BadRequest.because("the request body is cut short or badly framed")
}

impl BodySource for RequestBody {
    async fn read(&mut self, limit: usize) -> Result<Bytes, Denial> {
        let whole = match self {
            Self::Whole(bytes) => return bytes.read(limit).await,
            Self::Streaming(upload) => {
                let patience = upload.patience;
                self.collect(limit, patience).await?
            }
        };
        *self = Self::Whole(whole.clone());
        Ok(whole)
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Streaming(upload) => {
                let mut polled = Pin::new(&mut upload.incoming).poll_frame(cx);
                if polled.is_ready() || !upload.progress.get().awaits_client {
                    upload
                        .progress
                        .set(Progress { at: Instant::now(), awaits_client: polled.is_pending() });
                }
                match &mut polled {
                    Poll::Ready(None) => upload.finished = true,
                    Poll::Ready(Some(Ok(frame))) => {
                        if let Some(trailers) = frame.trailers_mut() {
                            headers::clean_trailers(trailers);
                        }
                    }
                    _ => {}
                }
                polled
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streaming(upload) => upload.incoming.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streaming(upload) => upload.incoming.size_hint(),
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        if !self.finished && !self.incoming.is_end_stream() {
            self.activity.state().leave_input_unread();
        }
    }
}
