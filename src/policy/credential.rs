//! Where a request carries its token.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode;

use super::route::{Route, Rule};
use crate::denial::{Denial, Reason};
use crate::token::{FORMATS, hearthnet};

pub const HEARTHNET_TOKEN: HeaderName = HeaderName::from_static("x-hearthnet-token");

/// Finds the token, and the header to withhold if it holds only the token. If there are several, a
/// cookie counts last, because browsers send cookies unasked.
pub(super) fn find<'h>(
    head: &'h Parts,
    rule: &Rule,
) -> Result<(Cow<'h, [u8]>, Option<HeaderName>), Denial> {
    let bearer = one_value(&head.headers, &AUTHORIZATION)?.and_then(after_scheme);
    let in_query = || {
        let query = head.uri.query().unwrap_or_default().as_bytes();
        pair_named(rule.token_query.as_deref(), query.split(|&byte| byte == b'&'))
    };
    let in_cookie = || {
        let headers = head.headers.get_all(COOKIE).into_iter();
        pair_named(
            rule.token_cookie.as_deref(),
            headers.flat_map(|value| value.as_bytes().split(|&byte| byte == b';')),
        )
    };
    let found = if let Some(value) = one_value(&head.headers, &HEARTHNET_TOKEN)? {
        Some((value.as_bytes().into(), Some(HEARTHNET_TOKEN)))
    } else if let Some(token) = in_query()? {
        Some((token, None))
    } else if let Some(token) = bearer {
        Some((token.into(), Some(AUTHORIZATION)))
    } else {
        in_cookie()?.map(|token| (token, None))
    };
    found.filter(|(token, _)| !token.is_empty()).ok_or_else(|| {
        Reason::TokenMissing.because(match (&rule.token_query, &rule.token_cookie) {
            (Some(name), _) => format!("send a token in the query parameter {name}").into(),
            (_, Some(name)) => format!("send a token in the cookie {name}").into(),
            _ => Cow::from("send a token in X-HearthNet-Token or Authorization: Bearer"),
        })
    })
}

fn pair_named<'p>(
    name: Option<&str>,
    pairs: impl Iterator<Item = &'p [u8]>,
) -> Result<Option<Cow<'p, [u8]>>, Denial> {
    let Some(name) = name else { return Ok(None) };
    let mut values = pairs.filter_map(|pair| value_if_named(pair, name));
    let first = values.next();
    if values.any(|other| Some(other) != first) {
        return Err(
            Reason::BadRequest.because(format!("{name} is given twice, with different values"))
        );
    }
    Ok(first.map(|value| percent_decode(value).into()))
}

/// The value of a query's or a cookie's `name=value`. A `+` in it is base64's, not a space.
pub fn value_if_named<'p>(pair: &'p [u8], name: &str) -> Option<&'p [u8]> {
    let (key, value) = pair.split_at(pair.iter().position(|&byte| byte == b'=')?);
    let value = value[1..].trim_ascii();
    let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
    percent_decode(key.trim_ascii()).eq(name.bytes()).then(|| unquoted.unwrap_or(value))
}

pub fn carries_hearthnet_token(head: &Parts, route: Option<&Route>) -> bool {
    let is_hearthnets =
        |token: &[u8]| str::from_utf8(token).is_ok_and(hearthnet::FORMAT.recognises);
    head.headers.contains_key(HEARTHNET_TOKEN)
        || head.headers.get(AUTHORIZATION).and_then(after_scheme).is_some_and(is_hearthnets)
        || route
            .and_then(|route| find(head, &route.rule).ok())
            .is_some_and(|(token, _)| is_hearthnets(&token))
}

/// The header in which a request carries what can only be a token meant for us.
pub(super) fn unmistakable(headers: &HeaderMap) -> Option<HeaderName> {
    if headers.contains_key(HEARTHNET_TOKEN) {
        return Some(HEARTHNET_TOKEN);
    }
    let token = str::from_utf8(after_scheme(headers.get(AUTHORIZATION)?)?).ok()?;
    FORMATS.iter().any(|format| (format.is_unmistakable)(token)).then_some(AUTHORIZATION)
}

/// Whether the header holds a token that may contain a private key. Such a header is never
/// forwarded, even if another token was the one judged.
pub(super) fn may_hold_private_key(name: &HeaderName, value: &HeaderValue) -> bool {
    let token = match name {
        &AUTHORIZATION => after_scheme(value),
        _ => (name == HEARTHNET_TOKEN).then(|| value.as_bytes()),
    };
    token.and_then(|token| str::from_utf8(token).ok()).is_some_and(|token| {
        FORMATS.iter().any(|format| format.may_hold_private_key && (format.recognises)(token))
    })
}

/// A header's value. It may be repeated, but not with different values.
pub fn one_value<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> Result<Option<&'h HeaderValue>, Denial> {
    if !crate::support::headers::has(headers, name) {
        return Ok(None);
    }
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
