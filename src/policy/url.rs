//! A URL in a header, split into its origin and the part that routes match.

/// The path and all that follows it, from a path or from an `http` or `https` URL.
///
/// `None` if servers could disagree on where the path begins. In `http://host?/admin`, some find
/// the path `/admin` and others an empty one. In `http://host%2Fadmin/x`, some decode first.
pub fn without_origin(url: &[u8]) -> Option<&[u8]> {
    if url.starts_with(b"/") {
        return Some(url);
    }
    let after_scheme = [&b"http://"[..], b"https://"].into_iter().find_map(|scheme| {
        let (start, rest) = url.split_at_checked(scheme.len())?;
        start.eq_ignore_ascii_case(scheme).then_some(rest)
    })?;
    let first_slash = after_scheme.iter().position(|&byte| byte == b'/')?;
    let (authority, path) = after_scheme.split_at(first_slash);
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~:[]@".contains(byte);
    (!authority.is_empty() && authority.iter().all(is_plain)).then_some(path)
}

/// The host and port of a URL that [`without_origin`] accepts. `None` for a path.
pub(super) fn authority(url: &[u8]) -> Option<&[u8]> {
    let origin = &url[..url.len() - without_origin(url)?.len()];
    origin.rsplit(|&byte| byte == b'/').next().filter(|authority| !authority.is_empty())
}
