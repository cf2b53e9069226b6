//! Tells what is left of a damaged token from an ordinary id, subject or sentence.
//!
//! Length alone cannot, because URLs and SPIFFE ids are long too. So this looks for what the
//! formats encode.

use super::{agentid, continuity, joy, jws};
use crate::key;

/// The hex of a SHA-512, which is the longest random text that is usual as an id.
const LONGEST_RANDOM_ID: usize = 128;

/// Up to this length, a name may start as a token does by chance.
const LONGEST_LOOKALIKE: usize = 80;

/// Whether a text, with its white space already removed, has part of a token in it.
pub(super) fn is_in(text: &str) -> bool {
    let mut base64_runs = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_+/".contains(c));
    let mut hex_runs = text.split(|c: char| !c.is_ascii_hexdigit());
    text.contains("hntoken://")
        || text.split(['"', '\'', '=', ':', ',', ';', '&']).any(starts_as_token)
        || base64_runs.any(|run| encodes_token_content(run) || is_long_random_base64(run))
        || hex_runs.any(|run| has_agentid_header_in_hex(run) || is_long_random_hex(run))
}

fn starts_as_token(word: &str) -> bool {
    let is_compact_jws =
        jws::has_shape(word) && word.bytes().all(|byte| byte == b'.' || jws::is_base64url(byte));
    word.len() > LONGEST_LOOKALIKE && (is_compact_jws || (joy::FORMAT.recognises)(word))
}

/// A fragment may start anywhere in a group of four characters, so all four offsets are tried.
fn encodes_token_content(run: &str) -> bool {
    (0..4).filter_map(|offset| run.get(offset..)).any(|rest| {
        let filler = "A".repeat(rest.len().next_multiple_of(4) - rest.len());
        let bytes = key::any_base64(&format!("{rest}{filler}")).unwrap_or_default();
        has_json_member(&bytes) || has_continuity_field(&bytes) || has_agentid_header(&bytes)
    })
}

/// Looks for `"name":`, as in the JSON of JWT, AgentWrit, HearthNet and Joy tokens.
fn has_json_member(bytes: &[u8]) -> bool {
    memchr::memmem::find_iter(bytes, b"\":").any(|end| {
        let before = bytes.iter().take(end);
        let name = before.rev().take_while(|byte| byte.is_ascii_lowercase() || **byte == b'_');
        let start = end - name.count();
        end - start >= 2 && bytes[..start].ends_with(b"\"")
    })
}

/// Looks for the separator, and then the start of an expiry or a MAC.
fn has_continuity_field(bytes: &[u8]) -> bool {
    bytes.array_windows::<9>().any(|[separator, digits @ ..]| {
        char::from(*separator) == continuity::SEPARATOR && digits.iter().all(u8::is_ascii_hexdigit)
    })
}

/// Looks for the magic and version, any flags, and the high bytes of a time, which are zero.
fn has_agentid_header(bytes: &[u8]) -> bool {
    bytes
        .windows(7)
        .any(|header| header.starts_with(&agentid::MAGIC_AND_VERSION) && header.ends_with(&[0; 3]))
}

fn has_agentid_header_in_hex(run: &str) -> bool {
    run.as_bytes().windows(14).any(|digits| {
        let mut header = [0; 7];
        hex::decode_to_slice(digits, &mut header).is_ok() && has_agentid_header(&header)
    })
}

fn is_long_random_hex(run: &str) -> bool {
    run.len() > LONGEST_RANDOM_ID
        && run.contains(|c: char| c.is_ascii_digit())
        && run.contains(|c: char| c.is_ascii_alphabetic())
}

/// In base64, about one character in six is a digit, and one in three changes the letter case.
/// Paths and sentences fall well short of one or the other.
fn is_long_random_base64(run: &str) -> bool {
    let changes_case = |[left, right]: &&[u8; 2]| {
        left.is_ascii_alphabetic()
            && right.is_ascii_alphabetic()
            && left.is_ascii_lowercase() != right.is_ascii_lowercase()
    };
    let case_changes = run.as_bytes().array_windows().filter(changes_case).count();
    let digits = run.bytes().filter(u8::is_ascii_digit).count();
    run.len() > LONGEST_RANDOM_ID && case_changes >= run.len() / 5 && digits >= run.len() / 25
}
