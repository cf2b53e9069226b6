//! Listening sockets, and the small JSON servers beside the proxy.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tracing::warn;

use super::json::canonical::ascii_only;
use super::tls::Certificate;

pub const USUAL_BODY: usize = 1 << 20;

const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const MOST_CONNECTIONS: usize = 2048;

/// Binds a listener. `setting` is named in the error, as what to change. `[::]` accepts IPv4 too,
/// and falls back to IPv4 alone on a host without IPv6.
pub fn bind(address: SocketAddr, setting: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let (socket, address) = match TcpSocket::new_v6() {
            Ok(socket) if address.is_ipv6() => {
                rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
                (socket, address)
            }
            _ if address.ip() == Ipv6Addr::UNSPECIFIED => {
                (TcpSocket::new_v4()?, (Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            _ => (TcpSocket::new_v4()?, address),
        };
        // A link-local address cannot otherwise be bound in the second after it appears.
        if matches!(address, SocketAddr::V6(address) if address.scope_id() != 0) {
            rustix::net::sockopt::set_ipv6_freebind(&socket, true)?;
        }
        socket.set_reuseaddr(true)?;
        // Each accepted socket inherits this, which saves it a system call.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen()
        .with_context(|| format!("cannot listen on {address}; free the port or change {setting}"))
}

pub fn is_loopback(host: &str) -> bool {
    host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}

/// The next connection. Running out of file descriptors is waited out.
pub async fn accept<T, Attempt: Future<Output = std::io::Result<T>>>(
    attempt: impl Fn() -> Attempt,
) -> T {
    let mut reported = false;
    loop {
        match attempt().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !std::mem::replace(&mut reported, true) {
                    warn!(%error, "cannot accept connections; retrying");
                }
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
}

pub struct Server {
    pub listener: TcpListener,
    pub tls: Option<Certificate>,
}

/// The addresses of a request's connection.
#[derive(Clone, Copy)]
pub struct Ends {
    pub client: IpAddr,
    pub server: IpAddr,
}

impl Ends {
    pub fn of(head: &Parts) -> Self {
        let unknown = Ipv4Addr::UNSPECIFIED.into();
        head.extensions.get().copied().unwrap_or(Self { client: unknown, server: unknown })
    }
}

pub async fn serve<Reply: Future<Output = Response<Bytes>> + Send + 'static>(
    listener: TcpListener,
    answer: impl Fn(Request<Incoming>) -> Reply + Send + Sync + 'static,
) {
    Server { listener, tls: None }.serve_until(std::future::pending(), answer).await;
}

/// Type-erased, so that the server is compiled once and not once for each handler.
type Answer = Arc<dyn Fn(Request<Incoming>) -> BoxFuture<'static, Response<Bytes>> + Send + Sync>;

impl Server {
    /// After `stop`, lets the open requests finish.
    pub async fn serve_until<Reply: Future<Output = Response<Bytes>> + Send + 'static>(
        mut self,
        stop: impl Future<Output = ()>,
        answer: impl Fn(Request<Incoming>) -> Reply + Send + Sync + 'static,
    ) {
        let answer: Answer = Arc::new(move |request| Box::pin(answer(request)));
        let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
        let (drain, _) = watch::channel(());
        let accept_all = async {
            while let Ok(place) = Arc::clone(&places).acquire_owned().await {
                let (stream, _) = accept(|| self.listener.accept()).await;
                let tls = self.tls.as_mut().map(Certificate::acceptor);
                let serving = serve_connection(stream, tls, Arc::clone(&answer), drain.subscribe());
                tokio::spawn(async { (serving.await, place) });
            }
        };
        tokio::select! {
            () = accept_all => {}
            () = stop => {}
        }
        drop(self);
        drain.send_replace(());
        _ = timeout(CLIENT_TIMEOUT, drain.closed()).await;
    }
}

async fn serve_connection(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    answer: Answer,
    mut draining: watch::Receiver<()>,
) -> anyhow::Result<()> {
    // Ends a connection whose client stops reading.
    rustix::net::sockopt::set_tcp_user_timeout(&stream, 3 * CLIENT_TIMEOUT.as_millis() as u32)?;
    let [client, server] =
        [stream.peer_addr()?, stream.local_addr()?].map(|end| end.ip().to_canonical());
    let stream = match tls {
        Some(tls) => Either::Left(Box::new(timeout(CLIENT_TIMEOUT, tls.accept(stream)).await??)),
        None => Either::Right(stream),
    };
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(Ends { client, server });
        // In a task of its own, so that a caller who hangs up leaves nothing half done.
        let reply = tokio::spawn(answer(request));
        async { reply.await.map(|reply| reply.map(Full::new)) }
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT).max_buf_size(128 << 10);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    tokio::select! {
        ended = &mut connection => return Ok(ended?),
        _ = draining.changed() => connection.as_mut().graceful_shutdown(),
    }
    Ok(connection.await?)
}

#[derive(Debug, thiserror::Error)]
pub enum Unread {
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the body did not arrive whole within 10 s")]
    Incomplete,
}

pub async fn read_body(mut body: Incoming, limit: usize) -> Result<Bytes, Unread> {
    let began = tokio::time::Instant::now();
    if body.size_hint().lower() <= limit as u64 {
        match timeout(CLIENT_TIMEOUT, Limited::new(&mut body, limit).collect()).await {
            Ok(Ok(whole)) => return Ok(whole.to_bytes()),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {}
            _ => return Err(Unread::Incomplete),
        }
    }
    // Read the rest first, or a client that is still sending would see a reset and not the refusal.
    let mut rest = Limited::new(body, 8 * limit);
    while let Ok(Some(Ok(_))) = timeout(Duration::from_millis(200), rest.frame()).await
        && began.elapsed() < CLIENT_TIMEOUT
    {}
    Err(Unread::TooLarge(limit))
}

pub fn parse_json<T: DeserializeOwned>(body: &[u8]) -> Result<T, String> {
    crate::support::json::read(body).map_err(|error| {
        // serde quotes a misplaced value whole, and that could be a token or a secret.
        let mut error = error.to_string();
        if let Some((first, last)) = error.find('"').zip(error.rfind('"')) {
            error.replace_range(first..=last, "`…`");
        }
        let shown = error.split('`').map(|part| if part.len() > 60 { "…" } else { part });
        format!("the body is not the JSON expected: {}", shown.collect::<Vec<_>>().join("'"))
    })
}

pub fn reply(
    status: StatusCode,
    content_type: &'static str,
    body: impl Into<Bytes>,
) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn json_reply(status: StatusCode, body: &impl Serialize) -> Response<Bytes> {
    let json = ascii_only(&serde_json::to_string(body).unwrap_or_default());
    reply(status, "application/json", json + "\n")
}

/// The usual soft limit of 1,024 would allow only some 500 proxied connections.
pub fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// The port of `known` at each other address of this host but loopback.
pub fn other_addresses(known: SocketAddr) -> anyhow::Result<Vec<SocketAddr>> {
    let interfaces = if_addrs::get_if_addrs().context("cannot list this host's addresses")?;
    let others = interfaces.iter().filter(|it| !it.is_loopback() && it.ip() != known.ip());
    let addresses = others.map(|interface| match interface.ip() {
        IpAddr::V6(ip) if ip.is_unicast_link_local() => {
            SocketAddrV6::new(ip, known.port(), 0, interface.index.unwrap_or(0)).into()
        }
        ip => SocketAddr::new(ip, known.port()),
    });
    Ok(BTreeSet::from_iter(addresses).into_iter().collect())
}
