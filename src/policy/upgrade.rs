//! Which protocol upgrades are passed on. Nothing inside one is judged.

use http::header::{CONNECTION, UPGRADE};
use http::request::Parts;
use http::{HeaderValue, Version};

/// The request's `Upgrade`, unless it would open a way to send further HTTP requests unjudged.
/// Ignoring an upgrade is always allowed, so the request then goes on without it.
pub(super) fn offered(head: &Parts) -> Option<&HeaderValue> {
    let offer = crate::support::headers::first(&head.headers, &UPGRADE)
        .filter(|_| head.version == Version::HTTP_11)?;
    let mut options = head
        .headers
        .get_all(CONNECTION)
        .into_iter()
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    let carries_http = |protocol: &str| {
        let name = protocol.split('/').next().unwrap_or_default().trim().to_ascii_lowercase();
        name.starts_with("h2") || ["http", "tls"].contains(&name.as_str())
    };
    let is_sound = options.any(|option| option.trim_ascii().eq_ignore_ascii_case(b"upgrade"))
        && !offer.to_str().ok()?.split(',').any(carries_http);
    is_sound.then_some(offer)
}
