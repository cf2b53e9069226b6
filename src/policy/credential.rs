//! Where a request carries its token.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::denial::{Denial, Reason};
use crate::token::hearthnet;

pub const HEARTHNET_TOKEN: HeaderName = HeaderName::from_static("x-hearthnet-token");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    HearthNetHeader,
    Authorization,
}

pub(super) fn find(headers: &HeaderMap) -> Result<(&[u8], Carrier), Denial> {
    let authorization = one_value(headers, &AUTHORIZATION)?;
    let (token, carrier) = match one_value(headers, &HEARTHNET_TOKEN)? {
        Some(value) => (Some(value.as_bytes()), Carrier::HearthNetHeader),
        None => (authorization.and_then(after_scheme), Carrier::Authorization),
    };
    let token = token.filter(|token| !token.is_empty()).ok_or_else(|| {
        Reason::TokenMissing.because("send a token in X-HearthNet-Token or Authorization: Bearer")
    })?;
    Ok((token, carrier))
}

/// Where the request carries something that can only be a HearthNet token.
pub fn hearthnet_carrier(headers: &HeaderMap) -> Option<Carrier> {
    if headers.contains_key(HEARTHNET_TOKEN) {
        return Some(Carrier::HearthNetHeader);
    }
    let token = str::from_utf8(after_scheme(headers.get(AUTHORIZATION)?)?).ok()?;
    (hearthnet::FORMAT.recognises)(token).then_some(Carrier::Authorization)
}

/// A header's value. It may be repeated, but not with different values.
pub(super) fn one_value<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> Result<Option<&'h HeaderValue>, Denial> {
    let mut values = headers.get_all(name).into_iter();
    let first = values.next();
    if values.any(|other| Some(other) != first) {
        return Err(
            Reason::BadRequest.because(format!("the {name} header has two different values"))
        );
    }
    Ok(first)
}

fn after_scheme(value: &HeaderValue) -> Option<&[u8]> {
    let value = value.as_bytes();
    let (scheme, token) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
    let known = scheme.eq_ignore_ascii_case(b"bearer") || scheme.eq_ignore_ascii_case(b"agentid");
    known.then(|| token.trim_ascii())
}
