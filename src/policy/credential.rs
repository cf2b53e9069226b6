//! Where a request carries its token.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, SEC_WEBSOCKET_PROTOCOL};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode;

use crate::denial::{Denial, Reason};
use crate::support::headers::{fold_together, items};
use crate::token::{FORMATS, hearthnet};

pub const HEARTHNET_TOKEN: HeaderName = HeaderName::from_static("x-hearthnet-token");

/// Where a route looks for a token, besides `X-HearthNet-Token` and the usual schemes.
#[derive(Clone, Default, PartialEq)]
pub struct Places {
    pub query: Option<String>,
    pub header: Option<HeaderName>,
    /// What the WebSocket subprotocol that holds the token starts with.
    pub subprotocol: Option<String>,
    pub schemes: Vec<String>,
    pub basic: bool,
    pub cookie: Option<String>,
    /// The top level's places, if the route has replaced any. They are only emptied.
    pub replaced: Option<Box<Places>>,
}

pub struct Credential<'h> {
    pub token: Cow<'h, [u8]>,
    /// The header that it came in, if that holds nothing else.
    pub header: Option<HeaderName>,
}

impl Places {
    /// If there are several tokens, `Authorization` and the cookie count last, because browsers
    /// send those unasked.
    pub fn find<'h>(&self, head: &'h Parts) -> Result<Option<Credential<'h>>, Denial> {
        let headers = &head.headers;
        let authorization = one_value(headers, &AUTHORIZATION)?;
        // An empty place counts for nothing, or it could hide a bad token in a later one.
        let found = |token: Option<Cow<'h, [u8]>>, header: Option<&HeaderName>| {
            Some(Credential { token: token.filter(|it| !it.is_empty())?, header: header.cloned() })
        };
        let whole = |name: Option<&HeaderName>| -> Result<_, Denial> {
            let value = name.map(|name| one_value(headers, name)).transpose()?.flatten();
            Ok(found(value.map(|value| value.as_bytes().into()), name))
        };
        let mut credential = whole(Some(&HEARTHNET_TOKEN))?;
        if credential.is_none() {
            credential = found(self.in_query(head)?, None);
        }
        if credential.is_none() {
            credential = whole(self.own_header())?;
        }
        if credential.is_none() {
            let protocol = self.subprotocol_in(headers)?;
            credential =
                found(protocol.and_then(|it| self.in_subprotocol(it)), None).or_else(|| {
                    found(
                        authorization.and_then(|it| self.in_authorization(it)),
                        Some(&AUTHORIZATION),
                    )
                });
        }
        if credential.is_none() {
            credential = found(self.in_cookie(headers)?, None);
        }
        Ok(credential)
    }

    /// The refusal for a request with no token.
    #[cold]
    pub(super) fn missing(&self) -> Denial {
        let named = [
            self.query.as_ref().map(|name| format!("in the query parameter {name}")),
            self.cookie.as_ref().map(|name| format!("in the cookie {name}")),
            self.header.as_ref().map(|name| format!("in the header {name}")),
            self.subprotocol.as_ref().map(|start| format!("in a subprotocol, after \"{start}\"")),
            self.schemes.first().map(|scheme| format!("in Authorization: {scheme}")),
            self.basic.then(|| "as the password".into()),
        ];
        let named: Vec<_> = named.into_iter().flatten().collect();
        if named.is_empty() {
            return Reason::TokenMissing
                .because("send a token in X-HearthNet-Token or Authorization: Bearer");
        }
        Reason::TokenMissing.because(format!("send a token {}", named.join(", or ")))
    }

    /// `token_header`, unless it is `Authorization`, where the schemes come first.
    fn own_header(&self) -> Option<&HeaderName> {
        self.header.as_ref().filter(|name| *name != AUTHORIZATION)
    }

    /// Whether the configuration has set this header, or its scheme, aside for tokens.
    pub(super) fn names(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        let has_named_scheme = || {
            let mut named =
                self.schemes.iter().map(String::as_str).chain(self.basic.then_some("basic"));
            split_scheme(value).is_some_and(|(scheme, _)| {
                named.any(|it| scheme.eq_ignore_ascii_case(it.as_bytes()))
            })
        };
        self.header.as_ref().is_some_and(|header| fold_together(name, header))
            || name == AUTHORIZATION && has_named_scheme()
            || self.replaced.as_ref().is_some_and(|replaced| replaced.names(name, value))
    }

    fn in_query<'h>(&self, head: &'h Parts) -> Result<Option<Cow<'h, [u8]>>, Denial> {
        let query = head.uri.query().unwrap_or_default().as_bytes();
        pair_named(self.query.as_deref(), query.split(|&byte| byte == b'&'))
    }

    fn in_cookie<'h>(&self, headers: &'h HeaderMap) -> Result<Option<Cow<'h, [u8]>>, Denial> {
        let lines = headers.get_all(COOKIE).into_iter();
        let pairs = lines.flat_map(|value| value.as_bytes().split(|&byte| byte == b';'));
        pair_named(self.cookie.as_deref(), pairs)
    }

    /// The offered subprotocol that holds a token.
    pub fn subprotocol_in<'h>(&self, headers: &'h HeaderMap) -> Result<Option<&'h [u8]>, Denial> {
        let Some(start) = &self.subprotocol else { return Ok(None) };
        let offered = headers.get_all(SEC_WEBSOCKET_PROTOCOL).into_iter().flat_map(items);
        let mut holders = offered.filter(|protocol| protocol.starts_with(start.as_bytes()));
        let first = holders.next();
        if holders.any(|other| Some(other) != first) {
            return Err(Reason::BadRequest.because("two subprotocols hold different tokens"));
        }
        Ok(first)
    }

    /// A browser allows no `:`, `/` or `=` in a subprotocol, so the token may be percent-encoded.
    pub(super) fn in_subprotocol<'h>(&self, protocol: &'h [u8]) -> Option<Cow<'h, [u8]>> {
        Some(percent_decode(protocol.strip_prefix(self.subprotocol.as_ref()?.as_bytes())?).into())
    }

    fn in_authorization<'h>(&self, value: &'h HeaderValue) -> Option<Cow<'h, [u8]>> {
        let by_scheme = split_scheme(value).and_then(|(scheme, rest)| {
            let is = |name: &str| scheme.eq_ignore_ascii_case(name.as_bytes());
            if is("bearer")
                || is("agentid")
                || is("dpop")
                || self.schemes.iter().any(|name| is(name))
            {
                return Some(rest.into());
            }
            (self.basic && is("basic")).then(|| in_basic(rest).map_or(rest.into(), Cow::Owned))
        });
        by_scheme.or_else(|| (self.header == Some(AUTHORIZATION)).then(|| value.as_bytes().into()))
    }

    /// What would be the token, if this header were one of the places.
    pub(super) fn in_header<'h>(
        &self,
        name: &HeaderName,
        value: &'h HeaderValue,
    ) -> Option<Cow<'h, [u8]>> {
        if name == AUTHORIZATION {
            self.in_authorization(value)
        } else {
            Some(value.as_bytes().into())
        }
    }

    /// Whether the client knows that it sends a HearthNet token. One that sends it as a password
    /// does not.
    pub fn has_hearthnet_token(&self, head: &Parts) -> bool {
        let is_hearthnets =
            |token: &[u8]| str::from_utf8(token).is_ok_and(hearthnet::FORMAT.recognises);
        let places = Self { basic: false, ..self.clone() };
        let in_authorization = || places.in_authorization(head.headers.get(AUTHORIZATION)?);
        head.headers.contains_key(HEARTHNET_TOKEN)
            || in_authorization().is_some_and(|token| is_hearthnets(&token))
            || places.find(head).ok().flatten().is_some_and(|found| is_hearthnets(&found.token))
    }
}

/// The password, or the user name if the password is empty. A token may have colons of its own.
fn in_basic(encoded: &[u8]) -> Option<Vec<u8>> {
    let pair = crate::key::any_base64(str::from_utf8(encoded).ok()?)?;
    let password = || Some(&pair[memchr::memchr(b':', &pair)? + 1..]);
    Some(pair.strip_suffix(b":").or_else(password).unwrap_or(&pair).to_vec())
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

/// Whether this can only be a token meant for us, and not some service's own credential.
pub(super) fn is_unmistakable(token: &[u8]) -> bool {
    str::from_utf8(token)
        .is_ok_and(|token| FORMATS.iter().any(|format| (format.is_unmistakable)(token)))
}

/// Such a token is never forwarded, even if another token was the one judged.
pub(super) fn may_hold_private_key(token: &[u8]) -> bool {
    str::from_utf8(token).is_ok_and(|token| {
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

pub fn has_dpop_scheme(headers: &HeaderMap) -> bool {
    let scheme = headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().get(..5));
    scheme.is_some_and(|scheme| scheme.trim_ascii_end().eq_ignore_ascii_case(b"dpop"))
}

fn split_scheme(value: &HeaderValue) -> Option<(&[u8], &[u8])> {
    let value = value.as_bytes();
    let (scheme, rest) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
    Some((scheme, rest.trim_ascii()))
}
