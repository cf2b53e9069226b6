//! The upstream's end of each exchange.

use std::sync::Arc;

use bytes::Bytes;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use super::plan::{Exchange, Framing, Reading, Version};
use super::transfer::{Socket, Stream, is_chunked, read_body, read_head, receive, stated_length};
use crate::support::{BACKGROUND, in_time};

type Exchanges = Arc<[Arc<Exchange>]>;

/// Returns its URL.
pub fn start(version: Version, tls: Option<TlsAcceptor>, exchanges: Exchanges) -> String {
    let listener = in_time(TcpListener::bind("127.0.0.1:0")).unwrap();
    let scheme = match (version, &tls) {
        (Version::Http2, None) => "h2c",
        (Version::Http2, Some(_)) => "h2",
        (_, None) => "http",
        (_, Some(_)) => "https",
    };
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    BACKGROUND.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let tls = tls.clone();
            let exchanges = Arc::clone(&exchanges);
            tokio::spawn(async move {
                let socket = Socket::under(&stream);
                let stream: Box<dyn Stream> = match tls {
                    Some(tls) => Box::new(tls.accept(stream).await.ok()?),
                    None => Box::new(stream),
                };
                match version {
                    Version::Http2 => http2(stream, exchanges).await,
                    _ => http1(stream, socket, exchanges).await,
                }
            });
        }
    });
    url
}

/// An exchange that the upstream is working on, until this is dropped.
struct Work(Arc<Exchange>);

impl Work {
    fn begin(exchanges: &Exchanges, path: &str) -> Self {
        let exchange = &exchanges[path.rsplit('/').next().unwrap().parse::<usize>().unwrap()];
        let mut seen = exchange.seen();
        seen.has_reached_upstream = true;
        seen.at_upstream += 1;
        Self(Arc::clone(exchange))
    }

    fn note_upload(&self, upload: Bytes) {
        self.0.seen().uploads.push(upload);
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.0.seen().at_upstream -= 1;
    }
}

async fn http1(stream: Box<dyn Stream>, socket: Socket, exchanges: Exchanges) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let head = read_head(&mut stream).await?;
        let work = Work::begin(&exchanges, head.split(' ').nth(1).unwrap());
        let Exchange { upstream, reading, reply, .. } = &*work.0;
        // An HTTP/1.0 server takes chunks for no body at all, and reports success.
        let misses_body = *upstream == Version::Http10 && is_chunked(&head);
        let read_upload = async |stream: &mut BufReader<Box<dyn Stream>>| {
            if is_chunked(&head) || stated_length(&head).is_some() {
                read_body(stream, &head, false).await
            } else {
                Some(Bytes::new())
            }
        };
        if *reading == Reading::First && !misses_body {
            work.note_upload(read_upload(&mut stream).await?);
        }
        let closes = *reading == Reading::Never || reply.framing == Framing::UntilClose;
        let reply_head = format!(
            "HTTP/{} 200 OK\r\nX-From: upstream\r\nConnection: {}\r\n{}\r\n",
            if *upstream == Version::Http10 { "1.0" } else { "1.1" },
            if closes { "close" } else { "keep-alive" },
            reply.framing_header(),
        );
        stream.write_all(reply_head.as_bytes()).await.ok()?;
        reply.write(&mut stream, &socket).await.ok()?;
        if reply.fault.is_some() || misses_body {
            return tokio::io::copy(&mut stream, &mut tokio::io::sink()).await.ok().map(drop);
        }
        if closes {
            return None;
        }
        if *reading == Reading::AfterReplying {
            work.note_upload(read_upload(&mut stream).await?);
        }
    }
}

async fn http2(stream: Box<dyn Stream>, exchanges: Exchanges) -> Option<()> {
    let mut builder = h2::server::Builder::new();
    builder.initial_connection_window_size(64 << 20);
    let mut connection = builder.handshake::<_, Bytes>(stream).await.ok()?;
    loop {
        let (request, mut respond) = connection.accept().await?.ok()?;
        let work = Work::begin(&exchanges, request.uri().path());
        tokio::spawn(async move {
            let Exchange { reading, reply, .. } = &*work.0;
            let mut upload = Some(request.into_body());
            if let Some(upload) = upload.take_if(|_| *reading == Reading::First) {
                work.note_upload(receive(upload, false).await?);
            }
            let mut head = http::Response::builder().header("x-from", "upstream");
            if reply.framing == Framing::Length {
                head = head.header("content-length", reply.bytes.len());
            }
            reply.send(respond.send_response(head.body(()).unwrap(), false).ok()?).await;
            if *reading == Reading::AfterReplying && reply.fault.is_none() {
                work.note_upload(receive(upload?, false).await?);
            }
            Some(())
        });
    }
}
