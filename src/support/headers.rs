//! Reading headers, and their names as an upstream may see them.

use http::{HeaderMap, HeaderName, HeaderValue};

/// As `HeaderMap::contains_key`, but by a linear search, which beats hashing for a few headers.
#[inline]
pub fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|key| key == name)
}

/// As `HeaderMap::get`, for a header that is usually absent.
#[inline]
pub fn first<'h>(headers: &'h HeaderMap, name: &HeaderName) -> Option<&'h HeaderValue> {
    has(headers, name).then(|| headers.get(name))?
}

/// The items of a comma-separated header value.
pub fn items(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii)
}

/// Whether CGI-style servers, which turn all punctuation into `_`, take `name` for `canonical`.
pub fn folds_to(name: &HeaderName, canonical: &str) -> bool {
    name.as_str().len() == canonical.len() && folds_to_prefix(name, canonical)
}

/// Whether such a server takes the two for one header.
pub fn fold_together(a: &HeaderName, b: &HeaderName) -> bool {
    let same =
        |(a, b): (u8, u8)| a == b || !a.is_ascii_alphanumeric() && !b.is_ascii_alphanumeric();
    a.as_str().len() == b.as_str().len() && a.as_str().bytes().zip(b.as_str().bytes()).all(same)
}

pub fn folds_to_prefix(name: &HeaderName, prefix: &str) -> bool {
    let name = name.as_str().as_bytes();
    let same =
        |(&got, want): (&u8, u8)| got == want || want == b'-' && !got.is_ascii_alphanumeric();
    name.len() >= prefix.len() && name.iter().zip(prefix.bytes()).all(same)
}

/// What follows the scheme `Bearer`, in any letter case.
pub fn bearer(authorization: &HeaderValue) -> Option<&str> {
    let (scheme, token) = authorization.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
