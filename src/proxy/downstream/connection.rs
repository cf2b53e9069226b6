//! One client connection, from accept to close: TLS, the choice of protocol, and draining.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Poll, ready};

use futures_util::FutureExt;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::listener::Accepted;
use super::stream::ClientStream;
use super::{destination, linger};
use crate::policy::binding::ClientCertificate;
use crate::proxy::request::{self, Client, Draining, Port, Worker};
use crate::proxy::transfer::connection_state::{ConnectionState, Protocol, Timeout, Timer};
use crate::proxy::transfer::socket::Socket;
use crate::proxy::transfer::{BUFFER, HTTP2_STREAM_WINDOW};
use crate::proxy::wire::Spliced;

type Io = Spliced<Either<ClientStream, Box<TlsStream<ClientStream>>>>;

pub async fn serve(
    worker: Rc<Worker>,
    accepted: Accepted,
    draining: Draining,
) -> anyhow::Result<()> {
    let Accepted { stream, peer, port, slot } = accepted;
    let (tls, limits, destination) = {
        let config = worker.config();
        let is_intercepting = config.upstreams().any(|upstream| upstream.is_original_destination());
        let destination = is_intercepting.then(|| destination::original(&stream)).flatten();
        (config.tls.clone().filter(|_| port == Port::Traffic), config.limits.clone(), destination)
    };
    let peer = peer.ip().to_canonical();
    let stream = Socket::new(TcpStream::from_std(stream)?);
    let connection = ConnectionState::new(stream.handle(), &worker.memory);
    let client = Rc::new(Client {
        worker,
        port,
        is_within_limit: slot.is_within_limit(),
        peer,
        peer_text: peer.to_string().try_into()?,
        is_secure: tls.is_some(),
        certificate: Cell::default(),
        destination,
        connection,
        limits,
        spare_headers: Cell::default(),
        tunnel: Cell::default(),
        draining,
    });
    let mut timer = Timer::new(&client.connection, &client.limits);
    let (io, protocol) = tokio::select! {
        biased;
        opened = Box::pin(open(stream, tls, &client)) => opened?,
        _ = timer.expired() => return Ok(()),
        () = client.draining.clone().begins() => return Ok(()),
    };
    client.connection.set_protocol(protocol)?;
    let served = match protocol {
        Protocol::Http2 => Box::pin(serve_http2(&client, io, timer)).await,
        _ => serve_http1(&client, io, timer).await,
    };
    let last_transfer = client.connection.state().last_transfer();
    Box::pin(linger::close(&client.connection.socket, last_transfer, client.limits.body_timeout))
        .await;
    served
}

async fn open(
    stream: Socket,
    tls: Option<TlsAcceptor>,
    client: &Client,
) -> std::io::Result<(Io, Protocol)> {
    const HTTP2_START: &[u8; 4] = b"PRI ";
    /// Less than hyper reads at first, so that it takes all of this at once.
    const USUAL_HEAD: usize = 4096;
    let state = &client.connection;
    let mut watched = ClientStream::new(stream, Rc::clone(state));
    let splicer = state.splicer.clone();
    if let Some(tls) = tls {
        let secure = Box::new(tls.accept(watched).await?);
        let certificate = secure.get_ref().1.peer_certificates().and_then(<[_]>::first);
        client.certificate.set(certificate.map(|der| ClientCertificate::of(der)));
        let is_http2 = secure.get_ref().1.alpn_protocol() == Some(b"h2");
        let protocol = if is_http2 { Protocol::Http2 } else { Protocol::SecureHttp1 };
        return Ok((Spliced::new(Either::Right(secure), splicer, Vec::new()), protocol));
    }
    let mut start = Vec::with_capacity(USUAL_HEAD);
    while start.len() < HTTP2_START.len() {
        if watched.read_buf(&mut start).await? == 0 {
            return Err(std::io::ErrorKind::UnexpectedEof.into());
        }
    }
    let is_http2 = start.starts_with(HTTP2_START);
    let protocol = if is_http2 { Protocol::Http2 } else { Protocol::PlainHttp1 };
    Ok((Spliced::new(Either::Left(watched), splicer, start), protocol))
}

async fn serve_http1(client: &Rc<Client>, io: Io, mut timer: Timer<'_>) -> anyhow::Result<()> {
    let limits = &client.limits;
    let mut builder = http1::Builder::new();
    builder
        .header_read_timeout(None)
        .half_close(!client.is_secure)
        .keep_alive(client.is_within_limit);
    builder.max_header_size(limits.headers).max_buf_size(limits.headers.max(BUFFER));
    builder.title_case_headers(true);
    if let Some(count) = limits.unusual_header_count() {
        builder.max_headers(count);
    }
    let service = service_fn(|request| request::answer(Rc::clone(client), request));
    let mut connection = builder.serve_connection(TokioIo::new(io), service);
    let end =
        drive(client, Pin::new(&mut connection), &mut timer, |it| it.graceful_shutdown()).await;
    if let (Some(tunnel), Ok(End::Finished)) = (client.tunnel.take(), &end) {
        let http1::Parts { io, read_buf, .. } = connection.into_parts();
        Box::pin(tunnel.run(io.into_inner(), read_buf, timer)).await;
    }
    end.map(drop)
}

async fn serve_http2(client: &Rc<Client>, io: Io, mut timer: Timer<'_>) -> anyhow::Result<()> {
    const LARGEST_WINDOW: u32 = i32::MAX as u32;
    client.connection.splicer.stop_scan();
    // The connection's window has room for every stream's, so that uploads which the upstream is
    // not reading cannot hold up the others.
    let windows = client.limits.http2_streams + 1;
    let stream_window = HTTP2_STREAM_WINDOW.min(LARGEST_WINDOW / windows);
    let service = service_fn(|request| request::answer(Rc::clone(client), request));
    let connection = http2::Builder::new(client.worker.open_requests.spawner())
        .max_concurrent_streams(client.limits.http2_streams)
        // Set above our own limit, because h2 would close the connection where we want to answer
        // 431.
        .max_header_list_size(2 * client.limits.headers as u32)
        .initial_stream_window_size(stream_window)
        .initial_connection_window_size(windows * stream_window)
        .max_send_buf_size(BUFFER)
        .serve_connection(TokioIo::new(io), service);
    let mut connection = pin!(connection);
    if !client.is_within_limit {
        connection.as_mut().graceful_shutdown();
    }
    drive(client, connection, &mut timer, |connection| connection.graceful_shutdown())
        .await
        .map(drop)
}

enum End {
    Finished,
    /// The client ran into a timeout, or sent something that is not HTTP.
    GivenUp,
}

async fn drive<C: Future<Output = hyper::Result<()>>>(
    client: &Client,
    mut connection: Pin<&mut C>,
    timer: &mut Timer<'_>,
    shut_down_gracefully: impl Fn(Pin<&mut C>),
) -> anyhow::Result<End> {
    let mut drained = pin!(client.draining.clone().begins().fuse());
    let mut is_polled = false;
    let state = &*client.connection;
    poll_fn(|cx| {
        // The first poll registers the waker. After that, checking the flag is enough, and cheaper.
        if (!std::mem::replace(&mut is_polled, true) || client.worker.is_draining.get())
            // hyper would cut the upload, if the reply was the connection's last.
            && state.poll_answered_upload(cx).is_ready()
            && drained.as_mut().poll(cx).is_ready()
        {
            shut_down_gracefully(connection.as_mut());
        }
        if state.state().should_send_goaway() {
            shut_down_gracefully(connection.as_mut());
        }
        match connection.as_mut().poll(cx) {
            Poll::Pending => {}
            Poll::Ready(Err(error)) if error.is_parse() => {
                request::note_unparsed(client, &error);
                return Poll::Ready(Ok(End::GivenUp));
            }
            ended => return ended.map_ok(|()| End::Finished).map_err(Into::into),
        }
        match ready!(timer.poll(cx)) {
            // A GOAWAY tells the client which of its requests were still taken.
            Timeout::Idle if state.is_http2() => {
                state.state().note_going_away();
                shut_down_gracefully(connection.as_mut());
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            Timeout::Idle | Timeout::Silent => {}
            Timeout::Gone => state.socket.reset(),
        }
        Poll::Ready(Ok(End::GivenUp))
    })
    .await
}
