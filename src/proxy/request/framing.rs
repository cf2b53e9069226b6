//! How messages are framed: what must be settled about a request's head before anything is judged,
//! and about a reply's before it is passed on.

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Version};

use crate::denial::{Denial, Reason};
use crate::proxy::transfer::hop_by_hop::{connection_options, is_only_chunked, retain};
use crate::proxy::transfer::limits::Limits;
use crate::support::headers::has;

/// Refuses request heads that hyper accepts but that break our own rules or limits.
pub fn check(head: &Parts, is_framed_twice: bool, limits: &Limits) -> Result<(), Denial> {
    if is_framed_twice && head.headers.contains_key(TRANSFER_ENCODING) {
        return Err(
            Reason::BadRequest.because("the request has both Content-Length and Transfer-Encoding")
        );
    }
    if head.version == Version::HTTP_2 {
        let lines = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
        let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
        if target + lines.sum::<usize>() > limits.headers {
            return Err(Reason::HeadersTooLarge
                .because(format!("the headers have more than {} bytes", limits.headers)));
        }
    }
    Ok(())
}

/// Refuses what two servers could frame or address differently, and removes the headers that
/// `Connection` names. That comes before the decision, so that it judges what the upstream gets.
pub fn normalise(head: &mut Parts) -> Result<(), Denial> {
    let refuse = |why| Err(Reason::BadRequest.because(why));
    if head.method == Method::CONNECT {
        return refuse("CONNECT is not supported");
    }
    let headers = &mut head.headers;
    let hosts = if headers.len() > headers.keys_len() {
        headers.get_all(HOST).iter().count()
    } else {
        has(headers, &HOST).into()
    };
    match hosts {
        1 => {}
        0 if head.version != Version::HTTP_11 => {}
        _ => return refuse("a request needs exactly one Host header"),
    }
    if has(headers, &TRANSFER_ENCODING) && !is_only_chunked(headers) {
        return refuse("the only Transfer-Encoding understood is chunked");
    }
    if let Some(named) = connection_options(headers) {
        retain(headers, |name| !named.contains(name) || name == HOST);
    }
    // RFC 9112 3.2.2: an absolute target outranks Host.
    let host = head.uri.authority().and_then(|it| it.as_str().rsplit('@').next()?.parse().ok());
    if let Some(host) = host {
        headers.insert(HOST, host);
    }
    Ok(())
}

/// The transfer codings that are still on a reply's body once hyper has undone the chunking.
/// Some servers name `chunked` twice and apply it once.
pub fn remaining_codings(
    reply: &HeaderMap,
    client_speaks: Version,
) -> Result<Option<HeaderValue>, &'static str> {
    if !has(reply, &TRANSFER_ENCODING) {
        return Ok(None);
    }
    let is_chunked = |coding: &[u8]| coding.eq_ignore_ascii_case(b"chunked");
    let lines = reply.get_all(TRANSFER_ENCODING).into_iter();
    let mut codings: Vec<_> = lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .collect();
    while codings.pop_if(|coding| is_chunked(coding)).is_some() {}
    codings.retain(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"));
    if codings.is_empty() {
        return Ok(None);
    }
    if codings.iter().any(|coding| is_chunked(coding)) {
        return Err("its Transfer-Encoding names chunked, but not last");
    }
    if client_speaks != Version::HTTP_11 {
        return Err("it has a Transfer-Encoding that only an HTTP/1.1 client can be told of");
    }
    Ok(HeaderValue::from_bytes(&codings.join(&b", "[..])).ok())
}

/// Merges repeated, equal `Content-Length` values. hyper accepts them, but many clients do not.
pub fn state_length_once(reply: &mut HeaderMap) {
    let mut lines = reply.get_all(CONTENT_LENGTH).into_iter();
    let Some(first) = lines.next() else { return };
    if lines.next().is_none() && !first.as_bytes().contains(&b',') {
        return;
    }
    let length = first.as_bytes().split(|&byte| byte == b',').next().unwrap_or_default();
    if let Ok(length) = HeaderValue::from_bytes(length.trim_ascii()) {
        reply.insert(CONTENT_LENGTH, length);
    }
}
