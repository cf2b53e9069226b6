//! What sidecars say to each other: a version byte, then postcard.

use std::io;
use std::net::SocketAddr;

use futures_util::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::StreamProtocol;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::revocation::summary::{Digest, Selection};
use crate::revocation::{Level, Proof, Revocation};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;

pub const VERSION: u8 = 1;
pub const TOPIC: &str = "capgate/revocations";
pub const SYNC_PROTOCOL: StreamProtocol = StreamProtocol::new("/capgate/sync");

/// A full page of the largest records fits in it.
pub const LARGEST_EXCHANGE: usize = 8 << 20;
pub const RECORDS_PER_PAGE: usize = 2000;
pub const IDS_PER_PAGE: usize = 8000;
pub const RECORDS_PER_MESSAGE: usize = 64;
pub const LARGEST_MESSAGE: usize = 256 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    Hello {
        listens_on: SocketAddr,
        selection: Selection,
        digest: Digest,
    },
    /// The records with ids from `first` to `last`, less those that the asker has.
    Pull {
        selection: Selection,
        first: Fingerprint,
        last: Fingerprint,
        has: Vec<Fingerprint>,
    },
    /// The sender has learnt something that did not go by gossip.
    Nudge,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Response {
    /// `buckets` is empty if the digests agree.
    Hello {
        caught_up: bool,
        peers: Vec<SocketAddr>,
        buckets: Vec<Digest>,
    },
    /// `through` is the last id that this page has dealt with.
    Page {
        records: Vec<Record>,
        through: Fingerprint,
    },
    Noted,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    level: Level,
    target: String,
    reach: String,
    reason: Option<String>,
    source: String,
    revoked_at: i64,
    proof: Option<Proof>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unreadable {
    #[error(
        "it has format version {0}, and this capgate knows only {VERSION}; upgrade this sidecar"
    )]
    Newer(u8),
    #[error("it is malformed")]
    Malformed,
}

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, vec![VERSION]).unwrap_or_default()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Unreadable> {
    match bytes {
        [VERSION, rest @ ..] => match postcard::take_from_bytes(rest) {
            Ok((message, [])) => Ok(message),
            _ => Err(Unreadable::Malformed),
        },
        [version, ..] if *version > VERSION => Err(Unreadable::Newer(*version)),
        _ => Err(Unreadable::Malformed),
    }
}

impl From<Revocation> for Record {
    fn from(
        Revocation { level, target, reach, reason, source, revoked_at, proof }: Revocation,
    ) -> Self {
        Self {
            level,
            target,
            reach: reach.to_string(),
            reason,
            source,
            revoked_at: revoked_at.seconds(),
            proof,
        }
    }
}

impl TryFrom<Record> for Revocation {
    type Error = Unreadable;

    fn try_from(
        Record { level, target, reach, reason, source, revoked_at, proof }: Record,
    ) -> Result<Self, Unreadable> {
        let reach = reach.parse().map_err(|_| Unreadable::Malformed)?;
        let revocation = Self {
            level,
            target,
            reach,
            reason,
            source,
            revoked_at: Moment::from_seconds(revoked_at),
            proof,
        };
        revocation.is_within_bounds().then_some(revocation).ok_or(Unreadable::Malformed)
    }
}

/// One message a stream, read to its end.
#[derive(Clone, Default)]
pub struct Codec;

async fn read<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let mut bytes = Vec::new();
    stream.take(LARGEST_EXCHANGE as u64).read_to_end(&mut bytes).await?;
    decode(&bytes).map_err(io::Error::other)
}

impl libp2p::request_response::Codec for Codec {
    type Protocol = StreamProtocol;
    type Request = Request;
    type Response = Response;

    async fn read_request<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Request> {
        read(stream).await
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Response> {
        read(stream).await
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        request: Request,
    ) -> io::Result<()> {
        stream.write_all(&encode(&request)).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
        response: Response,
    ) -> io::Result<()> {
        stream.write_all(&encode(&response)).await
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::revocation::Reach;

    /// Released sidecars send exactly these bytes.
    const VERSION_1: &[u8] = b"\x01\x01\x00\x03t-1\x08issuer:a\x01\x06leaked\x05admin\xd0\x0f\x00";

    fn revocations(bytes: &[u8]) -> Result<Vec<Revocation>, Unreadable> {
        decode::<Vec<Record>>(bytes)?.into_iter().map(Revocation::try_from).collect()
    }

    #[test]
    fn version_1_keeps_its_bytes_and_a_newer_one_is_told_apart() {
        let revocation = Revocation {
            reason: Some("leaked".into()),
            ..Revocation::new(
                Level::Token,
                "t-1".into(),
                Reach::Issuer("a".into()),
                "admin".into(),
                Moment::from_seconds(1000),
            )
        };
        assert_eq!(encode(&vec![Record::from(revocation.clone())]), VERSION_1);
        assert_eq!(revocations(VERSION_1), Ok(vec![revocation]));
        assert_eq!(revocations(&[&[2], &VERSION_1[1..]].concat()), Err(Unreadable::Newer(2)));
        assert_eq!(revocations(&[VERSION_1, &[0]].concat()), Err(Unreadable::Malformed));
    }

    #[test]
    fn whatever_a_damaged_message_yields_is_within_bounds() {
        crate::support::seeded::check(
            2000,
            prop::collection::vec((1..VERSION_1.len(), any::<u8>()), 1..4),
            |changes| {
                let mut bytes = VERSION_1.to_vec();
                for (position, byte) in changes {
                    bytes[position] = byte;
                }
                assert!(
                    revocations(&bytes).unwrap_or_default().iter().all(|it| !it.target.is_empty())
                );
            },
        );
    }
}
