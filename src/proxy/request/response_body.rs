//! A reply's body: the upstream's, frame by frame as it comes, or a refusal.

use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Version;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio::time::Instant;
use tracing::warn;

use super::grpc;
use super::list_reply::ListReply;
use crate::proxy::transfer::connection_state::Transfer;
use crate::proxy::transfer::open_requests::OpenRequest;
use crate::proxy::transfer::progress::Reply;
use crate::proxy::transfer::request_body::{BodyError, as_failure};
use crate::proxy::upstream::pool::PooledConnection;

type Next = Option<Result<Frame<Bytes>, BodyError>>;

pub struct ResponseBody {
    content: Content,
    request: Rc<OpenRequest>,
    transfer: Transfer,
}

pub enum Content {
    Ours(Bytes),
    Upstream {
        incoming: Incoming,
        /// Given back when the body ends. If it is dropped instead it closes, which is how the
        /// upstream learns that the client has left.
        connection: Option<PooledConnection>,
        is_grpc: bool,
        events: Option<Box<FilteredEvents>>,
    },
    /// The upstream broke off, and the client is told once it has been sent what did arrive.
    Broken(Option<BodyError>),
}

/// An event stream that may hold MCP lists.
pub struct FilteredEvents {
    pub reply: ListReply,
    /// The last event, if the stream cannot be read.
    pub on_failure: Vec<u8>,
}

impl ResponseBody {
    pub fn new(
        content: Content,
        client_speaks: Version,
        request: Rc<OpenRequest>,
        transfer: Transfer,
    ) -> Self {
        transfer.begin_reply();
        let mut body = Self { content, request, transfer };
        if body.is_end_stream() {
            body.release_connection();
            return body;
        }
        body.request.progress().set_reply(Reply::AwaitsClient, Instant::now());
        // An HTTP/1.0 reply without a length ends when the connection closes, so only a reset can
        // show the client that it was cut short.
        if client_speaks == Version::HTTP_10 && body.size_hint().exact().is_none() {
            body.request.connection.socket.reset_unless_shut_down();
        }
        body
    }

    fn release_connection(&mut self) {
        if let Content::Upstream { connection, .. } = &mut self.content
            && let Some(connection) = connection.take()
        {
            connection.release(&self.request);
        }
    }

    /// hyper lets go of a body at its stated length, where an HTTP/2 upstream may not have ended
    /// the stream yet. Dropping it then would cancel the stream, and the upload with it.
    #[cold]
    fn await_end_of_stream(&mut self) {
        let content = std::mem::replace(&mut self.content, Content::Ours(Bytes::new()));
        let Content::Upstream { mut incoming, connection, .. } = content else { return };
        self.request.finish_upload(async move {
            while let Some(Ok(_)) = incoming.frame().await {}
            drop(connection);
        });
    }

    #[inline(never)]
    fn poll_filtered(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        let frame = ready!(self.poll_next(cx)).transpose()?;
        let Content::Upstream { events: Some(events), .. } = &mut self.content else {
            return Poll::Ready(frame.map(Ok));
        };
        let mut out = Vec::new();
        let data = frame.as_ref().and_then(Frame::data_ref);
        let outcome = match data {
            Some(data) => events.reply.feed(data, &mut out),
            None => events.reply.finish(&mut out),
        };
        if let Err(cause) = &outcome {
            let request_id = self.request.id.to_str().ok();
            warn!(%cause, request_id, "an MCP server's event stream cannot be read, so it is ended");
            out.append(&mut events.on_failure);
        }
        if outcome.is_err() || data.is_none() {
            self.content = Content::Ours(out.into());
            return self.poll_next(cx);
        }
        if out.is_empty() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Some(Ok(Frame::data(out.into()))))
    }

    fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Next> {
        if let Poll::Ready(denial) = self.request.poll_cut(cx) {
            if matches!(self.content, Content::Upstream { is_grpc: true, .. }) {
                self.content = Content::Ours(Bytes::new());
                return Poll::Ready(Some(Ok(Frame::trailers(grpc::status(&denial)))));
            }
            // An error, so that the client cannot take the part for the whole.
            return Poll::Ready(Some(Err(denial.into())));
        }
        let (incoming, connection) = match &mut self.content {
            Content::Ours(bytes) if bytes.is_empty() => return Poll::Ready(None),
            Content::Ours(bytes) => {
                return Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes)))));
            }
            Content::Broken(error) => return Poll::Ready(error.take().map(Err)),
            Content::Upstream { incoming, connection, .. } => (incoming, connection),
        };
        let polled = match connection {
            Some(connection) => connection.poll_frame(incoming, cx),
            None => Pin::new(&mut *incoming).poll_frame(cx),
        };
        match ready!(polled).transpose() {
            Ok(frame) => {
                if frame.as_ref().is_none_or(Frame::is_trailers) || incoming.is_end_stream() {
                    self.release_connection();
                }
                Poll::Ready(frame.map(Ok))
            }
            Err(error) => {
                // On an error hyper drops what it has buffered, perhaps even the head. So return
                // `Pending` once, which makes it flush, and report the error on the next poll.
                self.content = Content::Broken(Some(as_failure(error)));
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let polled = match self.content {
            Content::Upstream { events: Some(_), .. } => self.poll_filtered(cx),
            _ => self.poll_next(cx),
        };
        let mut progress = self.request.progress();
        match &polled {
            Poll::Ready(Some(Ok(frame))) => {
                let now = Instant::now();
                progress.set_reply(Reply::AwaitsClient, now);
                if let Some(data) = frame.data_ref()
                    && self.request.connection.is_http2()
                {
                    progress.credit_reader(data.len(), now);
                    self.transfer.allow_reading_until(progress.read_by());
                }
            }
            Poll::Pending if progress.reply() != Reply::AwaitsUpstream => {
                progress.set_reply(Reply::AwaitsUpstream, Instant::now());
            }
            _ => {}
        }
        drop(progress);
        if let Poll::Ready(Some(Ok(frame))) = &polled {
            self.request.connection.note_reply_piece(frame.data_ref().map_or(0, Bytes::len));
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Ours(bytes) => bytes.is_empty(),
            Content::Upstream { incoming, events: None, .. } => incoming.is_end_stream(),
            Content::Upstream { .. } | Content::Broken(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Ours(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Upstream { incoming, events: None, .. } => incoming.size_hint(),
            Content::Upstream { .. } | Content::Broken(_) => SizeHint::default(),
        }
    }
}

impl Drop for ResponseBody {
    fn drop(&mut self) {
        // Reset the socket, or the kernel would go on sending a slow client megabytes of a revoked
        // stream.
        if self.request.is_cut() && !self.request.connection.is_http2() {
            self.request.connection.socket.reset();
        }
        if let Content::Upstream { incoming, connection: Some(_), .. } = &self.content
            && incoming.size_hint().exact() == Some(0)
            && !self.request.is_cut()
        {
            self.await_end_of_stream();
        }
        // Progress matters only if something else, such as an upload, still holds the request.
        if Rc::strong_count(&self.request) > 1 {
            self.request.end_reply(Instant::now());
        }
    }
}
