//! What the two ends of each exchange will do, and what they then saw.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use bytes::Bytes;
use fastrand::Rng;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    Http10,
    Http11,
    Http2,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Length,
    /// Chunks, or HTTP/2 frames with no stated length.
    Chunks,
    UntilClose,
}

/// How the sender spoils a body, halfway through it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// A FIN, or for HTTP/2 a reset with `NO_ERROR`.
    Close,
    Reset,
    Stall,
}

/// When the upstream reads the upload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    First,
    AfterReplying,
    /// It replies and closes.
    Never,
}

/// What an HTTP/1 client does after its last request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Afterwards {
    Nothing,
    HalfClose,
    /// Asks for `Connection: close`, and keeps sending line breaks.
    StrayInput,
}

pub struct Body {
    pub bytes: Bytes,
    pub framing: Framing,
    pub piece: usize,
    pub pauses: bool,
    pub fault: Option<Fault>,
}

#[derive(Debug)]
pub struct Exchange {
    pub id: usize,
    pub upstream: Version,
    pub upstream_uses_tls: bool,
    pub upload: Option<Body>,
    pub reading: Reading,
    pub reply: Body,
    seen: Mutex<Seen>,
}

#[derive(Default)]
pub struct Seen {
    pub has_reached_upstream: bool,
    /// How many copies the upstream is still working on.
    pub at_upstream: usize,
    /// The uploads that looked whole to the upstream.
    pub uploads: Vec<Bytes>,
    /// The upstream's reply, if it looked whole to the client.
    pub reply: Option<Bytes>,
    /// The client shut its sending side, and things were slow enough for it to be taken to have left.
    pub may_seem_gone: bool,
}

/// One client connection.
#[derive(Clone, Debug)]
pub struct Session {
    pub version: Version,
    pub exchanges: Vec<Arc<Exchange>>,
    pub pipelines: bool,
    pub reads_slowly: bool,
    pub afterwards: Afterwards,
}

pub fn route(upstream: Version, uses_tls: bool) -> String {
    format!("/{upstream:?}-{uses_tls}").to_lowercase()
}

impl Version {
    pub const ALL: [Self; 3] = [Self::Http10, Self::Http11, Self::Http2];

    pub fn alpn(self) -> &'static str {
        if self == Self::Http2 { "h2" } else { "http/1.1" }
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Body {
    fn random(rng: &mut Rng, framings: &[Framing], most_bytes: usize, may_fail: bool) -> Self {
        static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
            let mut noise = vec![0; 2 << 20];
            Rng::with_seed(0).fill(&mut noise);
            noise.into()
        });
        let largest = pick(rng, &[10, 2000, 5000, 100_000, 1_000_000]).min(most_bytes);
        let size = rng.usize(2..=largest);
        let start = rng.usize(..1 << 20);
        let framing = pick(rng, framings);
        let fault = pick(rng, &[Fault::Close, Fault::Reset, Fault::Stall]);
        // Closing is how such a body ends, so that is no fault.
        let is_possible = !(framing == Framing::UntilClose && fault == Fault::Close);
        Self {
            bytes: NOISE.slice(start..start + size),
            framing,
            piece: size.div_ceil(rng.usize(1..12)),
            pauses: rng.bool(),
            fault: (may_fail && is_possible && rng.u8(..4) == 0).then_some(fault),
        }
    }
}

impl Exchange {
    /// Only an exchange that `may_end_connection` has a fault, or anything else that ends an
    /// HTTP/1 client's connection.
    fn random(rng: &mut Rng, id: usize, client: Version, may_end_connection: bool) -> Self {
        use Framing::{Chunks, Length, UntilClose};
        let upstream = pick(rng, &Version::ALL);
        let keeps_framing = may_end_connection || client != Version::Http10;
        let upload_framings: &[_] = match (client, upstream) {
            (Version::Http10, _) => &[Length],
            (_, Version::Http10) if !may_end_connection => &[Length],
            _ => &[Length, Chunks],
        };
        let upload = (rng.u8(..3) > 0)
            .then(|| Body::random(rng, upload_framings, usize::MAX, may_end_connection));
        let reading = match rng.u8(..6) {
            0 if upload.is_some() => Reading::AfterReplying,
            1 if upload.is_some() && may_end_connection => Reading::Never,
            _ => Reading::First,
        };
        let reply_framings: &[_] = match upstream {
            _ if !keeps_framing => &[Length],
            Version::Http10 if reading == Reading::First => &[Length, UntilClose],
            Version::Http10 => &[Length],
            Version::Http11 if reading == Reading::First => &[Length, Chunks, UntilClose],
            Version::Http11 | Version::Http2 => &[Length, Chunks],
        };
        // Closing with unread input makes the upstream's own kernel drop what it has not yet sent.
        let most_bytes = if reading == Reading::Never { 2000 } else { usize::MAX };
        let mut reply = Body::random(rng, reply_framings, most_bytes, may_end_connection);
        if reading == Reading::Never {
            reply.piece = reply.bytes.len();
        }
        let upstream_uses_tls = rng.bool();
        Self { id, upstream, upstream_uses_tls, upload, reading, reply, seen: Mutex::default() }
    }

    pub fn path(&self) -> String {
        format!("{}/{}", route(self.upstream, self.upstream_uses_tls), self.id)
    }

    pub fn method(&self) -> &'static str {
        if self.upload.is_some() { "PUT" } else { "GET" }
    }

    pub fn has_unsized_upload(&self) -> bool {
        self.upload.as_ref().is_some_and(|upload| upload.framing != Framing::Length)
    }

    pub fn has_fault(&self) -> bool {
        self.reply.fault.or(self.upload.as_ref().and_then(|upload| upload.fault)).is_some()
    }

    pub fn seen(&self) -> MutexGuard<'_, Seen> {
        self.seen.lock().unwrap()
    }
}

impl Session {
    /// Adds its exchanges to `all`, where the index of each is its id.
    pub fn random(rng: &mut Rng, is_secure: bool, all: &mut Vec<Arc<Exchange>>) -> Self {
        let version = pick(rng, &Version::ALL);
        let first = all.len();
        for left in (0..rng.usize(1..4)).rev() {
            let may_end_connection = left == 0 || version == Version::Http2;
            all.push(Arc::new(Exchange::random(rng, all.len(), version, may_end_connection)));
        }
        let exchanges = all[first..].to_vec();
        let afterwards = match rng.u8(..3) {
            0 if !is_secure => Afterwards::HalfClose,
            1 => Afterwards::StrayInput,
            _ => Afterwards::Nothing,
        };
        // A reset for one reply would take the unread end of those before it along.
        let pipelines = rng.bool() && !exchanges.iter().any(|exchange| exchange.has_fault());
        Self { version, exchanges, pipelines, reads_slowly: rng.bool(), afterwards }
    }
}

impl std::fmt::Debug for Body {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes, {:?}, fault {:?}", self.bytes.len(), self.framing, self.fault)
    }
}

impl std::fmt::Debug for Seen {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let uploads: Vec<_> = self.uploads.iter().map(Bytes::len).collect();
        let reply = self.reply.as_ref().map(Bytes::len);
        write!(f, "reached {}, uploads {uploads:?}, reply {reply:?}", self.has_reached_upstream)
    }
}
