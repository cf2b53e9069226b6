//! The paths in a reply's headers, mapped from the upstream's to those that its client uses.

use http::header::{CONTENT_LOCATION, LOCATION, SET_COOKIE};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};

use crate::policy::rewrite::Rewrite;
use crate::support::headers::items;

/// What is known of the request that a reply answers.
pub struct Mapping<'a> {
    pub rewrite: &'a Rewrite,
    pub upstream: &'a Authority,
    /// The `Host` and the path that the client sent.
    pub host: Option<&'a HeaderValue>,
    pub path: &'a [u8],
    /// The `X-Forwarded-Host` of a trusted proxy.
    pub forwarded_host: Option<&'a HeaderValue>,
}

impl Mapping<'_> {
    #[inline(never)]
    pub fn apply(&self, reply: &mut HeaderMap) {
        for (name, value) in reply.iter_mut() {
            let mapped = match *name {
                LOCATION | CONTENT_LOCATION => self.url(value.as_bytes()),
                SET_COOKIE => self.cookie(value.as_bytes()),
                _ => None,
            };
            if let Some(mapped) = mapped.and_then(|bytes| HeaderValue::from_bytes(&bytes).ok()) {
                *value = mapped;
            }
        }
    }

    /// `None` if the URL is relative, or points elsewhere.
    fn url(&self, url: &[u8]) -> Option<Vec<u8>> {
        let (origin, authority, rest) = split_origin(url)?;
        let (path, query) = rest.split_at(memchr::memchr2(b'?', b'#', rest).unwrap_or(rest.len()));
        let is_named = |host: &[u8]| {
            without_default_port(host).eq_ignore_ascii_case(without_default_port(authority))
        };
        let is_clients =
            self.host.into_iter().chain(self.forwarded_host).flat_map(items).any(is_named);
        let sent = self.rewrite.host.as_ref().or(self.host).map(HeaderValue::as_bytes);
        // nginx makes its URLs from the host that it was sent and the port that it listens on.
        let with_own_port = || {
            let sent = Authority::try_from(sent?).ok()?;
            Some(format!("{}:{}", sent.host(), self.upstream.port()?))
        };
        let is_upstreams = || {
            is_named(self.upstream.as_str().as_bytes())
                || sent.is_some_and(is_named)
                || with_own_port().is_some_and(|host| is_named(host.as_bytes()))
        };
        // Only the client knows its own scheme for sure, so the upstream's origin is left out.
        let origin = if origin.is_empty() || is_clients {
            origin
        } else {
            is_upstreams().then_some(&[][..])?
        };
        let path = self.path(path)?;
        // A path that starts with two slashes would name another host.
        let could_name_host =
            origin.is_empty() && matches!(path[..], [b'/', b'/' | b'\\' | b'\t', ..]);
        Some([origin, if could_name_host { b"/." } else { b"" }, &path, query].concat())
    }

    fn cookie(&self, cookie: &[u8]) -> Option<Vec<u8>> {
        let mut parts: Vec<_> = cookie.split(|&byte| byte == b';').map(<[u8]>::to_vec).collect();
        for attribute in parts.iter_mut().skip(1) {
            // A cookie for the whole host is in reach under any prefix.
            if let Some((name, path @ [b'/', _, ..])) = attribute.trim_ascii().split_at_checked(5)
                && name.eq_ignore_ascii_case(b"path=")
            {
                *attribute = [&b" "[..], name, &self.path(path)?].concat();
            }
        }
        Some(parts.join(&b';'))
    }

    fn path(&self, path: &[u8]) -> Option<Vec<u8>> {
        let Rewrite { prefix, base, .. } = self.rewrite;
        // A service that heeds X-Forwarded-Prefix has added the prefix itself. That cannot be told
        // from a path of its own that starts the same way, so the request's path decides.
        let has_prefix = |path: &[u8]| prefix.rest_of(path).is_some();
        let is_public_already = base.is_empty()
            && !prefix.is_empty()
            && has_prefix(path)
            && !has_prefix(&self.rewrite.to_upstream(self.path));
        if is_public_already { Some(path.to_vec()) } else { self.rewrite.to_client(path) }
    }
}

/// A URL's origin, the host and port in that, and the rest. A path has only the rest.
fn split_origin(url: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let has_start =
        |start: &&[u8]| url.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start));
    let Some(start) = [&b"http://"[..], b"https://", b"//"].into_iter().find(has_start) else {
        return url.starts_with(b"/").then_some((&[], &[], url));
    };
    let after = &url[start.len()..];
    let authority = &after[..memchr::memchr3(b'/', b'?', b'#', after).unwrap_or(after.len())];
    let (origin, rest) = url.split_at(start.len() + authority.len());
    Some((origin, authority, rest))
}

fn without_default_port(authority: &[u8]) -> &[u8] {
    authority.strip_suffix(b":80").or(authority.strip_suffix(b":443")).unwrap_or(authority)
}
