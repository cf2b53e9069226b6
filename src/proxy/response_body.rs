//! A reply's body: the upstream's, frame by frame as it comes, or a refusal.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::activity::Busy;
use super::grpc;
use super::pool::Borrowed;
use super::watchlist::Watch;

pub struct ResponseBody {
    content: Content,
    _busy: Busy,
}

pub enum Content {
    Ours(Bytes),
    Upstream { incoming: Incoming, hold: Option<(Borrowed, Watch)>, is_grpc: bool },
}

impl ResponseBody {
    pub fn new(mut content: Content, busy: Busy) -> Self {
        content.release_if(|incoming| incoming.is_end_stream());
        Self { content, _busy: busy }
    }
}

impl Content {
    /// A connection that is dropped instead is closed, which is how the upstream learns that the
    /// client has left.
    fn release_if(&mut self, is_over: impl FnOnce(&Incoming) -> bool) {
        if let Self::Upstream { incoming, hold, .. } = self
            && let Some((connection, watch)) = hold.take_if(|_| is_over(incoming))
        {
            connection.release(watch);
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Box<dyn std::error::Error + Send + Sync>;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = match &mut self.content {
            Content::Ours(bytes) => {
                (!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes))))
            }
            Content::Upstream { incoming, hold, is_grpc } => {
                if let Some(Poll::Ready(denial)) =
                    hold.as_ref().map(|(_, watch)| watch.poll_cut(cx))
                {
                    if *is_grpc {
                        self.content = Content::Ours(Bytes::new());
                        return Poll::Ready(Some(Ok(Frame::trailers(grpc::status(&denial)))));
                    }
                    // An error, so that the client cannot take the part for the whole.
                    return Poll::Ready(Some(Err(denial.into())));
                }
                let mut take = || Pin::new(&mut *incoming).poll_frame(cx);
                let polled = match hold {
                    Some((connection, _)) => connection.take_from_reply(take),
                    None => take(),
                };
                ready!(polled).map(|frame| frame.map_err(Into::into))
            }
        };
        self.content.release_if(|incoming| match &frame {
            Some(Ok(frame)) => frame.is_trailers() || incoming.is_end_stream(),
            Some(Err(_)) => false,
            None => true,
        });
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        match &self.content {
            Content::Ours(bytes) => bytes.is_empty(),
            Content::Upstream { incoming, .. } => incoming.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.content {
            Content::Ours(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Content::Upstream { incoming, .. } => incoming.size_hint(),
        }
    }
}
