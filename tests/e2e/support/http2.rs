//! HTTP/2 at either end, on hyper.

use std::net::SocketAddr;
use std::sync::LazyLock;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::SendRequest;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;

use super::{Message, WAIT_TIMEOUT, json};

/// One thread that runs whatever the tests need run in the background.
pub static BACKGROUND: LazyLock<Handle> = LazyLock::new(|| {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let handle = runtime.handle().clone();
    std::thread::spawn(move || runtime.block_on(std::future::pending::<()>()));
    handle
});

#[track_caller]
pub fn in_time<T>(work: impl Future<Output = T>) -> T {
    BACKGROUND
        .block_on(async { tokio::time::timeout(WAIT_TIMEOUT, work).await })
        .expect("an answer in time")
}

fn fields(headers: &HeaderMap) -> Vec<(String, String)> {
    headers
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()))
        .collect()
}

pub struct Http2Client(SendRequest<Full<Bytes>>);

pub struct Http2Reply(Response<Incoming>);

impl Http2Client {
    pub fn connect(address: SocketAddr) -> Self {
        in_time(async {
            let stream = TokioIo::new(TcpStream::connect(address).await.unwrap());
            let mut builder = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
            let (sender, connection) =
                builder.max_header_list_size(1 << 20).handshake(stream).await.unwrap();
            tokio::spawn(connection);
            Self(sender)
        })
    }

    pub fn open(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Http2Reply {
        let request = Request::builder().method(method).uri(format!("http://app.test{path}"));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        Http2Reply(
            in_time(self.0.send_request(request.body(body.to_owned().into()).unwrap())).unwrap(),
        )
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }

    pub fn get(&mut self, path: &str, headers: &[(&str, &str)]) -> Message {
        self.open("GET", path, headers, "").whole().unwrap()
    }
}

impl Http2Reply {
    pub fn next_data(&mut self) -> Bytes {
        in_time(self.0.frame()).unwrap().unwrap().into_data().unwrap()
    }

    /// `None` if the stream is reset.
    pub fn whole(self) -> Option<Message> {
        let (head, body) = self.0.into_parts();
        let body = in_time(body.collect()).ok()?;
        let trailers = body.trailers().map(fields).unwrap_or_default();
        let first_line = format!("HTTP/2 {}", head.status.as_u16());
        Some(Message {
            first_line,
            headers: fields(&head.headers),
            body: body.to_bytes().into(),
            trailers,
        })
    }
}

/// A cleartext HTTP/2 server that describes each request as JSON, and ends with gRPC's trailers
/// for an error with 20 KiB of details.
pub fn http2_mirror() -> SocketAddr {
    async fn describe(
        request: Request<Incoming>,
    ) -> hyper::Result<
        Response<impl hyper::body::Body<Data = Bytes, Error = std::convert::Infallible>>,
    > {
        let (head, body) = request.into_parts();
        let headers: serde_json::Map<_, _> =
            fields(&head.headers).into_iter().map(|(name, value)| (name, value.into())).collect();
        let body = String::from_utf8(body.collect().await?.to_bytes().into()).unwrap();
        let mut trailers = HeaderMap::new();
        trailers.insert("grpc-status", 9.into());
        trailers.insert(
            "grpc-status-details-bin",
            HeaderValue::try_from("d".repeat(20 << 10)).unwrap(),
        );
        let description =
            json!({"uri": head.uri.to_string(), "headers": headers, "body": body}).to_string();
        let frames =
            [hyper::body::Frame::data(description.into()), hyper::body::Frame::trailers(trailers)];
        Ok(Response::new(http_body_util::StreamBody::new(futures_util::stream::iter(
            frames.map(Ok),
        ))))
    }
    let listener = in_time(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    BACKGROUND.spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let mut builder = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
            builder.max_header_list_size(1 << 20);
            tokio::spawn(
                builder
                    .serve_connection(TokioIo::new(stream), hyper::service::service_fn(describe)),
            );
        }
    });
    address
}
