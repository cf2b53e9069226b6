//! The client's end of a session.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::io::{AsyncWriteExt, BufReader, split};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_rustls::TlsConnector;

use super::plan::{Afterwards, Exchange, Fault, Framing, Session, Version};
use super::transfer::{
    Socket, Stream, is_chunked, pause, read_body, read_head, receive, stated_length,
};
use crate::support::token;

/// During a drain it may fail at any step, which the exchanges then show.
pub async fn run(address: SocketAddr, tls: Option<TlsConnector>, session: Session) -> Option<()> {
    let stream = TcpStream::connect(address).await.ok()?;
    let socket = Socket::under(&stream);
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tls.connect("localhost".try_into().unwrap(), stream).await.ok()?),
        None => Box::new(stream),
    };
    match session.version {
        Version::Http2 => http2(stream, &session).await,
        _ => http1(stream, &socket, &session).await,
    }
}

async fn http1(stream: Box<dyn Stream>, socket: &Socket, session: &Session) -> Option<()> {
    let began = Instant::now();
    let (reader, mut writer) = split(stream);
    let mut reader = BufReader::new(reader);
    let turns = Semaphore::new(if session.pipelines { session.exchanges.len() } else { 1 });
    let all_read = Semaphore::new(0);
    let send = async {
        for (index, exchange) in session.exchanges.iter().enumerate() {
            let Ok(turn) = turns.acquire().await else { return Ok(()) };
            turn.forget();
            let is_last = index + 1 == session.exchanges.len();
            writer.write_all(head(exchange, session, is_last).as_bytes()).await?;
            writer.flush().await?;
            if let Some(upload) = &exchange.upload {
                upload.write(&mut writer, socket).await?;
                if upload.fault.is_some() {
                    return Ok(());
                }
            }
        }
        match session.afterwards {
            Afterwards::Nothing => {}
            Afterwards::HalfClose => socket.commit(Fault::Close),
            Afterwards::StrayInput => {
                while !all_read.is_closed() {
                    writer.write_all(b"\r\n").await?;
                    pause().await;
                }
            }
        }
        io::Result::Ok(())
    };
    let read = async {
        let mut ended_by_closing = None;
        for exchange in &session.exchanges {
            let Some(head) = read_head(&mut reader).await else { break };
            let body = read_body(&mut reader, &head, session.reads_slowly).await;
            if head.contains("\r\nx-from: upstream\r\n") {
                exchange.seen().reply = body;
            }
            if !is_chunked(&head) && stated_length(&head).is_none() {
                ended_by_closing = Some(exchange);
            }
            turns.add_permits(1);
        }
        turns.close();
        all_read.close();
        ended_by_closing
    };
    // The kernel reports a reset only once, and a write may be the one to get it.
    if let (Err(error), Some(exchange)) = tokio::join!(send, read)
        && error.kind() == io::ErrorKind::ConnectionReset
    {
        exchange.seen().reply = None;
    }
    if session.afterwards == Afterwards::HalfClose && began.elapsed() > Duration::from_secs(1) {
        for exchange in &session.exchanges {
            exchange.seen().may_seem_gone = true;
        }
    }
    // A client that has had an early reply still sees its upload through.
    socket.commit(Fault::Close);
    tokio::io::copy(&mut reader, &mut tokio::io::sink()).await.ok().map(drop)
}

fn head(exchange: &Exchange, session: &Session, is_last: bool) -> String {
    let version = if session.version == Version::Http10 { "1.0" } else { "1.1" };
    let closes = is_last && session.afterwards == Afterwards::StrayInput;
    format!(
        "{} {} HTTP/{version}\r\nHost: a\r\nX-HearthNet-Token: {}\r\nConnection: {}\r\n{}\r\n",
        exchange.method(),
        exchange.path(),
        token(),
        if closes { "close" } else { "keep-alive" },
        exchange.upload.as_ref().map(|upload| upload.framing_header()).unwrap_or_default(),
    )
}

async fn http2(stream: Box<dyn Stream>, session: &Session) -> Option<()> {
    let mut builder = h2::client::Builder::new();
    builder.initial_window_size(1 << 20).initial_connection_window_size(8 << 20);
    let (sender, connection) = builder.handshake::<_, Bytes>(stream).await.ok()?;
    let connection = tokio::spawn(connection);
    let exchange = async |exchange: Arc<Exchange>| {
        let mut request = http::Request::builder()
            .method(exchange.method())
            .uri(format!("http://a{}", exchange.path()))
            .header("x-hearthnet-token", token());
        if let Some(upload) = exchange.upload.as_ref().filter(|it| it.framing == Framing::Length) {
            request = request.header("content-length", upload.bytes.len());
        }
        let mut sender = sender.clone().ready().await.ok()?;
        let (reply, body) =
            sender.send_request(request.body(()).unwrap(), exchange.upload.is_none()).ok()?;
        let send = async {
            if let Some(upload) = &exchange.upload {
                upload.send(body).await;
            }
        };
        let read = async {
            let reply = reply.await.ok().filter(|reply| reply.headers().contains_key("x-from"))?;
            receive(reply.into_body(), session.reads_slowly).await
        };
        let reply = tokio::join!(send, read).1;
        exchange.seen().reply = reply;
        Some(())
    };
    join_all(session.exchanges.iter().cloned().map(exchange)).await;
    drop(sender);
    connection.await.ok()?.ok()
}
