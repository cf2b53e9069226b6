//! What must be settled about a request's head before anything is judged.

use http::header::{HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Version};

use super::headers::{connection_options, is_only_chunked, retain};
use crate::config::Limits;
use crate::denial::{Denial, Reason};
use crate::headers::has;

/// What hyper lets through but we do not.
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
    let hosts = match headers.len() > headers.keys_len() {
        true => headers.get_all(HOST).iter().count(),
        false => has(headers, &HOST).into(),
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
    if let Some(authority) = head.uri.authority() {
        let host = authority.as_str().rsplit('@').next().and_then(|host| host.parse().ok());
        headers.extend(host.map(|host: HeaderValue| (HOST, host)));
    }
    Ok(())
}
