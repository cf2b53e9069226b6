//! What the upstream is told about a caller.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

use crate::token::{Grant, hearthnet};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// Room for a token of M16's 800 bytes and its identity.
const USUAL_SIZE: usize = 1088;

pub static NAMES: [HeaderName; 5] = [
    HeaderName::from_static("x-capgate-subject"),
    HeaderName::from_static("x-capgate-issuer"),
    HeaderName::from_static("x-capgate-token-id"),
    HeaderName::from_static("x-capgate-scopes"),
    HeaderName::from_static("x-capgate-community"),
];

pub struct Identity([Option<HeaderValue>; NAMES.len()]);

impl Identity {
    /// Also returns a copy of `token`. It shares one allocation with the values: a request reads
    /// them all, and with many tokens in use each further allocation is a cache miss.
    pub(super) fn beside(token: &[u8], grant: &Grant) -> (Self, Bytes) {
        let claims = grant.claims();
        let scopes = claims.scopes.iter().map(String::as_str);
        let scopes: Vec<_> = match &grant.issuer().peer {
            Some(peer) => scopes
                .flat_map(|scope| {
                    peer.capabilities
                        .iter()
                        .filter_map(|granted| hearthnet::overlap(scope, granted))
                })
                .collect(),
            None => scopes.collect(),
        };
        let community = grant.issuer().community.as_deref();
        let values: [&[&str]; _] = [
            &[&claims.subject],
            &[&grant.issuer().name],
            &[&claims.id],
            &scopes,
            community.as_slice(),
        ];
        let mut text = String::new();
        let ranges = values.map(|words| {
            let start = text.len();
            for word in words {
                text.extend((text.len() > start).then_some(' '));
                text.extend(utf8_percent_encode(word, ESCAPED));
            }
            start..text.len()
        });
        let mut buffer = SmallVec::<[u8; USUAL_SIZE]>::from_slice(text.as_bytes());
        buffer.extend_from_slice(token);
        let buffer = Bytes::from_owner(buffer);
        let mut values =
            ranges.map(|range| HeaderValue::from_maybe_shared(buffer.slice(range)).ok());
        let [.., community] = &mut values;
        community.take_if(|id| id.is_empty());
        (Self(values), buffer.slice(text.len()..))
    }

    pub fn add_to(&self, headers: &mut HeaderMap) {
        for (name, value) in NAMES.iter().zip(&self.0) {
            if let Some(value) = value {
                headers.append(name, value.clone());
            }
        }
    }
}
