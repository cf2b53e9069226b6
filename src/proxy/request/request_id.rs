//! The one id by which a request is known in its reply, at the upstream, in logs and in the audit.

use std::cell::RefCell;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::policy::signature::REQUEST_ID as HEARTHNET;

static USUAL: HeaderName = HeaderName::from_static("x-request-id");
const OURS: HeaderName = HeaderName::from_static("x-capgate-request-id");
const DIGITS: usize = 16;

/// Random digits, drawn in bulk so that an id costs neither a system call nor an allocation.
#[derive(Default)]
pub struct RequestIds(RefCell<Bytes>);

impl RequestIds {
    /// The caller's own id if it is short and plain, or else a new one.
    pub fn of(&self, headers: &HeaderMap) -> HeaderValue {
        let is_plain = |id: &&HeaderValue| {
            let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.".contains(byte);
            (1..=64).contains(&id.len()) && id.as_bytes().iter().all(is_plain)
        };
        let theirs =
            |name: &HeaderName| crate::support::headers::first(headers, name).filter(is_plain);
        theirs(&HEARTHNET).or_else(|| theirs(&USUAL)).cloned().unwrap_or_else(|| self.fresh())
    }

    fn fresh(&self) -> HeaderValue {
        let mut digits = self.0.borrow_mut();
        if digits.is_empty() {
            *digits = draw();
        }
        HeaderValue::from_maybe_shared(digits.split_to(DIGITS)).unwrap_or_else(|_| 0.into())
    }
}

#[cold]
fn draw() -> Bytes {
    let random = crate::support::random::bytes::<2048>().unwrap_or([0; _]);
    let mut digits = vec![0; 4096];
    _ = hex::encode_to_slice(random, &mut digits);
    digits.into()
}

/// The name under which to add `id` to these headers, if it is missing. A different `X-Request-Id`
/// is left in place, since someone may rely on it.
pub fn name_beside(headers: &HeaderMap, id: &HeaderValue) -> Option<&'static str> {
    match crate::support::headers::first(headers, &USUAL) {
        None => Some("X-Request-Id"),
        Some(theirs) => (theirs != id).then_some("X-Capgate-Request-Id"),
    }
}

pub fn add_to_reply(headers: &mut HeaderMap, id: &HeaderValue) {
    if headers.entry(&USUAL).or_insert_with(|| id.clone()) != id {
        headers.insert(OURS, id.clone());
    }
}
