//! One client connection, from accept to close: TLS, the choice of protocol, and draining.

use std::cell::Cell;
use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;

use http::{HeaderMap, HeaderValue};
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::activity::{Activity, Style};
use super::head::Tap;
use super::listener::{Accepted, Place, Port};
use super::socket::Socket;
use super::tunnel::Tunnel;
use super::watched::Watched;
use super::worker::Worker;
use super::{BUFFER, HTTP2_STREAM_WINDOW, destination, exchange, request};
use crate::config::Limits;
use crate::prefetch::{Prefetched, prefetch};

type Io = Tap<Either<Watched, Box<TlsStream<Watched>>>>;

pub struct Client {
    pub worker: Rc<Worker>,
    pub port: Port,
    pub place: Place,
    pub peer: IpAddr,
    pub peer_text: HeaderValue,
    pub is_secure: bool,
    /// Where it was going, if it was redirected and an upstream goes by that.
    pub destination: Option<SocketAddr>,
    pub activity: Rc<Activity>,
    /// As they were when the connection began.
    pub limits: Limits,
    /// The last request's map, emptied. Allocating one each time fragments the heap.
    pub spare_headers: Cell<HeaderMap>,
    /// Takes over once its 101 has been sent.
    pub tunnel: Cell<Option<Box<Tunnel>>>,
    /// Held by whatever carries this client's requests, so that draining waits for it.
    draining: watch::Receiver<()>,
}

pub async fn serve(
    worker: Rc<Worker>,
    accepted: Accepted,
    draining: watch::Receiver<()>,
) -> anyhow::Result<()> {
    let Accepted { stream, peer, port, place } = accepted;
    let (tls, limits, destination) = {
        let config = worker.config();
        let destination = config.is_intercepting.then(|| destination::original(&stream)).flatten();
        (config.tls.clone().filter(|_| port == Port::Traffic), config.limits.clone(), destination)
    };
    let peer = peer.ip().to_canonical();
    let client = Rc::new(Client {
        worker,
        port,
        place,
        peer,
        peer_text: peer.to_string().try_into()?,
        is_secure: tls.is_some(),
        destination,
        activity: Activity::new(),
        limits,
        spare_headers: Cell::default(),
        tunnel: Cell::default(),
        draining,
    });
    let stream = Socket::new(TcpStream::from_std(stream)?, peer)?;

    let mut draining = client.draining.clone();
    let (io, style) = tokio::select! {
        biased;
        opened = Box::pin(open(stream, tls, &client.activity)) => opened?,
        () = client.activity.overdue(&client.limits) => return Ok(()),
        _ = draining.changed() => return Ok(()),
    };
    client.activity.state().set_style(style);
    match style {
        Style::Multiplexed => Box::pin(serve_http2(&client, io)).await,
        _ => serve_http1(&client, io).await,
    }
}

async fn open(
    stream: Socket,
    tls: Option<TlsAcceptor>,
    activity: &Rc<Activity>,
) -> std::io::Result<(Io, Style)> {
    const HTTP2_START: &[u8; 4] = b"PRI ";
    let (mut watched, heads) = (Watched::new(stream, Rc::clone(activity)), activity.heads.clone());
    if let Some(tls) = tls {
        let secure = Box::new(tls.accept(watched).await?);
        let style = if secure.get_ref().1.alpn_protocol() == Some(b"h2") {
            Style::Multiplexed
        } else {
            Style::AlwaysReading
        };
        return Ok((Tap::new(Either::Right(secure), heads, Vec::new()), style));
    }
    let mut start = [0; HTTP2_START.len()];
    watched.read_exact(&mut start).await?;
    let style = if start == *HTTP2_START { Style::Multiplexed } else { Style::HalfClosing };
    Ok((Tap::new(Either::Left(watched), heads, start.into()), style))
}

async fn serve_http1(client: &Rc<Client>, io: Io) -> anyhow::Result<()> {
    let limits = &client.limits;
    let mut builder = http1::Builder::new();
    builder
        .header_read_timeout(None)
        .half_close(!client.is_secure)
        .keep_alive(client.place.is_within_limit());
    builder.max_header_size(limits.headers).max_buf_size(limits.headers.max(BUFFER));
    builder.title_case_headers(true);
    if let Some(count) = limits.unusual_header_count() {
        builder.max_headers(count);
    }
    let service =
        service_fn(|request| Prefetched { future: request::answer(Rc::clone(client), request) });
    let mut connection = builder.serve_connection(TokioIo::new(io), service);
    let end = drive(client, Pin::new(&mut connection), |it| it.graceful_shutdown()).await;
    if let (Some(tunnel), Ok(End::Finished)) = (client.tunnel.take(), &end) {
        let http1::Parts { io, read_buf, .. } = connection.into_parts();
        Box::pin(tunnel.run(client, io.into_inner(), read_buf)).await;
    }
    end.map(drop)
}

async fn serve_http2(client: &Rc<Client>, io: Io) -> anyhow::Result<()> {
    client.activity.heads.stop_scan();
    let service = service_fn(|request| request::answer(Rc::clone(client), request));
    let connection = http2::Builder::new(client.worker.watchlist.spawner())
        .max_concurrent_streams(client.limits.http2_streams)
        // Above our own limit: h2 ends the whole connection where we would answer 431.
        .max_header_list_size(2 * client.limits.headers as u32)
        .initial_stream_window_size(HTTP2_STREAM_WINDOW)
        .initial_connection_window_size(8 * HTTP2_STREAM_WINDOW)
        .max_send_buf_size(BUFFER)
        .serve_connection(TokioIo::new(io), service);
    let mut connection = pin!(connection);
    if !client.place.is_within_limit() {
        connection.as_mut().graceful_shutdown();
    }
    drive(client, connection, |connection| connection.graceful_shutdown()).await.map(drop)
}

enum End {
    Finished,
    /// It overstayed a limit, or sent what is not HTTP.
    GivenUp,
}

async fn drive<C: Future<Output = hyper::Result<()>>>(
    client: &Client,
    mut connection: Pin<&mut C>,
    wind_down: impl FnOnce(Pin<&mut C>),
) -> anyhow::Result<End> {
    let (mut overdue, mut draining) =
        (pin!(client.activity.overdue(&client.limits)), client.draining.clone());
    let (mut wind_down, mut is_polled) = (Some(wind_down), false);
    let mut drained = pin!(draining.changed());
    let (activity, heads) = (&*client.activity, client.activity.heads.clone());
    poll_fn(|cx| {
        prefetch(&*connection);
        prefetch(activity);
        heads.prefetch();
        // The first poll leaves the waker there. After that, a look at the flag is enough.
        if (!std::mem::replace(&mut is_polled, true) || client.worker.is_draining.get())
            && let Some(wind_down) = wind_down.take_if(|_| drained.as_mut().poll(cx).is_ready())
        {
            wind_down(connection.as_mut());
        }
        match connection.as_mut().poll(cx) {
            Poll::Pending => overdue.as_mut().poll(cx).map(|()| Ok(End::GivenUp)),
            Poll::Ready(Err(error)) if error.is_parse() => {
                exchange::note_unparsed(client, &error);
                Poll::Ready(Ok(End::GivenUp))
            }
            ended => ended.map_ok(|()| End::Finished).map_err(Into::into),
        }
    })
    .await
}
