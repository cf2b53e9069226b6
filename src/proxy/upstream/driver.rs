//! The task in which hyper runs an HTTP/1 connection to the upstream.

use bytes::Bytes;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::{JoinHandle, spawn_local};

use super::Stream;
use super::reply_first::ReplyFirst;
use crate::proxy::transfer::request_body::RequestBody;
use crate::proxy::wire::Spliced;

/// A stream, and what hyper has read of it and not used.
pub type Upgraded = (Stream, Bytes);

type Io = TokioIo<Spliced<ReplyFirst<Stream>>>;

pub struct Driver(JoinHandle<Option<Upgraded>>);

impl Driver {
    pub fn spawn(mut connection: http1::Connection<Io, RequestBody>) -> Self {
        Self(spawn_local(async move {
            (&mut connection).await.ok()?;
            let http1::Parts { io, read_buf, .. } = connection.into_parts();
            Some((io.into_inner().into_inner().into_inner(), read_buf))
        }))
    }

    /// Takes the stream back from hyper after a 101 response.
    pub async fn into_upgraded(mut self) -> Option<Upgraded> {
        (&mut self.0).await.ok()?
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Abort the task, or hyper would keep the connection until the upstream next sends
        // something.
        self.0.abort();
    }
}
