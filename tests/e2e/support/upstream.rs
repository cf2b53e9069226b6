//! A server on loopback that does what a test tells it to.

use std::net::{SocketAddr, TcpListener};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use super::{Message, Value, Wire, wait_for};

const ANY_PORT: &str = "127.0.0.1:0";
pub const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";
pub const EVENT_STREAM: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n";

pub struct Server {
    pub address: SocketAddr,
    connections: Arc<AtomicUsize>,
    seen: Arc<Mutex<Vec<Message>>>,
}

pub fn json_reply(status: u16, body: &Value) -> String {
    let body = body.to_string();
    format!("HTTP/1.1 {status} Status\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

impl Server {
    /// Answers 200 to everything.
    pub fn ok() -> Self {
        Self::ok_at(ANY_PORT)
    }

    pub fn ok_at(address: &str) -> Self {
        Self::answering_at(address, |_| Some(OK.into()))
    }

    /// Answers each whole request with the returned text, or closes on `None`.
    pub fn answering(answer: impl Fn(&Message) -> Option<String> + Send + Sync + 'static) -> Self {
        Self::answering_at(ANY_PORT, answer)
    }

    fn answering_at(
        address: &str,
        answer: impl Fn(&Message) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        let seen = Arc::new(Mutex::new(Vec::new()));
        let record = Arc::clone(&seen);
        let server = Self::raw_at(address, move |mut wire| {
            while let Some(request) = wire.message() {
                record.lock().unwrap().push(request.clone());
                if answer(&request).is_none_or(|reply| wire.try_send(reply).is_err()) {
                    return;
                }
            }
        });
        Self { seen, ..server }
    }

    pub fn raw(serve: impl Fn(Wire) + Send + Sync + 'static) -> Self {
        Self::raw_at(ANY_PORT, serve)
    }

    fn raw_at(address: &str, serve: impl Fn(Wire) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let address = listener.local_addr().unwrap();
        let connections = Arc::new(AtomicUsize::new(0));
        let count = Arc::clone(&connections);
        let serve = Arc::new(serve);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                count.fetch_add(1, SeqCst);
                let serve = Arc::clone(&serve);
                thread::spawn(move || serve(Wire::new(stream)));
            }
        });
        Self { address, connections, seen: Arc::default() }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn connections(&self) -> usize {
        self.connections.load(SeqCst)
    }

    pub fn seen(&self) -> Vec<Message> {
        self.seen.lock().unwrap().clone()
    }

    pub fn last(&self) -> Message {
        self.seen().pop().expect("a request at the upstream")
    }
}

/// A server whose end of each connection the test itself works.
pub struct Puppet {
    pub server: Server,
    accepted: Arc<Mutex<Vec<Wire>>>,
}

impl Puppet {
    pub fn new() -> Self {
        let accepted = Arc::new(Mutex::new(Vec::new()));
        let inbox = Arc::clone(&accepted);
        Self { server: Server::raw(move |wire| inbox.lock().unwrap().push(wire)), accepted }
    }

    pub fn accept(&self) -> Wire {
        wait_for("a connection to the upstream", || self.accepted.lock().unwrap().pop())
    }

    /// The next connection, with one request read from it.
    pub fn asked(&self) -> Wire {
        let mut wire = self.accept();
        wire.message().unwrap();
        wire
    }
}

/// A port that refuses connections, and that nobody else can take while this lives.
pub struct DeadPort(tokio::net::TcpSocket);

impl DeadPort {
    pub fn new() -> Self {
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        Self(socket)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.0.local_addr().unwrap())
    }
}

pub const SWITCHING: &str =
    "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n";

impl Puppet {
    /// The client's and the upstream's end of an open WebSocket.
    pub fn websocket(&self, request: super::Request) -> (Wire, Wire) {
        let mut client = request
            .header("Connection", "keep-alive, Upgrade")
            .header("Upgrade", "websocket")
            .open();
        let mut server = self.accept();
        assert_eq!(server.head().unwrap().header("upgrade"), Some("websocket"));
        server.send(SWITCHING);
        assert_eq!(client.head().unwrap().status(), 101);
        (client, server)
    }

    /// The two ends of an open event stream.
    pub fn event_stream(&self, request: super::Request) -> (Wire, Wire) {
        let mut client = request.open();
        let mut server = self.asked();
        server.send(EVENT_STREAM);
        assert_eq!(client.head().unwrap().status(), 200);
        (client, server)
    }
}
