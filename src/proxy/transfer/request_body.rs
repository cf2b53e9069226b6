//! A client's body on its way: streamed through, or read whole when that is needed first.

use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::{Instant, timeout};

use super::connection_state::UploadTransfer;
use super::hop_by_hop;
use super::inspected::InspectedBody;
use super::limits::Limits;
use super::open_requests::OpenRequest;
use super::progress::{self, Stall};
use crate::denial::{Denial, Reason};
use crate::policy::body::too_large;
use crate::policy::upstream_headers::ReservedHeaders;

pub type BodyError = Box<dyn std::error::Error + Send + Sync>;

/// A buffered body is forwarded in pieces of this size, so that its progress can be seen.
const PIECE: usize = 128 << 10;

/// `None` if the request has no body.
#[derive(Default)]
pub struct RequestBody(Option<Box<Upload>>);

struct Upload {
    /// What has been read and not yet forwarded.
    buffered: Bytes,
    rest: Rest,
    request: Rc<OpenRequest>,
    task: Task,
    /// The headers that the client must not send as trailers either.
    reserved: Option<Arc<ReservedHeaders>>,
}

/// What has not been read from the client.
enum Rest {
    Arriving {
        incoming: Incoming,
        _upload: UploadTransfer,
    },
    Nothing,
    /// The body broke off. hyper reports that once, and after it a clean end.
    Broken,
}

/// Which task reads the upload in order to forward it.
enum Task {
    /// One that a cut already stops: it has been claimed, or ends with the upstream connection.
    Known,
    /// hyper polls an HTTP/2 upload once in the connection's task, and then gives it its own.
    OwnAfterFirstPoll,
    Own,
}

impl RequestBody {
    pub fn new(incoming: Incoming, request: &Rc<OpenRequest>) -> Self {
        if incoming.is_end_stream() {
            return Self::default();
        }
        let rest = Rest::Arriving { incoming, _upload: request.connection.begin_upload() };
        Self::of(Bytes::new(), rest, request)
    }

    fn of(buffered: Bytes, rest: Rest, request: &Rc<OpenRequest>) -> Self {
        let request = Rc::clone(request);
        Self(Some(Box::new(Upload { buffered, rest, request, task: Task::Known, reserved: None })))
    }

    pub fn withhold_trailers(&mut self, reserved: &Arc<ReservedHeaders>) {
        if let Some(upload) = self.0.as_mut().filter(|_| !reserved.all().is_empty()) {
            upload.reserved = Some(Arc::clone(reserved));
        }
    }

    /// Lets a cut stop the upload even while an HTTP/2 upstream is not reading it.
    pub fn expect_own_task(&mut self) {
        if let Some(upload) = &mut self.0 {
            upload.task = Task::OwnAfterFirstPoll;
        }
    }

    /// A copy for a second attempt, if the whole body is buffered.
    pub fn replay(&self) -> Option<Self> {
        let Some(upload) = &self.0 else { return Some(Self::default()) };
        matches!(upload.rest, Rest::Nothing)
            .then(|| Self::of(upload.buffered.clone(), Rest::Nothing, &upload.request))
    }

    pub fn is_broken(&self) -> bool {
        self.0.as_ref().is_some_and(|upload| matches!(upload.rest, Rest::Broken))
    }

    pub fn is_arriving(&self) -> bool {
        self.0.as_ref().is_some_and(|upload| matches!(upload.rest, Rest::Arriving { .. }))
    }

    /// Reads all that is still arriving into `memory`. What was read stays to be forwarded.
    pub async fn read_whole(
        &mut self,
        memory: InspectedBody,
        limits: &Limits,
    ) -> Result<Bytes, Denial> {
        let Some(upload) = &mut self.0 else { return Ok(Bytes::new()) };
        let limit = memory.limit;
        // One deadline for all of it, so that a trickle cannot hold memory for long.
        let reading = timeout(limits.body_timeout, upload.read_whole(memory, limits));
        reading.await.map_err(|_| Stall::ClientSending)??;
        if upload.buffered.len() > limit {
            return Err(too_large(limit, upload.buffered.len() as u64));
        }
        Ok(upload.buffered.clone())
    }
}

/// Puts what has been read back into the upload's buffer, however the reading ends.
struct Reading<'a> {
    memory: Option<InspectedBody>,
    buffered: &'a mut Bytes,
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        *self.buffered = self.memory.take().map(Bytes::from).unwrap_or_default();
    }
}

impl Upload {
    async fn read_whole(&mut self, memory: InspectedBody, limits: &Limits) -> Result<(), Denial> {
        let limit = memory.limit;
        let incoming = match &mut self.rest {
            Rest::Arriving { incoming, .. } => incoming,
            Rest::Nothing => return Ok(()),
            Rest::Broken => return Err(broken()),
        };
        let earlier = self.buffered.clone();
        let announced = incoming.size_hint().lower().saturating_add(earlier.len() as u64);
        if announced > limit as u64 {
            return Err(too_large(limit, announced));
        }
        let mut reading = Reading { memory: None, buffered: &mut self.buffered };
        let memory = reading.memory.insert(memory);
        memory.add(&earlier, 0, limits)?;
        drop(earlier);
        while !incoming.is_end_stream()
            && let Some(frame) = incoming.frame().await
        {
            let Ok(frame) = frame else {
                self.rest = Rest::Broken;
                return Err(broken());
            };
            let Ok(data) = frame.into_data() else { continue };
            let to_come = incoming.size_hint().exact().map_or(limit, |rest| rest as usize);
            let counted = memory.add(&data, to_come, limits);
            if memory.len() > limit {
                return Err(too_large(limit, limit as u64 + 1));
            }
            counted?;
        }
        self.rest = Rest::Nothing;
        Ok(())
    }

    fn poll_frame(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.task {
            Task::Known => {}
            Task::OwnAfterFirstPoll => {
                self.task = Task::Own;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            Task::Own => {
                self.task = Task::Known;
                self.request.claim_upload_task();
            }
        }
        if self.request.is_cut() {
            return Poll::Ready(Some(Err("the request was ended".into())));
        }
        let polled = self.poll_next(cx);
        let mut progress = self.request.progress();
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            let size = frame.data_ref().map_or(0, Bytes::len);
            progress.uploaded = progress.uploaded.saturating_add(size);
        }
        if matches!(self.rest, Rest::Broken) {
            progress.set_upload(progress::Upload::Broken, Instant::now());
        } else if polled.is_ready() {
            progress.set_upload(progress::Upload::AwaitsUpstream, Instant::now());
        } else if progress.upload() != progress::Upload::AwaitsClient {
            progress.set_upload(progress::Upload::AwaitsClient, Instant::now());
        }
        polled
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        if !self.buffered.is_empty() {
            let piece = self.buffered.split_to(self.buffered.len().min(PIECE));
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let incoming = match &mut self.rest {
            Rest::Arriving { incoming, .. } => incoming,
            Rest::Nothing => return Poll::Ready(None),
            Rest::Broken => return Poll::Ready(Some(Err(broken().into()))),
        };
        Poll::Ready(match ready!(Pin::new(incoming).poll_frame(cx)) {
            Some(Ok(mut frame)) => {
                if let Some(trailers) = frame.trailers_mut() {
                    hop_by_hop::clean_trailers(trailers, self.reserved.as_deref());
                    self.rest = Rest::Nothing;
                }
                Some(Ok(frame))
            }
            Some(Err(error)) => {
                self.rest = Rest::Broken;
                Some(Err(as_failure(error)))
            }
            None => {
                self.rest = Rest::Nothing;
                None
            }
        })
    }
}

/// Hides hyper's error type. Otherwise hyper would pass an HTTP/2 error code on to the other side,
/// which could take `NO_ERROR` for a clean end.
#[cold]
pub fn as_failure(error: hyper::Error) -> BodyError {
    let code = std::error::Error::source(&error)
        .and_then(|source| source.downcast_ref::<h2::Error>())
        .and_then(h2::Error::reason);
    match code {
        Some(h2::Reason::NO_ERROR) => "the stream was closed before its end".into(),
        _ => error.into(),
    }
}

pub fn broken() -> Denial {
    Reason::BadRequest.because("the request body is cut short or badly framed")
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match &mut self.get_mut().0 {
            Some(upload) => upload.poll_frame(cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|upload| match &upload.rest {
            Rest::Arriving { incoming, .. } => {
                upload.buffered.is_empty() && incoming.is_end_stream()
            }
            Rest::Nothing => upload.buffered.is_empty(),
            Rest::Broken => false,
        })
    }

    fn size_hint(&self) -> SizeHint {
        let Some(upload) = &self.0 else { return SizeHint::with_exact(0) };
        let to_come = match &upload.rest {
            Rest::Arriving { incoming, .. } => incoming.size_hint().exact(),
            Rest::Nothing => Some(0),
            Rest::Broken => None,
        };
        let size = to_come.and_then(|rest| rest.checked_add(upload.buffered.len() as u64));
        size.map_or_else(SizeHint::default, SizeHint::with_exact)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        self.request.progress().set_upload(progress::Upload::Done, Instant::now());
        let Rest::Arriving { incoming, .. } = &mut self.rest else { return };
        if incoming.is_end_stream() {
            return;
        }
        let connection = &self.request.connection;
        connection.splicer.skip_body();
        // hyper closes a connection on which a body has yet to arrive, and does not tell the client.
        if connection.is_http1_before_reply() {
            let mut ready = std::iter::repeat_with(|| incoming.frame().now_or_never());
            let has_ended =
                matches!(ready.find(|it| !matches!(it, Some(Some(Ok(_))))), Some(Some(None)));
            if !has_ended && !incoming.is_end_stream() {
                connection.state().take_no_more_requests();
            }
        }
    }
}
