//! The ways in which servers read one path.
//!
//! The path is forwarded as it came, and capgate cannot know whether the upstream decodes `%2F`,
//! merges slashes or drops `;parameters`. So it works out every such reading, and the router
//! insists that all of them lead to the same rule.

use percent_encoding::percent_decode;

use crate::denial::{Denial, Reason};

/// Bounds the work that one path can cause. Honest paths have a handful at most.
const MOST_READINGS: usize = 24;

type Rewrite = fn(&[u8]) -> Vec<u8>;

/// Each is something that a real server or an earlier proxy does, in any order and repeatedly.
const REWRITES: [Rewrite; 6] = [
    |path| percent_decode(path).collect(),
    |path| path.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect(),
    |path| before(path, b"?#").to_vec(),
    merge_slashes,
    // Java servlet containers drop `;parameters` from each segment.
    |path| each_segment(path, |segment| before(segment, b";")),
    // Windows drops trailing dots and spaces from file names.
    |path| each_segment(path, without_trailing_dots_and_spaces),
];

/// The other paths that `path` may be taken for. Empty for an ordinary path.
pub fn other_readings(path: &[u8]) -> Result<Vec<Vec<u8>>, Denial> {
    if !path.starts_with(b"/") {
        return Err(refuse("the request target is not a path"));
    }
    if is_ordinary(path) {
        return Ok(Vec::new());
    }
    if has_broken_escape(path) {
        return Err(refuse("the path has a % without two hex digits after it"));
    }
    let mut readings = vec![path.to_vec()];
    let mut next = 0;
    while let Some(reading) = readings.get(next) {
        check(reading)?;
        for rewritten in REWRITES.map(|rewrite| rewrite(reading)) {
            if !readings.contains(&rewritten) {
                readings.push(rewritten);
            }
        }
        if readings.len() > MOST_READINGS {
            return Err(refuse("the path can be read in too many ways"));
        }
        next += 1;
    }
    readings.swap_remove(0);
    Ok(readings)
}

/// Whether no rewrite can change the path, and [`check`] has nothing to find.
fn is_ordinary(path: &[u8]) -> bool {
    let mut previous = 0;
    path.iter().all(|&byte| {
        let fine = match byte {
            b'%' | b'\\' | b';' | b'?' | b'#' | ..=b' ' | 0x7f.. => false,
            b'/' => previous != b'/' && previous != b'.',
            _ => true,
        };
        previous = byte;
        fine
    }) && previous != b'.'
}

fn check(reading: &[u8]) -> Result<(), Denial> {
    let mut segments = reading.split(|&byte| byte == b'/');
    if segments.any(|segment| matches!(segment.trim_ascii(), b"." | b"..")) {
        return Err(refuse("the path has a . or .. segment"));
    }
    if reading.iter().any(u8::is_ascii_control) {
        return Err(refuse("the path has a control character"));
    }
    let overlong = |pair: &[u8]| {
        matches!(pair, [0xc0 | 0xc1, 0x80..=0xbf] | [0xe0, 0x80..=0x9f] | [0xf0, 0x80..=0x8f])
    };
    if reading.windows(2).any(overlong) {
        return Err(refuse("the path has an overlong UTF-8 sequence"));
    }
    Ok(())
}

fn has_broken_escape(path: &[u8]) -> bool {
    let mut escapes = path.split(|&byte| byte == b'%').skip(1);
    escapes
        .any(|rest| !matches!(rest, [a, b, ..] if a.is_ascii_hexdigit() && b.is_ascii_hexdigit()))
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut merged = path.to_vec();
    merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
    merged
}

fn each_segment(path: &[u8], cut: fn(&[u8]) -> &[u8]) -> Vec<u8> {
    path.split(|&byte| byte == b'/').map(cut).collect::<Vec<_>>().join(&b'/')
}

fn before<'a>(text: &'a [u8], stops: &[u8]) -> &'a [u8] {
    text.split(|byte| stops.contains(byte)).next().unwrap_or(text)
}

fn without_trailing_dots_and_spaces(mut segment: &[u8]) -> &[u8] {
    while let [rest @ .., b'.' | b' '] = segment {
        segment = rest;
    }
    segment
}

fn refuse(why: &'static str) -> Denial {
    Reason::BadRequest.because(why)
}
