//! Holds what the devices assume of hyper against hyper itself. The same generated exchanges pass
//! through plain hyper, which keeps letter case and adds headers in its own slow way, and through
//! hyper with splicing. The bytes on the wire must be the same.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderValue, Request};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf, duplex};
use tokio::net::tcp::OwnedReadHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::{LocalSet, spawn_local, yield_now};

use super::{BatchedWriter, Spliced, Splicer, send_rounds};

const DATE: &str = "Date: then\r\n";
const OURS: &str = "X-Capgate-Subject";

#[derive(Clone, Debug)]
struct Message {
    names: Vec<&'static str>,
    pieces: Vec<Vec<u8>>,
    is_chunked: bool,
}

#[derive(Clone, Debug)]
struct Exchange {
    request: Message,
    reply: Message,
    has_interim_reply: bool,
}

fn message() -> impl Strategy<Value = Message> {
    let names = ["ETag", "x-abc", "SOAPAction", "X-Usual", "x_under", "A", "x-B3-TraceId", "WWW-x"];
    // Bodies are full of what looks like the end of a head, or like a header.
    let words =
        prop::sample::select(vec!["\r\n\r\n", "x", "\n", "etag: 1\r\n", "HTTP/1.1 200\r\n"]);
    let piece = (words, prop::sample::select(vec![1, 3, 500, 1100, 3000]))
        .prop_map(|(word, times)| word.repeat(times).into_bytes());
    let names = prop::sample::subsequence(names.to_vec(), 0..=names.len()).prop_shuffle();
    (names, prop::collection::vec(piece, 0..4), any::<bool>())
        .prop_map(|(names, pieces, is_chunked)| Message { names, pieces, is_chunked })
}

fn exchange() -> impl Strategy<Value = Exchange> {
    (message(), message(), any::<bool>()).prop_map(|(request, reply, has_interim_reply)| Exchange {
        request,
        reply,
        has_interim_reply,
    })
}

impl Message {
    fn text(&self, first_lines: &str) -> Vec<u8> {
        let mut head = first_lines.to_owned();
        for name in &self.names {
            head += &format!("{name}: {name}: value\r\n");
        }
        let body = self.pieces.concat();
        if !self.is_chunked || body.is_empty() {
            return [format!("{head}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), &body]
                .concat();
        }
        let head = format!("{head}Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", body.len());
        [head.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()
    }
}

/// The body again in the generated pieces, so that its chunks do not depend on how it was read.
async fn in_pieces(
    body: Incoming,
    message: &Message,
) -> impl hyper::body::Body<Data = Bytes, Error = Infallible> + use<> {
    assert!(body.collect().await.unwrap().to_bytes() == message.pieces.concat());
    let pieces = message.pieces.clone().into_iter();
    StreamBody::new(stream::iter(pieces.map(|piece| Ok(Frame::data(Bytes::from(piece))))))
}

trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// A proxy of hyper's server and client, with splicing or with hyper's own means.
async fn proxy(
    near: impl Io + 'static,
    far: impl Io + 'static,
    exchanges: Vec<Exchange>,
    splices: bool,
) {
    let near_heads = Splicer::default();
    let far_heads = Splicer::default();
    let wrap = |io: Box<dyn Io>, splicer: &Splicer| -> TokioIo<Box<dyn Io>> {
        TokioIo::new(if splices {
            Box::new(Spliced::new(io, splicer.clone(), Vec::new()))
        } else {
            io
        })
    };
    let mut client = client::conn::http1::Builder::new();
    client.title_case_headers(true).preserve_header_case(!splices);
    let (sender, connection) = client.handshake(wrap(Box::new(far), &far_heads)).await.unwrap();
    spawn_local(connection);
    let state = Rc::new(Mutex::new((sender, exchanges.into_iter())));
    let near = wrap(Box::new(near), &near_heads);
    let forward = async |request: Request<Incoming>| {
        let (sender, exchanges) = &mut *state.lock().await;
        let exchange = exchanges.next().unwrap();
        let seen = near_heads.take_scanned();
        let (mut head, body) = request.into_parts();
        let body = in_pieces(body, &exchange.request).await;
        near_heads.resume_scan();
        sender.ready().await.unwrap();
        let value = HeaderValue::from_static("alice");
        if splices {
            while !far_heads.is_clear() {
                yield_now().await;
            }
            far_heads.prepare_request(seen.header_case, |lines| lines.add(OURS, &value));
        } else {
            head.headers.append(OURS, value);
        }
        let reply = sender.send_request(Request::from_parts(head, body)).await.unwrap();
        let (head, body) = reply.into_parts();
        let body = in_pieces(body, &exchange.reply).await;
        near_heads.prepare_reply(far_heads.take_scanned().header_case);
        Ok::<_, Infallible>(http::Response::from_parts(head, body))
    };
    let mut server = server::conn::http1::Builder::new();
    server.title_case_headers(true).preserve_header_case(!splices);
    server.serve_connection(near, service_fn(&forward)).await.unwrap();
}

/// Reads one message as hyper wrote it, which ends with its length or its last chunk.
async fn read_message(from: &mut impl Io, message: &Message) -> Vec<u8> {
    let mut text = Vec::new();
    while !text.ends_with(b"\r\n\r\n") {
        text.push(from.read_u8().await.unwrap());
    }
    let mut size = message.pieces.concat().len();
    if message.is_chunked && size > 0 {
        let framing = |piece: &Vec<u8>| format!("{:x}\r\n\r\n", piece.len()).len();
        size += message.pieces.iter().map(framing).sum::<usize>() + "0\r\n\r\n".len();
    }
    let mut body = vec![0; size];
    from.read_exact(&mut body).await.unwrap();
    [text, body].concat()
}

/// Over pipes that hold `room` bytes.
async fn through_pipes(exchanges: &[Exchange], room: usize, splices: bool) -> Vec<String> {
    transcript(duplex(room), duplex(room), exchanges, splices).await
}

/// What the upstream and the client receive.
async fn transcript(
    (mut client, near): (impl Io, impl Io + 'static),
    (mut upstream, far): (impl Io, impl Io + 'static),
    exchanges: &[Exchange],
    splices: bool,
) -> Vec<String> {
    let proxy = spawn_local(proxy(near, far, exchanges.to_vec(), splices));
    let mut received = Vec::new();
    for Exchange { request, reply, has_interim_reply } in exchanges {
        client.write_all(&request.text("PUT / HTTP/1.1\r\nHost: a\r\n")).await.unwrap();
        received.push(read_message(&mut upstream, request).await);
        if *has_interim_reply {
            upstream.write_all(b"HTTP/1.1 103 x\r\netag: 1\r\nx-usual: 1\r\n\r\n").await.unwrap();
        }
        upstream.write_all(&reply.text(&format!("HTTP/1.1 200 OK\r\n{DATE}"))).await.unwrap();
        received.push(read_message(&mut client, reply).await);
    }
    drop(client);
    proxy.await.unwrap();
    received.into_iter().map(|text| String::from_utf8(text).unwrap()).collect()
}

fn on_one_thread<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let in_time = async { tokio::time::timeout(std::time::Duration::from_secs(60), work).await };
    LocalSet::new().block_on(&runtime, in_time).unwrap()
}

#[test]
fn splicing_writes_the_bytes_that_plain_hyper_would() {
    let rooms = prop::sample::select(vec![13, 100, 5000, 1 << 20]);
    let inputs = (prop::collection::vec(exchange(), 1..4), rooms);
    crate::support::seeded::check(100, inputs, |(exchanges, room)| {
        let plain = on_one_thread(through_pipes(&exchanges, 1 << 20, false));
        let spliced = on_one_thread(through_pipes(&exchanges, room, true));
        assert!(plain[0].contains(OURS));
        assert_eq!(plain, spliced);
    });
}

#[test]
fn write_rounds_deliver_the_bytes_that_plain_hyper_would() {
    let inputs = prop::collection::vec(exchange(), 1..4);
    crate::support::seeded::check(30, inputs, |exchanges| {
        let plain = on_one_thread(through_pipes(&exchanges, 1 << 20, false));
        let in_rounds = on_one_thread(async {
            spawn_local(send_rounds());
            transcript(socket_pair().await, socket_pair().await, &exchanges, true).await
        });
        assert_eq!(plain, in_rounds);
    });
}

/// An ordinary socket, and at its other end one that writes in rounds.
async fn socket_pair() -> (TcpStream, InRounds) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let ordinary = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let accepted = listener.accept().await.unwrap().0;
    ordinary.set_nodelay(true).unwrap();
    accepted.set_nodelay(true).unwrap();
    let (reader, writer) = accepted.into_split();
    (ordinary, InRounds(reader, BatchedWriter::new(writer)))
}

/// Its flush does not wait for the round.
struct InRounds(OwnedReadHalf, Rc<BatchedWriter>);

impl AsyncRead for InRounds {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl AsyncWrite for InRounds {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.1.poll_write(cx, &[IoSlice::new(buf)])
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.1.poll_flush(cx)
    }
}
