//! The task in which hyper runs an HTTP/1 connection to the upstream.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::{JoinHandle, spawn_local};

use super::head::Tap;
use super::reply_first::ReplyFirst;
use super::request_body::RequestBody;
use super::upstream::Stream;
use crate::prefetch::prefetch;

/// A stream, and what hyper has read of it and not used.
pub type Remains = (Stream, Bytes);

type Io = TokioIo<Tap<ReplyFirst<Stream>>>;

pub struct Driver {
    task: JoinHandle<Option<Remains>>,
    bell: Arc<Bell>,
}

/// Stands between the task and whatever wakes it.
#[derive(Default)]
struct Bell {
    task: OnceLock<Waker>,
    is_muted: AtomicBool,
}

impl Driver {
    pub fn spawn(mut connection: http1::Connection<Io, RequestBody>) -> Self {
        let bell = Arc::<Bell>::default();
        let tasks_bell = Arc::clone(&bell);
        let task = spawn_local(async move {
            _ = tasks_bell.task.set(poll_fn(|cx| Poll::Ready(cx.waker().clone())).await);
            let waker = Waker::from(tasks_bell);
            let ended = poll_fn(|_| {
                prefetch(&connection);
                Pin::new(&mut connection).poll(&mut Context::from_waker(&waker))
            });
            ended.await.ok()?;
            let http1::Parts { io, read_buf, .. } = connection.into_parts();
            Some((io.into_inner().into_inner().into_inner(), read_buf))
        });
        Self { task, bell }
    }

    /// After a 101, hyper leaves the stream to us.
    pub async fn remains(mut self) -> Option<Remains> {
        (&mut self.task).await.ok()?
    }

    /// `work` cannot wake the task. Nothing else is lost, since all its wakes are from this thread.
    pub fn undisturbed_by<T>(&self, work: impl FnOnce() -> T) -> T {
        self.bell.is_muted.store(true, Relaxed);
        let outcome = work();
        self.bell.is_muted.store(false, Relaxed);
        outcome
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if let Some(task) = self.task.get().filter(|_| !self.is_muted.load(Relaxed)) {
            task.wake_by_ref();
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        // Left alone, hyper would notice only when the upstream next sends something.
        self.task.abort();
    }
}
