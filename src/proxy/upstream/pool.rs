//! One worker's connections to the upstreams. No other thread sees them, so there is no lock.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use anyhow::Context;
use http::{HeaderMap, Request, Response, StatusCode, Version};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::TokioIo;
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, timeout};

use super::Upstream;
use super::driver::{Driver, NextFrame, Upgraded};
use super::metered::metered;
use super::reply_first::ReplyFirst;
use super::{Connected, Duplex, Protocol};
use crate::proxy::transfer::limits::Limits;
use crate::proxy::transfer::memory_guard::MemoryGuard;
use crate::proxy::transfer::open_requests::{OpenRequest, SWEEP_INTERVAL, Spawner};
use crate::proxy::transfer::request_body::RequestBody;
use crate::proxy::transfer::socket::SocketHandle;
use crate::proxy::transfer::{BUFFER, HTTP2_STREAM_WINDOW};
use crate::proxy::wire::{HeaderCase, HeaderLines, Spliced, Splicer};

/// The least that HTTP/2 servers are advised to allow. Past it, a request would queue behind
/// streams that may never end.
const STREAMS_PER_CONNECTION: usize = 100;

/// With this many HTTP/2 connections, no more are opened just to avoid a congested one.
const MOST_FOR_CONGESTION: usize = 64;

/// Replies are trusted with larger heads than requests.
const LARGEST_REPLY_HEAD: usize = 1 << 20;

#[derive(Default)]
pub struct Pools(RefCell<Vec<Rc<Pool>>>);

pub struct Pool {
    upstream: Arc<Upstream>,
    /// The clients' original destination, if the upstream is `original-destination`.
    original: Option<SocketAddr>,
    /// Oldest first. The newest is reused first, so that spare ones age out.
    idle: RefCell<VecDeque<Http1Connection>>,
    shared: RefCell<Vec<Rc<Http2Connection>>>,
}

/// An HTTP/1.1 connection.
struct Http1Connection {
    sender: http1::SendRequest<RequestBody>,
    driver: Driver,
    splicer: Splicer,
    age: Age,
    socket: Option<SocketHandle>,
    has_failed_write: Rc<Cell<bool>>,
    /// The version of the last reply. After an HTTP/1.0 reply, hyper sends HTTP/1.0 requests too.
    version: Option<Version>,
}

/// An HTTP/2 connection. Each open stream holds a reference.
struct Http2Connection {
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

/// A connection in use. Dropping it without [`PooledConnection::release`] ends the exchange.
pub struct PooledConnection(Kind);

enum Kind {
    Http1 { connection: Http1Connection, pool: Rc<Pool> },
    Http2(Rc<Http2Connection>),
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
            let mut idle = pool.idle.borrow_mut();
            let mut shared = pool.shared.borrow_mut();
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

    pub fn reuse(
        self: &Rc<Self>,
        protocol: Protocol,
        body: &RequestBody,
    ) -> Option<PooledConnection> {
        if protocol != Protocol::Http1 {
            let avoids_congestion =
                !body.is_end_stream() && self.shared.borrow().len() < MOST_FOR_CONGESTION;
            let has_room = |it: &&Rc<Http2Connection>| {
                Rc::strong_count(it) <= STREAMS_PER_CONNECTION
                    && !it.sender.is_closed()
                    && !(avoids_congestion && it.may_be_congested.get())
            };
            let connection = self.shared.borrow().iter().find(has_room).cloned()?;
            connection.age.idle_sweeps.set(0);
            return Some(PooledConnection(Kind::Http2(connection)));
        }
        let mut idle = self.idle.borrow_mut();
        // On a connection that has spoken HTTP/1.0, hyper would silently drop a body of unknown length.
        let needs_chunks = body.size_hint().exact().is_none();
        let fits = |it: &Http1Connection| !needs_chunks || it.version != Some(Version::HTTP_10);
        let connection =
            std::iter::from_fn(|| idle.pop_back()).find(|it| it.is_free() && fits(it))?;
        Some(PooledConnection(Kind::Http1 { connection, pool: Rc::clone(self) }))
    }

    pub async fn connect(
        self: &Rc<Self>,
        protocol: Protocol,
        limits: &Limits,
        spawner: Spawner,
        memory: &Rc<MemoryGuard>,
    ) -> anyhow::Result<PooledConnection> {
        let connecting =
            timeout(limits.connect_timeout, self.upstream.connect(protocol, self.original));
        let Connected { stream, socket, is_http2 } =
            connecting.await.ok().context("connecting timed out")??;
        let retire_at = self.upstream.is_named().then(|| Instant::now() + limits.upstream_max_age);
        let age = Age { retire_at, idle_sweeps: Cell::new(0) };
        if is_http2 {
            return self.open_http2(metered(stream, Rc::clone(memory)), age, spawner).await;
        }
        let mut builder = http1::Builder::new();
        builder.max_buf_size(limits.headers.max(BUFFER));
        builder.title_case_headers(true);
        // Tolerate old servers. RFC 9112 has a proxy repair spaces after a name and folded lines. A
        // line that is not a header is dropped, as browsers drop it.
        builder
            .ignore_invalid_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true);
        if let Some(count) = limits.unusual_header_count() {
            builder.max_headers(count);
        }
        let splicer = Splicer::default();
        let has_failed_write = Rc::default();
        let io = Spliced::new(
            ReplyFirst::new(stream, Rc::clone(&has_failed_write)),
            splicer.clone(),
            Vec::new(),
        );
        let (sender, driver) = builder.handshake(TokioIo::new(io)).await?;
        let driver = Driver::spawn(driver);
        Ok(PooledConnection(Kind::Http1 {
            connection: Http1Connection {
                sender,
                driver,
                splicer,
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
        stream: impl Duplex + 'static,
        age: Age,
        spawner: Spawner,
    ) -> anyhow::Result<PooledConnection> {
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
        let connection = Rc::new(Http2Connection {
            sender,
            uploads: RefCell::default(),
            may_be_congested: Cell::new(false),
            age,
        });
        self.shared.borrow_mut().push(Rc::clone(&connection));
        Ok(PooledConnection(Kind::Http2(connection)))
    }

    fn take_back(&self, connection: Http1Connection, from: &OpenRequest) {
        from.follow_upload_through(None);
        if connection.age.retire_at.is_none_or(|at| Instant::now() < at) {
            connection.age.idle_sweeps.set(0);
            self.idle.borrow_mut().push_back(connection);
        }
    }
}

impl PooledConnection {
    pub fn is_http2(&self) -> bool {
        matches!(self.0, Kind::Http2(_))
    }

    /// The socket, if this request has a TCP connection to itself.
    pub fn socket(&self) -> Option<SocketHandle> {
        let Kind::Http1 { connection, .. } = &self.0 else { return None };
        connection.socket.clone()
    }

    /// Remembers which HTTP/1 the upstream speaks. Most errors do not count, because a balancer
    /// may have written them, in its own version.
    pub fn note_reply(&mut self, reply: &Response<Incoming>, was_chunked: bool) {
        let Kind::Http1 { connection, pool } = &mut self.0 else { return };
        let version = reply.version();
        let is_first = connection.version.replace(version).is_none();
        let refuses_chunks = was_chunked && matches!(reply.status().as_u16(), 400 | 411 | 501);
        if reply.status() < StatusCode::BAD_REQUEST || refuses_chunks {
            pool.upstream.versions.note(pool.port(), version, is_first, was_chunked);
        }
    }

    /// Has the request's progress show how the upstream takes its body.
    pub fn follow_upload(&self, request: &Rc<OpenRequest>, is_grpc: bool) {
        request.follow_upload_through(self.socket());
        // gRPC servers keep the connection's window open whatever a call does.
        if let Kind::Http2(connection) = &self.0
            && !is_grpc
        {
            connection.uploads.borrow_mut().push(Rc::downgrade(request));
        }
    }

    pub fn send<Add: FnOnce(&HeaderMap, &mut HeaderLines)>(
        &mut self,
        mut request: Request<RequestBody>,
        header_case: &HeaderCase,
        add_ours: Add,
    ) -> impl Future<Output = Result<Response<Incoming>, TrySendError<Request<RequestBody>>>> + use<Add>
    {
        use futures_util::future::Either;
        match &mut self.0 {
            Kind::Http1 { connection, .. } => {
                connection.splicer.prepare_request(header_case.clone(), |lines| {
                    add_ours(request.headers(), lines)
                });
                Either::Left(connection.sender.try_send_request(request))
            }
            Kind::Http2(connection) => {
                std::hint::cold_path();
                let mut lines = HeaderLines::default();
                add_ours(request.headers(), &mut lines);
                lines.append_to(request.headers_mut());
                request.body_mut().expect_own_task();
                let mut sender = connection.sender.clone();
                Either::Right(Box::pin(async move { sender.try_send_request(request).await }))
            }
        }
    }

    /// Has the reply's header names reach the client as the upstream spelled them.
    pub fn pass_header_case_to(&self, client: &Splicer) {
        let Kind::Http1 { connection, .. } = &self.0 else { return };
        let header_case = connection.splicer.take_scanned().header_case;
        if !header_case.is_empty() {
            client.prepare_reply(header_case);
        }
    }

    /// The next frame of the reply that came on this connection.
    pub fn poll_frame(&self, body: &mut Incoming, cx: &mut task::Context<'_>) -> Poll<NextFrame> {
        match &self.0 {
            Kind::Http1 { connection, .. } => connection.driver.poll_frame(body, cx),
            Kind::Http2(_) => Pin::new(body).poll_frame(cx),
        }
    }

    /// Takes over the connection's stream after a 101 response.
    pub async fn take_over(self) -> Option<Upgraded> {
        let Kind::Http1 { connection, .. } = self.0 else { return None };
        connection.driver.into_upgraded().await
    }

    /// Gives the connection back once its reply has been read to the end. The upstream may have
    /// answered before the upload was over; that goes on for as long as its token is good.
    pub fn release(self, request: &Rc<OpenRequest>) {
        let Kind::Http1 { mut connection, pool } = self.0 else { return };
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

impl Http2Connection {
    fn look_for_congestion(&self) {
        let mut uploads = self.uploads.borrow_mut();
        uploads.retain(|request| request.strong_count() > 0);
        let mut open = uploads.iter().filter_map(Weak::upgrade);
        self.may_be_congested.set(open.any(|request| request.progress().may_fill_window()));
    }
}

impl Http1Connection {
    fn is_free(&self) -> bool {
        self.sender.is_ready() && self.splicer.is_clear()
    }

    fn is_closed(&self) -> bool {
        self.sender.is_closed() || self.has_failed_write.get()
    }

    /// Waits for the upload to leave. hyper is ready as soon as the TLS layer has the last bytes,
    /// and does not signal when those have been sent.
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
