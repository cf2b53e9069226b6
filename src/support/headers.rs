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

/// Whether CGI-style servers, which turn all punctuation into `_`, take `name` for `canonical`.
pub fn folds_to(name: &HeaderName, canonical: &str) -> bool {
    name.as_str().len() == canonical.len() && folds_to_prefix(name, canonical)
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
