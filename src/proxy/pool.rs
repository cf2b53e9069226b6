//! One worker's connections to the upstreams. No other thread sees them, so there is no lock.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::{HeaderMap, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::TokioIo;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

use super::driver::{Driver, Remains};
use super::head::{Heads, Lines, Spellings, Tap};
use super::reply_first::ReplyFirst;
use super::request_body::RequestBody;
use super::socket::SocketHandle;
use super::upstream::{Connected, Protocol, Stream};
use super::watchlist::{OpenRequest, SWEEP_INTERVAL, Spawner};
use super::{BUFFER, HTTP2_STREAM_WINDOW, Upstream};
use crate::config::Limits;

/// The least that HTTP/2 servers are advised to allow. Past it, a request would queue behind
/// streams that may never end.
const STREAMS_PER_CONNECTION: usize = 100;

/// Replies are trusted with larger heads than requests.
const LARGEST_REPLY_HEAD: usize = 1 << 20;

#[derive(Default)]
pub struct Pools(RefCell<Vec<Rc<Pool>>>);

pub struct Pool {
    upstream: Arc<Upstream>,
    /// Where the clients were going, for an upstream that goes by that.
    original: Option<SocketAddr>,
    /// Oldest first. The newest is reused first, so that spare ones age out.
    idle: RefCell<VecDeque<Exclusive>>,
    shared: RefCell<Vec<Rc<Shared>>>,
}

/// An HTTP/1.1 connection.
struct Exclusive {
    sender: http1::SendRequest<RequestBody>,
    driver: Driver,
    heads: Heads,
    age: Age,
    socket: Option<SocketHandle>,
    has_failed_write: Rc<Cell<bool>>,
    /// Of the last reply. After one in HTTP/1.0, hyper sends that too.
    version: Option<Version>,
}

/// An HTTP/2 connection. Each open stream holds a reference.
struct Shared {
    sender: http2::SendRequest<RequestBody>,
    uploads: RefCell<Vec<Weak<OpenRequest>>>,
    /// An upload that the upstream is not reading may hold the whole connection's window, and so
    /// would hold up any other.
    may_be_congested: Cell<bool>,
    age: Age,
}

struct Age {
    /// Set if the upstream has a name, so that traffic follows the name when it moves.
    retire_at: Option<Instant>,
    idle_sweeps: Cell<u32>,
}

/// A connection in use. Dropping it without [`Borrowed::release`] ends the exchange.
pub struct Borrowed(Use);

enum Use {
    Http1 { connection: Exclusive, pool: Rc<Pool> },
    Http2(Rc<Shared>),
}

impl Pools {
    pub fn of(&self, upstream: &Arc<Upstream>, original: Option<SocketAddr>) -> Rc<Pool> {
        let original = original.filter(|_| upstream.is_original_destination());
        let mut pools = self.0.borrow_mut();
        let known = pools
            .iter()
            .find(|pool| Arc::ptr_eq(&pool.upstream, upstream) && pool.original == original)
            .cloned();
        known.unwrap_or_else(|| {
            std::hint::cold_path();
            let pool = Rc::new(Pool {
                upstream: Arc::clone(upstream),
                original,
                idle: RefCell::default(),
                shared: RefCell::default(),
            });
            pools.push(Rc::clone(&pool));
            pool
        })
    }

    /// Lets each connection close, once it has sent what it holds.
    pub fn clear(&self) {
        self.0.take();
    }

    /// Closes what has been idle for `idle_timeout`. To be called every `interval`.
    pub fn sweep(&self, interval: Duration, idle_timeout: Duration) {
        let now = Instant::now();
        let is_kept = |age: &Age, is_idle: bool| {
            age.idle_sweeps.set(if is_idle { age.idle_sweeps.get() + 1 } else { 0 });
            interval * age.idle_sweeps.get() < idle_timeout
                && age.retire_at.is_none_or(|at| now < at)
        };
        self.0.borrow_mut().retain(|pool| {
            let (mut idle, mut shared) = (pool.idle.borrow_mut(), pool.shared.borrow_mut());
            idle.retain(|it| !it.sender.is_closed() && is_kept(&it.age, true));
            shared.retain(|connection| {
                connection.look_for_congestion();
                !connection.sender.is_closed()
                    && is_kept(&connection.age, Rc::strong_count(connection) == 1)
            });
            Rc::strong_count(pool) > 1 || !idle.is_empty() || !shared.is_empty()
        });
    }
}

impl Pool {
    pub fn speaks_http10(&self) -> bool {
        self.upstream.versions.is_http10(self.port())
    }

    fn port(&self) -> Option<u16> {
        self.original.map(|address| address.port())
    }

    pub fn reuse(self: &Rc<Self>, protocol: Protocol, body: &RequestBody) -> Option<Borrowed> {
        if protocol != Protocol::Http1 {
            let has_room = |it: &&Rc<Shared>| {
                Rc::strong_count(it) <= STREAMS_PER_CONNECTION
                    && !it.sender.is_closed()
                    && (body.is_end_stream() || !it.may_be_congested.get())
            };
            let connection = self.shared.borrow().iter().find(has_room).cloned()?;
            connection.age.idle_sweeps.set(0);
            return Some(Borrowed(Use::Http2(connection)));
        }
        let mut idle = self.idle.borrow_mut();
        // On a connection that has spoken HTTP/1.0, hyper would silently drop a body of unknown length.
        let needs_chunks = body.size_hint().exact().is_none();
        let fits = |it: &Exclusive| !needs_chunks || it.version != Some(Version::HTTP_10);
        let connection =
            std::iter::from_fn(|| idle.pop_back()).find(|it| it.is_free() && fits(it))?;
        Some(Borrowed(Use::Http1 { connection, pool: Rc::clone(self) }))
    }

    pub async fn connect(
        self: &Rc<Self>,
        protocol: Protocol,
        limits: &Limits,
        spawner: Spawner,
    ) -> anyhow::Result<Borrowed> {
        let connecting =
            timeout(limits.connect_timeout, self.upstream.connect(protocol, self.original));
        let Connected { stream, socket, is_http2 } =
            connecting.await.ok().context("connecting timed out")??;
        let retire_at = self.upstream.is_named().then(|| Instant::now() + limits.upstream_max_age);
        let age = Age { retire_at, idle_sweeps: Cell::new(0) };
        if is_http2 {
            return self.open_http2(stream, age, spawner).await;
        }
        let mut builder = http1::Builder::new();
        builder.max_buf_size(limits.headers.max(BUFFER));
        builder.title_case_headers(true);
        // RFC 9112 has a proxy repair the last two habits of old servers. A line that is no header
        // is dropped, as browsers drop it.
        builder
            .ignore_invalid_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true);
        if let Some(count) = limits.unusual_header_count() {
            builder.max_headers(count);
        }
        let heads = Heads::default();
        let has_failed_write = Rc::default();
        let io = Tap::new(
            ReplyFirst::new(stream, Rc::clone(&has_failed_write)),
            heads.clone(),
            Vec::new(),
        );
        let (sender, driver) = builder.handshake(TokioIo::new(io)).await?;
        let driver = Driver::spawn(driver);
        Ok(Borrowed(Use::Http1 {
            connection: Exclusive {
                sender,
                driver,
                heads,
                age,
                socket,
                has_failed_write,
                version: None,
            },
            pool: Rc::clone(self),
        }))
    }

    async fn open_http2(
        &self,
        stream: Stream,
        age: Age,
        spawner: Spawner,
    ) -> anyhow::Result<Borrowed> {
        let (sender, driver) = http2::Builder::new(spawner)
            .max_header_list_size(LARGEST_REPLY_HEAD as u32)
            .initial_stream_window_size(HTTP2_STREAM_WINDOW)
            // Room for every stream, so that clients that do not read cannot hold up those that do.
            .initial_connection_window_size(
                HTTP2_STREAM_WINDOW * (STREAMS_PER_CONNECTION as u32 + 1),
            )
            .handshake(TokioIo::new(stream))
            .await?;
        spawn_local(driver);
        let connection = Rc::new(Shared {
            sender,
            uploads: RefCell::default(),
            may_be_congested: Cell::new(false),
            age,
        });
        self.shared.borrow_mut().push(Rc::clone(&connection));
        Ok(Borrowed(Use::Http2(connection)))
    }

    fn take_back(&self, connection: Exclusive, from: &OpenRequest) {
        from.follow_upload_through(None);
        if connection.age.retire_at.is_none_or(|at| Instant::now() < at) {
            connection.age.idle_sweeps.set(0);
            self.idle.borrow_mut().push_back(connection);
        }
    }
}

impl Borrowed {
    pub fn is_http2(&self) -> bool {
        matches!(self.0, Use::Http2(_))
    }

    /// The socket, if this request has a TCP connection to itself.
    pub fn socket(&self) -> Option<SocketHandle> {
        let Use::Http1 { connection, .. } = &self.0 else { return None };
        connection.socket.clone()
    }

    /// Remembers which HTTP/1 the upstream speaks. Errors do not count, because some newer servers
    /// and balancers write theirs in HTTP/1.0.
    pub fn note_reply(&mut self, reply: &Response<Incoming>, was_chunked: bool) {
        let Use::Http1 { connection, pool } = &mut self.0 else { return };
        let version = reply.version();
        let is_first = connection.version.replace(version).is_none();
        if version == Version::HTTP_11 || reply.status() < StatusCode::BAD_REQUEST {
            pool.upstream.versions.note(pool.port(), version, is_first, was_chunked);
        }
    }

    /// Has the request's progress show how the upstream takes its body.
    pub fn follow_upload(&self, request: &Rc<OpenRequest>) {
        request.follow_upload_through(self.socket());
        if let Use::Http2(connection) = &self.0 {
            connection.uploads.borrow_mut().push(Rc::downgrade(request));
        }
    }

    pub fn send<Add: FnOnce(&HeaderMap, &mut Lines)>(
        &mut self,
        mut request: Request<RequestBody>,
        spellings: &Spellings,
        add_ours: Add,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<RequestBody>>>> + use<Add>
    {
        use futures_util::future::Either;
        match &mut self.0 {
            Use::Http1 { connection, .. } => {
                connection
                    .heads
                    .prepare_request(spellings.clone(), |lines| add_ours(request.headers(), lines));
                Either::Left(connection.sender.try_send_request(request))
            }
            Use::Http2(connection) => {
                std::hint::cold_path();
                let mut lines = Lines::default();
                add_ours(request.headers(), &mut lines);
                lines.append_to(request.headers_mut());
                request.body_mut().expect_own_task();
                let mut sender = connection.sender.clone();
                Either::Right(Box::pin(async move { sender.try_send_request(request).await }))
            }
        }
    }

    /// Has the reply's header names reach the client as the upstream spelled them.
    pub fn pass_spellings_to(&self, client: &Heads) {
        let Use::Http1 { connection, .. } = &self.0 else { return };
        let spellings = connection.heads.take_seen().spellings;
        if !spellings.is_empty() {
            client.prepare_reply(spellings);
        }
    }

    /// hyper wakes the connection for each piece taken of a reply, even once it has read them all.
    pub fn take_from_reply<T>(&self, take: impl FnOnce() -> T) -> T {
        match &self.0 {
            Use::Http1 { connection, .. } if connection.sender.is_ready() => {
                connection.driver.undisturbed_by(take)
            }
            _ => take(),
        }
    }

    /// After a 101.
    pub async fn take_over(self) -> Option<Remains> {
        let Use::Http1 { connection, .. } = self.0 else { return None };
        connection.driver.remains().await
    }

    /// Gives the connection back once its reply has been read to the end. The upstream may have
    /// answered before the upload was over; that goes on for as long as its token is good.
    pub fn release(self, request: &Rc<OpenRequest>) {
        let Use::Http1 { mut connection, pool } = self.0 else { return };
        if connection.is_free() {
            pool.take_back(connection, request);
        } else if !connection.is_closed() {
            let uploading = Rc::clone(request);
            request.finish_upload(async move {
                connection.upload_ends().await;
                if connection.is_free() {
                    pool.take_back(connection, &uploading);
                }
            });
        }
    }
}

impl Shared {
    fn look_for_congestion(&self) {
        let mut uploads = self.uploads.borrow_mut();
        uploads.retain(|request| request.strong_count() > 0);
        let mut open = uploads.iter().filter_map(Weak::upgrade);
        self.may_be_congested.set(open.any(|request| request.progress().may_fill_window()));
    }
}

impl Exclusive {
    fn is_free(&self) -> bool {
        self.sender.is_ready() && self.heads.is_clear()
    }

    fn is_closed(&self) -> bool {
        self.sender.is_closed() || self.has_failed_write.get()
    }

    /// hyper is ready once TLS has the end of an upload, and tells nobody when that has left.
    async fn upload_ends(&mut self) {
        while !self.is_free() && !self.is_closed() {
            if self.sender.is_ready() {
                sleep(Duration::from_millis(20)).await;
            } else {
                _ = timeout(SWEEP_INTERVAL, self.sender.ready()).await;
            }
        }
    }
}
