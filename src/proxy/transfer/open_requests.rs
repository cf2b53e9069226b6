//! One worker's open requests. A sweep looks them over a few times a second, and ends those that
//! have stalled or are no longer allowed. A short request only takes a slot and gives it back.

use std::any::Any;
use std::cell::{Cell, RefCell, RefMut};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use http::HeaderValue;
use slab::Slab;
use tokio::task::{self, AbortHandle};
use tokio::time::Instant;

use super::connection_state::ConnectionState;
use super::progress::{Backlog, Progress, Reply, Stall, Upload};
use super::socket::SocketHandle;
use crate::denial::Denial;
use crate::policy::Admission;

pub const SWEEP_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct OpenRequests {
    open: RefCell<Slab<Weak<OpenRequest>>>,
    tasks: RefCell<foldhash::HashMap<task::Id, AbortHandle>>,
}

/// A request, from its head until both its reply and its upload are over.
pub struct OpenRequest {
    list: Rc<OpenRequests>,
    slot: usize,
    pub connection: Rc<ConnectionState>,
    pub id: HeaderValue,
    held: Cell<Option<Box<dyn Any>>>,
    /// Why the request is allowed. `None` before the decision, and after a refusal.
    pub admission: RefCell<Option<Admission>>,
    progress: RefCell<Progress>,
    /// Kept while the upstream may still be reading the body out of the kernel's buffer.
    upstream_socket: RefCell<Option<(SocketHandle, Backlog)>>,
    cut: RefCell<Option<Denial>>,
    /// The task that writes the reply.
    reply_task: RefCell<Option<(task::Id, Waker)>>,
    /// The tasks that do nothing but see this request's upload through.
    upload_tasks: RefCell<Vec<task::Id>>,
    has_seen_a_sweep: Cell<bool>,
}

/// hyper's way to start a task for an HTTP/2 stream.
#[derive(Clone)]
pub struct Spawner(Rc<OpenRequests>);

impl<F: Future + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, work: F) {
        self.0.spawn(async { _ = work.await });
    }
}

impl OpenRequests {
    pub fn spawner(self: &Rc<Self>) -> Spawner {
        Spawner(Rc::clone(self))
    }

    /// Every task that carries requests is spawned here, so that it can be aborted.
    pub fn spawn(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) -> task::Id {
        struct Registered(Rc<OpenRequests>, task::Id);

        impl Drop for Registered {
            fn drop(&mut self) {
                self.0.tasks.borrow_mut().remove(&self.1);
            }
        }

        let list = Rc::clone(self);
        let work = Box::pin(work);
        let handle = task::spawn_local(async move {
            let _registered = Registered(list, task::id());
            work.await;
        });
        self.tasks.borrow_mut().insert(handle.id(), handle.abort_handle());
        handle.id()
    }

    fn abort(&self, task: task::Id) {
        let handle = self.tasks.borrow_mut().remove(&task);
        if let Some(handle) = handle {
            handle.abort();
        }
    }

    pub fn open(
        self: &Rc<Self>,
        connection: Rc<ConnectionState>,
        id: HeaderValue,
        progress: Progress,
    ) -> Rc<OpenRequest> {
        Rc::new_cyclic(|request| OpenRequest {
            list: Rc::clone(self),
            slot: self.open.borrow_mut().insert(request.clone()),
            connection,
            id,
            held: Cell::default(),
            admission: RefCell::default(),
            progress: RefCell::new(progress),
            upstream_socket: RefCell::default(),
            cut: RefCell::default(),
            reply_task: RefCell::default(),
            upload_tasks: RefCell::default(),
            has_seen_a_sweep: Cell::new(false),
        })
    }

    /// Tells each request that fails `check` to end itself, which lets it say why. One that is
    /// still here at the next sweep is stuck behind a client that does not read, and is aborted.
    pub fn sweep(&self, mut check: impl FnMut(&OpenRequest) -> Result<(), Denial>) {
        let open: Vec<_> = self.open.borrow().iter().filter_map(|(_, it)| it.upgrade()).collect();
        for request in open {
            if request.is_cut() {
                request.abort_reply();
            } else if let Err(denial) = check(&request) {
                request.cut_with(denial);
            } else if !request.has_seen_a_sweep.replace(true) {
                request.wake();
            }
        }
        let mut open = self.open.borrow_mut();
        if open.capacity() > 1024.max(4 * open.len()) {
            open.shrink_to_fit();
        }
    }

    /// How many replies have begun and wait for more from the upstream, or are tunnels.
    pub fn streams(&self) -> usize {
        let open = self.open.borrow();
        let replies = open.iter().filter_map(|(_, it)| Some(it.upgrade()?.progress().reply()));
        replies.filter(|reply| matches!(reply, Reply::AwaitsUpstream | Reply::Tunnel)).count()
    }

    pub fn has_tasks(&self) -> bool {
        !self.tasks.borrow().is_empty()
    }

    pub fn len(&self) -> usize {
        self.open.borrow().len()
    }
}

impl OpenRequest {
    /// Keeps a guard until the request and its reply have ended.
    pub fn hold(&self, guard: impl Any) {
        self.held.set(Some(Box::new(guard)));
    }

    pub fn progress(&self) -> RefMut<'_, Progress> {
        self.progress.borrow_mut()
    }

    /// Counts it as progress when the upstream reads what waits in this socket, and resets the
    /// socket if the request is ended. So it must be unset before another request uses the socket.
    pub fn follow_upload_through(&self, socket: Option<SocketHandle>) {
        self.upstream_socket.replace(socket.map(|socket| (socket, Backlog::default())));
    }

    /// When the request must end unless something moves, and whose fault that would be.
    pub fn deadline(&self, now: Instant) -> Option<(Instant, Stall)> {
        let mut progress = self.progress();
        self.upstream_socket.borrow_mut().take_if(|(socket, backlog)| {
            let bytes = socket.undelivered();
            if backlog.has_changed(bytes) {
                progress.note_movement(now);
            }
            bytes == 0 && progress.upload() == Upload::Done
        });
        if progress.reply() == Reply::AwaitsClient {
            // Over HTTP/1 only the socket can hold a reply back, and the connection times that.
            if !self.connection.is_http2() {
                return None;
            }
            progress.excuse_reader_until(self.connection.flowing_since().unwrap_or(now));
        }
        progress.deadline()
    }

    pub fn cut_with(&self, denial: Denial) {
        self.cut.replace(Some(denial));
        self.abandon_upload();
        for task in self.upload_tasks.take() {
            self.list.abort(task);
        }
        self.wake();
    }

    /// Resets the upstream socket, or the kernel would go on sending megabytes of the upload.
    fn abandon_upload(&self) {
        if let Some((socket, _)) = self.upstream_socket.take() {
            socket.reset();
        }
    }

    fn wake(&self) {
        if let Some((_, waker)) = &*self.reply_task.borrow() {
            waker.wake_by_ref();
        }
    }

    fn abort_reply(&self) {
        if let Some((task, _)) = self.reply_task.take() {
            self.list.abort(task);
        }
    }

    pub fn is_cut(&self) -> bool {
        self.cut.borrow().is_some()
    }

    /// Ready once the request must end. Only the task that writes the reply may ask. That task is
    /// also woken by the request's first sweep.
    pub fn poll_cut(&self, cx: &Context<'_>) -> Poll<Denial> {
        let mut task = self.reply_task.borrow_mut();
        if !task.as_ref().is_some_and(|(_, waker)| waker.will_wake(cx.waker())) {
            *task = task::try_id().map(|id| (id, cx.waker().clone()));
        }
        self.cut.borrow().clone().map_or(Poll::Pending, Poll::Ready)
    }

    pub async fn cut(&self) -> Denial {
        poll_fn(|cx| self.poll_cut(cx)).await
    }

    /// Whether the request has been through a sweep. Until it has, that sweep serves as its timer.
    pub fn has_seen_a_sweep(&self) -> bool {
        self.has_seen_a_sweep.get()
    }

    /// The request is about to be refused, and nothing may cut the refusal but a stalled client.
    pub fn begin_refusal(&self) {
        self.admission.take();
        self.cut.take();
        self.abandon_upload();
    }

    /// The reply's task goes on to other requests, so a cut of the upload must leave it alone.
    pub fn end_reply(&self, now: Instant) {
        self.reply_task.take();
        let mut progress = self.progress();
        if progress.reply() != Reply::Tunnel {
            progress.set_reply(Reply::Done, now);
        }
    }

    /// Registers the current task to be aborted if the request is cut. The task must do nothing but
    /// carry the upload.
    pub fn claim_upload_task(&self) {
        self.upload_tasks.borrow_mut().extend(task::try_id());
    }

    /// Runs `work` after the reply, in a task that is aborted if the request is cut.
    #[inline(never)]
    pub fn finish_upload(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) {
        let request = Rc::clone(self);
        let task = self.list.spawn(async move {
            work.await;
            drop(request);
        });
        self.upload_tasks.borrow_mut().push(task);
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        self.list.open.borrow_mut().remove(self.slot);
    }
}
