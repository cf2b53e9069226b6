//! Listening sockets, and the small JSON servers beside the proxy.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::Serialize;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::warn;

const PATIENCE: Duration = Duration::from_secs(10);
const MOST_CONNECTIONS: usize = 256;
const LARGEST_BODY: usize = 1 << 20;

/// `setting` is what the user would change if this fails.
pub fn bind(address: SocketAddr, setting: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen()
        .with_context(|| format!("cannot listen on {address}; free the port or change {setting}"))
}

/// The next connection. Running out of file descriptors is waited out.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut reported = false;
    loop {
        match listener.accept().await {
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

pub async fn serve<Reply>(
    listener: TcpListener,
    answer: impl Fn(Request<Incoming>) -> Reply + Clone + Send + 'static,
) where
    Reply: Future<Output = Response<Bytes>> + Send + 'static,
{
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let (stream, _) = accept(&listener).await;
        let answer = answer.clone();
        let service = service_fn(move |request| {
            let reply = answer(request);
            async { Ok::<_, Infallible>(reply.await.map(Full::new)) }
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async {
            _ = connection.await;
            drop(place);
        });
    }
}

pub async fn read_body(body: Incoming) -> anyhow::Result<Bytes> {
    let body = timeout(PATIENCE, Limited::new(body, LARGEST_BODY).collect()).await;
    let body = body
        .ok()
        .and_then(Result::ok)
        .context("the body must arrive within 10 s and be at most 1 MiB")?;
    Ok(body.to_bytes())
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
    reply(status, "application/json", serde_json::to_string(body).unwrap_or_default() + "\n")
}
