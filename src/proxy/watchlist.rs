//! One worker's open requests, looked over a few times a second so that those whose token has
//! ended can be ended too. A short request only takes a slot and gives it back.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;
use tokio::task::{self, AbortHandle};

use crate::denial::Denial;
use crate::trust::Caller;

pub const SWEEP_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Watchlist {
    open: RefCell<Slab<Open>>,
    tasks: RefCell<foldhash::HashMap<task::Id, AbortHandle>>,
}

/// Whose request it is, and on what terms it may stay open.
pub struct Holder {
    pub caller: Arc<Caller>,
    pub request_id: http::HeaderValue,
    pub outlives_expiry: bool,
    /// The serial of the configuration that last verified the token.
    pub verified_under: u64,
}

struct Open {
    holder: Option<Holder>,
    task: Option<task::Id>,
    waker: Option<Waker>,
    has_seen_a_sweep: bool,
    cut: Option<Box<Denial>>,
}

/// A request's place on the list, given up when dropped.
pub struct Watch {
    list: Rc<Watchlist>,
    slot: usize,
}

/// hyper's way to start a task for an HTTP/2 stream.
#[derive(Clone)]
pub struct Spawner(Rc<Watchlist>);

impl<F: Future + 'static> hyper::rt::Executor<F> for Spawner {
    fn execute(&self, work: F) {
        self.0.spawn(async { _ = work.await });
    }
}

impl Watchlist {
    pub fn spawner(self: &Rc<Self>) -> Spawner {
        Spawner(Rc::clone(self))
    }

    /// Every task that carries requests is spawned here, so that it can be aborted.
    pub fn spawn(self: &Rc<Self>, work: impl Future<Output = ()> + 'static) {
        struct Registered(Rc<Watchlist>, task::Id);

        impl Drop for Registered {
            fn drop(&mut self) {
                self.0.tasks.borrow_mut().remove(&self.1);
            }
        }

        let (list, work) = (Rc::clone(self), Box::pin(work));
        let handle = task::spawn_local(async move {
            let _registered = Registered(list, task::id());
            work.await;
        });
        self.tasks.borrow_mut().insert(handle.id(), handle.abort_handle());
    }

    pub fn watch(self: &Rc<Self>, holder: Option<Holder>) -> Watch {
        let open =
            Open { holder, task: task::try_id(), waker: None, has_seen_a_sweep: false, cut: None };
        Watch { list: Rc::clone(self), slot: self.open.borrow_mut().insert(open) }
    }

    /// Tells each request that fails `check` to end itself, which lets it say why. One that is
    /// still here at the next sweep is stuck behind a client that does not read, and is aborted.
    pub fn sweep(&self, mut check: impl FnMut(&mut Holder) -> Result<(), Denial>) {
        let mut open = self.open.borrow_mut();
        for (_, request) in open.iter_mut() {
            if request.cut.is_some() {
                request.task.and_then(|id| self.tasks.borrow().get(&id).map(AbortHandle::abort));
                continue;
            }
            request.cut =
                request.holder.as_mut().and_then(|holder| check(holder).err()).map(Box::new);
            let is_news =
                !std::mem::replace(&mut request.has_seen_a_sweep, true) || request.cut.is_some();
            if let Some(waker) = request.waker.as_ref().filter(|_| is_news) {
                waker.wake_by_ref();
            }
        }
        if open.capacity() > 1024.max(4 * open.len()) {
            open.shrink_to_fit();
        }
    }

    pub fn len(&self) -> usize {
        self.open.borrow().len()
    }
}

impl Watch {
    fn with<T>(&self, use_it: impl FnOnce(&mut Open) -> T) -> T {
        use_it(&mut self.list.open.borrow_mut()[self.slot])
    }

    /// Moves the request to a task of its own, which ends when it is cut.
    #[inline(never)]
    pub fn go_on_with(self, work: impl Future<Output = ()> + 'static) {
        Rc::clone(&self.list).spawn(async move {
            tokio::select! {
                biased;
                _ = self.cut() => {}
                () = work => {}
            }
        });
    }

    /// Ready once the request must end. The task is also woken by the request's first sweep.
    pub fn poll_cut(&self, cx: &Context<'_>) -> Poll<Denial> {
        self.with(|open| {
            if !open.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
                (open.waker, open.task) = (Some(cx.waker().clone()), task::try_id());
            }
            open.cut.as_deref().cloned().map_or(Poll::Pending, Poll::Ready)
        })
    }

    pub async fn cut(&self) -> Denial {
        std::future::poll_fn(|cx| self.poll_cut(cx)).await
    }

    /// Until then, the sweep can stand in for a timer.
    pub fn has_seen_a_sweep(&self) -> bool {
        self.with(|open| open.has_seen_a_sweep)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.list.open.borrow_mut().remove(self.slot);
    }
}
