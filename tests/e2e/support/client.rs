//! HTTP/1.1 by hand, so that tests decide every byte.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::{Value, WAIT_TIMEOUT};

/// A request or a reply.
#[derive(Clone, Debug, Default)]
pub struct Message {
    pub first_line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.headers.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value.as_str()).collect()
    }

    /// A request's target, or a reply's status.
    pub fn target(&self) -> &str {
        self.first_line.split(' ').nth(1).unwrap()
    }

    pub fn status(&self) -> u16 {
        self.target().parse().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// `"200"`, or the status and the reason of a refusal.
    pub fn verdict(&self) -> String {
        match self.status() {
            200 => "200".into(),
            status => {
                let body = self.json();
                let reason = body.get("reason").unwrap_or(&body["error"]["data"]["reason"]);
                format!("{status} {}", reason.as_str().unwrap_or_default())
            }
        }
    }
}

/// Either end of a connection.
pub struct Wire(pub BufReader<TcpStream>);

impl Wire {
    pub fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.try_send(bytes).unwrap();
        self
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> std::io::Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())
    }

    pub fn send_chunk(&mut self, data: &str) -> &mut Self {
        self.send(format!("{:x}\r\n{data}\r\n", data.len()))
    }

    fn line(&mut self) -> Option<String> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).ok().filter(|read| *read > 0)?;
        Some(String::from_utf8_lossy(&line).trim_end().to_owned())
    }

    fn fields(&mut self) -> Option<Vec<(String, String)>> {
        let mut fields = Vec::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.push((name.to_owned(), value.trim().to_owned()));
        }
        Some(fields)
    }

    pub fn head(&mut self) -> Option<Message> {
        Some(Message { first_line: self.line()?, headers: self.fields()?, ..Message::default() })
    }

    /// The next chunk; empty at the end of the body.
    pub fn chunk(&mut self) -> Option<Vec<u8>> {
        let data =
            self.line().and_then(|size| self.bytes(usize::from_str_radix(&size, 16).ok()?))?;
        if !data.is_empty() {
            self.line()?;
        }
        Some(data)
    }

    pub fn bytes(&mut self, count: usize) -> Option<Vec<u8>> {
        let mut data = vec![0; count];
        self.0.read_exact(&mut data).ok().map(|()| data)
    }

    pub fn with_body(&mut self, mut message: Message) -> Option<Message> {
        if message.header("transfer-encoding").is_some() {
            while let Some(chunk) = Some(self.chunk()?).filter(|chunk| !chunk.is_empty()) {
                message.body.extend(chunk);
            }
            message.trailers = self.fields()?;
        } else if let Some(length) = message.header("content-length") {
            message.body = self.bytes(length.parse().unwrap())?;
        }
        Some(message)
    }

    pub fn message(&mut self) -> Option<Message> {
        self.head().and_then(|head| self.with_body(head))
    }

    /// Reads on until the connection ends. True if it was reset, which no client takes for an end.
    pub fn is_reset(&mut self) -> bool {
        let ending = std::io::copy(&mut self.0, &mut std::io::sink());
        ending.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
    }

    /// Reads on until the other end closes. False if it never does.
    pub fn closes(&mut self) -> bool {
        match std::io::copy(&mut self.0, &mut std::io::sink()) {
            Ok(_) => true,
            Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
        }
    }
}

#[derive(Clone)]
pub struct Request {
    address: SocketAddr,
    head: String,
    body: Vec<u8>,
}

impl Request {
    pub fn new(address: SocketAddr, method: &str, target: &str) -> Self {
        Self {
            address,
            head: format!("{method} {target} HTTP/1.1\r\nHost: app.test\r\n"),
            body: Vec::new(),
        }
    }

    pub fn to(self, address: SocketAddr) -> Self {
        Self { address, ..self }
    }

    pub fn header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.head += &format!("{name}: {value}\r\n");
        self
    }

    pub fn token(self, token: &str) -> Self {
        self.header("X-HearthNet-Token", token)
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("Authorization", format!("Bearer {token}"))
    }

    pub fn basic(self, user: &str, password: &str) -> Self {
        self.header("Authorization", basic(user, password))
    }

    /// Replaces the usual `Host`.
    pub fn host(mut self, host: &str) -> Self {
        let usual = self.head.lines().find(|line| line.starts_with("Host: ")).unwrap().to_owned();
        self.head = self.head.replacen(&usual, &format!("Host: {host}"), 1);
        self
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        let body = body.as_ref().to_vec();
        Self { body: body.clone(), ..self.header("Content-Length", body.len()) }
    }

    pub fn json(self, body: &Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    pub fn bytes(&self) -> Vec<u8> {
        [self.head.as_bytes(), b"\r\n", &self.body].concat()
    }

    /// Sends the request and leaves the reply unread.
    pub fn open(&self) -> Wire {
        let mut wire = Wire::connect(self.address);
        wire.send(self.bytes());
        wire
    }

    /// `None` if the server is gone.
    pub fn try_send(&self) -> Option<Message> {
        let mut wire = Wire::new(TcpStream::connect(self.address).ok()?);
        wire.try_send(self.bytes()).ok()?;
        wire.message()
    }

    #[track_caller]
    pub fn send(&self) -> Message {
        self.open().message().expect("a reply")
    }

    #[track_caller]
    pub fn verdict(&self) -> String {
        self.send().verdict()
    }

    /// How many of `tries` requests pass.
    pub fn passes(&self, tries: usize) -> usize {
        (0..tries).filter(|_| self.send().status() == 200).count()
    }
}

pub fn basic(user: &str, password: &str) -> String {
    use base64::Engine;
    format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(format!("{user}:{password}")))
}
