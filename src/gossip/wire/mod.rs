//! What sidecars say to each other, as bytes: a version byte, then postcard.
//!
//! Each format version has a topic and a protocol of its own, so two sidecars use the newest that
//! both know, and neither is sent what it would refuse.

mod version_1;
mod version_2;

use std::io;

use futures_util::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::StreamProtocol;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::protocol::{Request, Response};
use crate::revocation::Record;

/// A full page of the largest records fits in it.
pub const LARGEST_EXCHANGE: usize = 16 << 20;
pub const RECORDS_PER_MESSAGE: usize = 64;
pub const LARGEST_MESSAGE: usize = 512 << 10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Version {
    One = 1,
    Two = 2,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unreadable {
    #[error("it has format version {0}, and this capgate knows only 1 and 2; upgrade this sidecar")]
    Newer(u8),
    #[error("it is malformed")]
    Malformed,
}

impl Version {
    /// The newest first, which is the order in which they are offered.
    pub const ALL: [Self; 2] = [Self::Two, Self::One];

    pub fn topic(self) -> &'static str {
        match self {
            Self::One => "capgate/revocations",
            Self::Two => "capgate/revocations/2",
        }
    }

    pub fn protocol(self) -> StreamProtocol {
        StreamProtocol::new(match self {
            Self::One => "/capgate/sync",
            Self::Two => "/capgate/sync/2",
        })
    }

    fn of(protocol: &StreamProtocol) -> Self {
        if *protocol == Self::One.protocol() { Self::One } else { Self::Two }
    }

    /// Leaves out what this version cannot express. `None` if that is all of them.
    pub fn encode_records(self, records: &[Record]) -> Option<Vec<u8>> {
        match self {
            Self::One => {
                let records = version_1::records(records);
                (!records.is_empty()).then(|| self.encode(&records))
            }
            Self::Two => (!records.is_empty()).then(|| self.encode(&version_2::records(records))),
        }
    }

    pub fn encode_request(self, request: Request) -> Vec<u8> {
        match self {
            Self::One => self.encode(&version_1::Request::from(request)),
            Self::Two => self.encode(&version_2::Request::from(request)),
        }
    }

    pub fn encode_response(self, response: Response) -> Vec<u8> {
        match self {
            Self::One => self.encode(&version_1::Response::from(response)),
            Self::Two => self.encode(&version_2::Response::from(response)),
        }
    }

    fn encode(self, message: &impl Serialize) -> Vec<u8> {
        postcard::to_extend(message, vec![self as u8]).unwrap_or_default()
    }
}

pub fn decode_records(bytes: &[u8]) -> Result<(Version, Vec<Record>), Unreadable> {
    let (version, body) = split(bytes)?;
    let records = match version {
        Version::One => checked(whole::<Vec<version_1::Revocation>>(body)?),
        Version::Two => checked(whole::<Vec<version_2::Record>>(body)?),
    };
    Ok((version, records?))
}

pub fn decode_request(bytes: &[u8]) -> Result<Request, Unreadable> {
    match split(bytes)? {
        (Version::One, body) => whole::<version_1::Request>(body).map(Into::into),
        (Version::Two, body) => whole::<version_2::Request>(body).map(Into::into),
    }
}

pub fn decode_response(bytes: &[u8]) -> Result<Response, Unreadable> {
    match split(bytes)? {
        (Version::One, body) => whole::<version_1::Response>(body)?.try_into(),
        (Version::Two, body) => whole::<version_2::Response>(body)?.try_into(),
    }
}

fn split(bytes: &[u8]) -> Result<(Version, &[u8]), Unreadable> {
    match bytes {
        [1, body @ ..] => Ok((Version::One, body)),
        [2, body @ ..] => Ok((Version::Two, body)),
        [version @ 3..=u8::MAX, ..] => Err(Unreadable::Newer(*version)),
        _ => Err(Unreadable::Malformed),
    }
}

fn whole<T: DeserializeOwned>(body: &[u8]) -> Result<T, Unreadable> {
    match postcard::take_from_bytes(body) {
        Ok((message, [])) => Ok(message),
        _ => Err(Unreadable::Malformed),
    }
}

fn checked<T: TryInto<Record, Error = Unreadable>>(
    records: Vec<T>,
) -> Result<Vec<Record>, Unreadable> {
    let check = |record: T| {
        let record = Some(record.try_into()?).filter(Record::is_within_bounds);
        record.map(Record::without_token_in_reason).ok_or(Unreadable::Malformed)
    };
    records.into_iter().map(check).collect()
}

/// One message a stream, read to its end.
#[derive(Clone, Default)]
pub struct Codec;

async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    stream.take(LARGEST_EXCHANGE as u64).read_to_end(&mut bytes).await?;
    Ok(bytes)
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
        decode_request(&read(stream).await?).map_err(io::Error::other)
    }

    async fn read_response<T: AsyncRead + Unpin + Send>(
        &mut self,
        _: &StreamProtocol,
        stream: &mut T,
    ) -> io::Result<Response> {
        decode_response(&read(stream).await?).map_err(io::Error::other)
    }

    async fn write_request<T: AsyncWrite + Unpin + Send>(
        &mut self,
        protocol: &StreamProtocol,
        stream: &mut T,
        request: Request,
    ) -> io::Result<()> {
        stream.write_all(&Version::of(protocol).encode_request(request)).await
    }

    async fn write_response<T: AsyncWrite + Unpin + Send>(
        &mut self,
        protocol: &StreamProtocol,
        stream: &mut T,
        response: Response,
    ) -> io::Result<()> {
        stream.write_all(&Version::of(protocol).encode_response(response)).await
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::SigningKey;
    use proptest::prelude::*;

    use super::*;
    use crate::revocation::{Conditions, Expiry, LONGEST_REASON, Level, Reach, Revocation};
    use crate::support::fingerprint::Fingerprint;
    use crate::support::time::Moment;

    /// Released sidecars send exactly these bytes.
    const VERSION_1: &[u8] = b"\x01\x01\x00\x03t-1\x08issuer:a\x01\x06leaked\x05admin\xd0\x0f\x00";
    const VERSION_2: &[u8] =
        b"\x02\x01\x00\x00\x03t-1\x08issuer:a\x01\xa0\x1f\x00\x00\x00\x07\x01\x06leaked\x05admin\xd0\x0f\x00";

    fn revocation() -> Revocation {
        let at = Moment::from_seconds(1000);
        let plain = Revocation::new(
            Level::Token,
            "t-1".into(),
            Reach::Issuer("a".into()),
            "admin".into(),
            at,
        );
        Revocation { reason: Some("leaked".into()), ..plain }
    }

    fn records(bytes: &[u8]) -> Result<Vec<Record>, Unreadable> {
        decode_records(bytes).map(|(_, records)| records)
    }

    #[test]
    fn each_version_keeps_its_bytes_and_a_newer_one_is_told_apart() {
        let conditions = Conditions { until: Some(2000), nonce: 7, ..Conditions::default() };
        let suspension = vec![Revocation { conditions, ..revocation() }.into()];
        for (version, bytes, sent) in [
            (Version::One, VERSION_1, vec![revocation().into()]),
            (Version::Two, VERSION_2, suspension.clone()),
        ] {
            assert_eq!(version.encode_records(&sent).unwrap(), bytes);
            assert_eq!(records(bytes), Ok(sent));
            assert_eq!(records(&[&[3], &bytes[1..]].concat()), Err(Unreadable::Newer(3)));
            assert_eq!(records(&[bytes, &[0]].concat()), Err(Unreadable::Malformed));
        }
        assert_eq!(Version::One.encode_records(&suspension), None);
    }

    #[test]
    fn what_comes_back_from_a_version_1_peer_is_the_record_that_was_sent() {
        let far = Moment::from_seconds(250_000_000_000);
        for (reach, is_signed) in
            [(Reach::All, false), (Reach::All, true), (Reach::Issuer("a".into()), true)]
        {
            let conditions = Conditions {
                expiry: Some(Expiry::new("s ".repeat(48).into(), far, far).unwrap()),
                issuer_id: Some(Fingerprint([255; 16])),
                nonce: u64::MAX,
                ..Conditions::default()
            };
            let source = "é".repeat(LONGEST_REASON / 2);
            let mut sent = Revocation { reach, conditions, source, ..revocation() };
            if is_signed {
                sent = sent.signed_with(&SigningKey::from_bytes(&[1; 32]));
            }
            let sent = Record::from(sent);
            let echo = records(&Version::One.encode_records(std::slice::from_ref(&sent)).unwrap());
            let [Record::Revocation(echo)] = &echo.unwrap()[..] else { panic!("one revocation") };
            assert_eq!(Record::from(echo.clone()).key(), sent.key());
            echo.check_proof().unwrap();
        }
    }

    #[test]
    fn whatever_a_damaged_message_yields_is_within_bounds() {
        for message in [VERSION_1, VERSION_2] {
            let changes = prop::collection::vec((1..message.len(), any::<u8>()), 1..4);
            crate::support::seeded::check(2000, changes, |changes| {
                let mut bytes = message.to_vec();
                for (position, byte) in changes {
                    bytes[position] = byte;
                }
                assert!(
                    records(&bytes).unwrap_or_default().iter().all(|it| !it.target().1.is_empty())
                );
            });
        }
    }
}
