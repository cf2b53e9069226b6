//! What the upstream is told about a caller.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::token::{Grant, hearthnet};

const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

pub const NAMES: [&str; 5] = [
    "X-Capgate-Subject",
    "X-Capgate-Issuer",
    "X-Capgate-Token-Id",
    "X-Capgate-Scopes",
    "X-Capgate-Community",
];

/// Header lines, in which nothing of the token's can end a line.
pub(super) fn lines(grant: &Grant) -> String {
    let claims = grant.claims();
    let issuer = grant.issuer();
    let scopes = claims.scopes.iter().map(String::as_str);
    let scopes: Vec<_> = match &issuer.peer {
        Some(peer) => scopes
            .flat_map(|scope| {
                peer.capabilities.iter().filter_map(|granted| hearthnet::overlap(scope, granted))
            })
            .collect(),
        None => scopes.collect(),
    };
    let community = issuer.community.as_deref().map(|id| [id]);
    let values: [Option<&[&str]>; _] = [
        Some(&[&claims.subject]),
        Some(&[&issuer.name]),
        Some(&[&claims.id]),
        Some(&scopes),
        community.as_ref().map(|id| id.as_slice()),
    ];
    let mut text = String::with_capacity(512);
    for (name, words) in NAMES.into_iter().zip(values) {
        let Some(words) = words else { continue };
        text.extend([name, ":"]);
        for word in words {
            text.push(' ');
            text.extend(utf8_percent_encode(word, ESCAPED));
        }
        text.push_str("\r\n");
    }
    text
}
