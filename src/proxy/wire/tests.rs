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
use http::header::CONTENT_LENGTH;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf, duplex, split};
use tokio::net::tcp::OwnedReadHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::{LocalSet, spawn_local, yield_now};

use super::{BatchedWriter, Spliced, Splicer, send_rounds};

const DATE: &str = "Date: then\r\n";
const OURS: &str = "X-Capgate-Subject";
const CLOSED: &str = "(closed)";
const ROOMY: usize = 1 << 20;

#[derive(Clone, Debug)]
struct Message {
    names: Vec<&'static str>,
    pieces: Vec<Vec<u8>>,
    /// The headers that frame the body. A reply may have them although it has no body.
    framing: Framing,
    line_end: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Framing {
    None,
    Length(usize),
    Chunked,
    LengthThenChunked,
    ChunkedThenLength,
}

#[derive(Clone, Debug)]
struct Exchange {
    /// The start of the request's text, which may have empty lines before the method.
    start: &'static str,
    request: Message,
    expects_continue: bool,
    /// The proxy drops the request's body and replies by itself.
    is_refused: bool,
    has_interim_reply: bool,
    status: u16,
    reply: Message,
}

#[derive(Clone, Copy, PartialEq)]
enum Pace {
    LockStep,
    /// The client sends all its requests without waiting for anything.
    Pipelined,
}

fn message() -> impl Strategy<Value = Message> {
    let names = ["ETag", "x-abc", "SOAPAction", "X-Usual", "x_under", "A", "x-B3-TraceId", "WWW-x"];
    // Bodies are full of what looks like the end of a head, or like a header.
    let words =
        prop::sample::select(vec!["\r\n\r\n", "x", "\n", "etag: 1\r\n", "HTTP/1.1 200\r\n"]);
    let piece = (words, prop::sample::select(vec![1, 3, 500, 1100, 3000]))
        .prop_map(|(word, times)| word.repeat(times).into_bytes());
    let names = prop::sample::subsequence(names.to_vec(), 0..=names.len()).prop_shuffle();
    let line_end = prop::sample::select(vec!["\r\n", "\r\n", "\n"]);
    (names, prop::collection::vec(piece, 0..4), any::<bool>(), line_end).prop_map(
        |(names, pieces, is_chunked, line_end)| {
            let length = pieces.concat().len();
            let framing =
                if is_chunked && length > 0 { Framing::Chunked } else { Framing::Length(length) };
            Message { names, pieces, framing, line_end }
        },
    )
}

fn request() -> impl Strategy<Value = (&'static str, Message)> {
    let starts = prop::sample::select(vec!["PUT", "PUT", "\r\nPUT", "\n\r\nPUT", "GET", "HEAD"]);
    let chunked = prop_oneof![
        4 => Just(Framing::Chunked),
        1 => Just(Framing::LengthThenChunked),
        1 => Just(Framing::ChunkedThenLength),
    ];
    (starts, message(), chunked).prop_map(|(start, mut request, chunked)| {
        if !start.ends_with("PUT") {
            request.pieces.clear();
            request.framing = Framing::None;
        } else if request.framing == Framing::Chunked {
            request.framing = chunked;
        }
        (start, request)
    })
}

/// The exchanges of one connection. A request with a body is refused with the given chance.
fn exchanges(chance_of_refusal: f64) -> impl Strategy<Value = Vec<Exchange>> {
    let statuses = prop::sample::select(vec![200, 200, 200, 204, 304]);
    let choices =
        (prop::bool::weighted(0.3), prop::bool::weighted(chance_of_refusal), any::<bool>());
    let exchange = (request(), statuses, message(), choices).prop_map(
        |((start, request), status, mut reply, (expects, refuses, has_interim_reply))| {
            if start == "HEAD" || status != 200 {
                reply.pieces.clear();
            }
            let has_body = !request.pieces.is_empty();
            Exchange {
                start,
                request,
                expects_continue: expects && has_body,
                is_refused: refuses && has_body,
                has_interim_reply,
                status,
                reply,
            }
        },
    );
    prop::collection::vec(exchange, 1..5).prop_map(|mut exchanges| {
        // hyper closes the connection after a request that is framed twice.
        if let Some(last) = exchanges.iter().position(|it| it.request.is_framed_twice()) {
            exchanges.truncate(last + 1);
        }
        exchanges
    })
}

impl Message {
    fn is_framed_twice(&self) -> bool {
        matches!(self.framing, Framing::LengthThenChunked | Framing::ChunkedThenLength)
    }

    fn has_chunks(&self) -> bool {
        !self.pieces.is_empty() && (self.framing == Framing::Chunked || self.is_framed_twice())
    }

    fn head(&self, first_lines: &str) -> Vec<u8> {
        let mut head = first_lines.to_owned();
        for name in &self.names {
            head += &format!("{name}: {name}: value\r\n");
        }
        match self.framing {
            Framing::None => {}
            Framing::Length(length) => head += &format!("Content-Length: {length}\r\n"),
            Framing::Chunked => head += "Transfer-Encoding: chunked\r\n",
            Framing::LengthThenChunked => {
                head += "Content-Length: 1\r\ntransfer-encoding: chunked\r\n";
            }
            Framing::ChunkedThenLength => {
                head += "Transfer-Encoding: chunked\r\ncontent-LENGTH: 1\r\n";
            }
        }
        (head + "\r\n").replace("\r\n", self.line_end).into_bytes()
    }

    fn body(&self) -> Vec<u8> {
        let body = self.pieces.concat();
        if !self.has_chunks() {
            return body;
        }
        [format!("{:x}\r\n", body.len()).as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()
    }

    /// The size of the body as the proxy writes it, with one chunk for each piece.
    fn forwarded_size(&self) -> usize {
        let mut size = self.pieces.concat().len();
        if self.has_chunks() {
            let framing = |piece: &Vec<u8>| format!("{:x}\r\n\r\n", piece.len()).len();
            size += self.pieces.iter().map(framing).sum::<usize>() + "0\r\n\r\n".len();
        }
        size
    }
}

impl Exchange {
    fn request_head(&self) -> Vec<u8> {
        let expect = if self.expects_continue { "Expect: 100-continue\r\n" } else { "" };
        self.request.head(&format!("{} / HTTP/1.1\r\nHost: a\r\n{expect}", self.start))
    }

    fn request_text(&self) -> Vec<u8> {
        [self.request_head(), self.request.body()].concat()
    }

    fn reply_text(&self) -> Vec<u8> {
        let head = self.reply.head(&format!("HTTP/1.1 {} OK\r\n{DATE}", self.status));
        [head, self.reply.body()].concat()
    }
}

fn body_of(pieces: Vec<Vec<u8>>) -> impl hyper::body::Body<Data = Bytes, Error = Infallible> {
    StreamBody::new(stream::iter(pieces.into_iter().map(|piece| Ok(Frame::data(piece.into())))))
}

/// The body again in the generated pieces, so that its chunks do not depend on how it was read.
async fn in_pieces(body: Incoming, message: &Message) -> Vec<Vec<u8>> {
    assert!(body.collect().await.unwrap().to_bytes() == message.pieces.concat());
    message.pieces.clone()
}

trait Io: AsyncRead + AsyncWrite + Unpin {}

impl<T: AsyncRead + AsyncWrite + Unpin> Io for T {}

/// A proxy of hyper's server and client, with splicing or with hyper's own means.
async fn proxy(
    near: impl Io + 'static,
    far: impl Io + 'static,
    exchanges: Vec<Exchange>,
    pace: Pace,
    splices: bool,
) {
    // The scan may miss a head that is pipelined behind a body.
    let first_body = exchanges.iter().position(|it| it.request.framing != Framing::None);
    let last_scanned = first_body.filter(|_| pace == Pace::Pipelined).unwrap_or(usize::MAX);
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
    let state = Rc::new(Mutex::new((sender, exchanges.into_iter().enumerate())));
    let near = wrap(Box::new(near), &near_heads);
    let forward = async |request: Request<Incoming>| {
        let (sender, exchanges) = &mut *state.lock().await;
        let (index, exchange) = exchanges.next().unwrap();
        let seen = near_heads.take_scanned();
        let (mut head, body) = request.into_parts();
        if splices && index <= last_scanned {
            assert_eq!(seen.is_framed_twice, exchange.request.is_framed_twice());
        }
        if exchange.request.is_framed_twice() {
            assert!(!head.headers.contains_key(CONTENT_LENGTH));
        }
        if exchange.is_refused {
            drop(body);
            near_heads.skip_body();
            near_heads.resume_scan();
            let refusal = Response::builder().status(403).header("date", "then");
            return Ok(refusal.header(CONTENT_LENGTH, 0).body(body_of(Vec::new())).unwrap());
        }
        let body = body_of(in_pieces(body, &exchange.request).await);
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
        let body = body_of(in_pieces(body, &exchange.reply).await);
        near_heads.prepare_reply(far_heads.take_scanned().header_case);
        Ok::<_, Infallible>(Response::from_parts(head, body))
    };
    let mut server = server::conn::http1::Builder::new();
    server.title_case_headers(true).preserve_header_case(!splices);
    server.serve_connection(near, service_fn(&forward)).await.unwrap();
}

/// Reads one message as hyper wrote it, with a body of `size` bytes.
async fn read_message(from: &mut (impl AsyncRead + Unpin), size: usize) -> String {
    let mut text = Vec::new();
    while !text.ends_with(b"\r\n\r\n") {
        text.push(from.read_u8().await.unwrap());
    }
    let mut body = vec![0; size];
    from.read_exact(&mut body).await.unwrap();
    String::from_utf8([text, body].concat()).unwrap()
}

/// Over pipes that hold `room` bytes.
fn through_pipes(exchanges: &[Exchange], pace: Pace, room: usize, splices: bool) -> Vec<String> {
    on_one_thread(transcript(duplex(room), duplex(room), exchanges, pace, splices))
}

/// What the upstream and the client receive.
async fn transcript(
    (mut client, near): (impl Io, impl Io + 'static),
    (mut upstream, far): (impl Io, impl Io + 'static),
    exchanges: &[Exchange],
    pace: Pace,
    splices: bool,
) -> Vec<String> {
    let proxy = spawn_local(proxy(near, far, exchanges.to_vec(), pace, splices));
    let received = match pace {
        Pace::LockStep => in_lock_step(&mut client, &mut upstream, exchanges).await,
        Pace::Pipelined => pipelined(&mut client, &mut upstream, exchanges).await,
    };
    drop(client);
    proxy.await.unwrap();
    received
}

async fn in_lock_step(
    client: &mut impl Io,
    upstream: &mut impl Io,
    exchanges: &[Exchange],
) -> Vec<String> {
    let mut received = Vec::new();
    for exchange in exchanges {
        let waits = exchange.expects_continue && !exchange.is_refused;
        let text = if waits { exchange.request_head() } else { exchange.request_text() };
        if client.write_all(&text).await.is_err() {
            // hyper may give up on a body that nobody wants.
            assert!(received.last().is_some_and(|last: &String| last.starts_with("HTTP/1.1 403")));
            received.push(CLOSED.into());
            break;
        }
        if waits {
            read_continue(client).await;
            client.write_all(&exchange.request.body()).await.unwrap();
        }
        if exchange.is_refused {
            received.push(read_message(client, 0).await);
        } else {
            received.push(answer(upstream, exchange).await);
            received.push(read_message(client, exchange.reply.forwarded_size()).await);
        }
    }
    received
}

async fn pipelined(
    client: &mut impl Io,
    upstream: &mut impl Io,
    exchanges: &[Exchange],
) -> Vec<String> {
    let (mut reader, mut writer) = split(client);
    let requests: Vec<_> = exchanges.iter().flat_map(Exchange::request_text).collect();
    let serve = async {
        let mut requests = Vec::new();
        for exchange in exchanges {
            requests.push(answer(upstream, exchange).await);
        }
        requests
    };
    let read = async {
        let mut replies = Vec::new();
        for exchange in exchanges {
            if exchange.expects_continue {
                read_continue(&mut reader).await;
            }
            replies.push(read_message(&mut reader, exchange.reply.forwarded_size()).await);
        }
        replies
    };
    let (sent, requests, replies) = tokio::join!(biased; writer.write_all(&requests), serve, read);
    sent.unwrap();
    [requests, replies].concat()
}

async fn read_continue(client: &mut (impl AsyncRead + Unpin)) {
    assert_eq!(read_message(client, 0).await, "HTTP/1.1 100 Continue\r\n\r\n");
}

/// Plays the upstream for one exchange, and returns the request that it received.
async fn answer(upstream: &mut impl Io, exchange: &Exchange) -> String {
    let request = read_message(upstream, exchange.request.forwarded_size()).await;
    if exchange.has_interim_reply {
        upstream.write_all(b"HTTP/1.1 103 x\r\netag: 1\r\nx-usual: 1\r\n\r\n").await.unwrap();
    }
    upstream.write_all(&exchange.reply_text()).await.unwrap();
    request
}

fn on_one_thread<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let in_time = async { tokio::time::timeout(std::time::Duration::from_secs(60), work).await };
    LocalSet::new().block_on(&runtime, in_time).unwrap()
}

fn rooms() -> impl Strategy<Value = usize> {
    prop::sample::select(vec![13, 100, 5000, ROOMY])
}

#[test]
fn splicing_writes_the_bytes_that_plain_hyper_would() {
    crate::support::seeded::check(120, (exchanges(0.0), rooms()), |(exchanges, room)| {
        let plain = through_pipes(&exchanges, Pace::LockStep, ROOMY, false);
        let spliced = through_pipes(&exchanges, Pace::LockStep, room, true);
        assert!(plain[0].contains(OURS));
        assert_eq!(plain, spliced);
    });
}

/// Whether hyper gets through such a body depends on how it arrives, so both pipes are roomy.
#[test]
fn splicing_finds_the_next_head_after_a_body_that_nobody_read() {
    let kept_connections = std::cell::Cell::new(0);
    crate::support::seeded::check(80, exchanges(0.5), |exchanges| {
        let plain = through_pipes(&exchanges, Pace::LockStep, ROOMY, false);
        assert_eq!(plain, through_pipes(&exchanges, Pace::LockStep, ROOMY, true));
        if exchanges[0].is_refused && plain.get(1).is_some_and(|next| next.contains(OURS)) {
            kept_connections.update(|count| count + 1);
        }
    });
    assert!(kept_connections.get() > 0);
}

/// Pipelined messages may lose the letter case of their header names, and nothing else.
#[test]
fn splicing_changes_only_letter_case_among_pipelined_requests() {
    let with_small_names = |message: &String| {
        let (head, body) = message.split_once("\r\n\r\n").unwrap();
        let lines = head.split("\r\n").map(|line| match line.split_once(':') {
            Some((name, value)) => format!("{}:{value}", name.to_lowercase()),
            None => line.to_owned(),
        });
        (lines.collect::<Vec<_>>(), body.to_owned())
    };
    crate::support::seeded::check(60, (exchanges(0.0), rooms()), |(exchanges, room)| {
        let [plain, spliced] = [(ROOMY, false), (room, true)].map(|(room, splices)| {
            let received = through_pipes(&exchanges, Pace::Pipelined, room, splices);
            received.iter().map(with_small_names).collect::<Vec<_>>()
        });
        assert_eq!(plain, spliced);
    });
}

#[test]
fn write_rounds_deliver_the_bytes_that_plain_hyper_would() {
    crate::support::seeded::check(30, exchanges(0.0), |exchanges| {
        let plain = through_pipes(&exchanges, Pace::LockStep, ROOMY, false);
        let in_rounds = on_one_thread(async {
            spawn_local(send_rounds());
            let near = socket_pair().await;
            let far = socket_pair().await;
            transcript(near, far, &exchanges, Pace::LockStep, true).await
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
        self.1.poll_flush_last(cx)
    }
}
