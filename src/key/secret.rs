//! Shared secrets as they are written: `hex:…`, `base64:…`, or the secret itself.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, ensure};
use zeroize::Zeroizing;

use crate::support::files;

pub type Secret = Zeroizing<Vec<u8>>;

/// A shorter secret may be guessed offline from one token.
pub const STRONG_LENGTH: usize = 32;

/// A name that tells secrets apart within this process, and is no help in guessing them.
pub fn mark(secret: &[u8]) -> Arc<str> {
    static KEYED: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    format!("secret:{:08x}", KEYED.hash_one(secret) as u32).into()
}

pub fn parse(bytes: &[u8]) -> anyhow::Result<Secret> {
    let is_text = |text: &Zeroizing<String>| {
        let is_narrow = str::from_utf8(bytes).is_ok_and(|text| !text.contains('\0'));
        // Random bytes can pass for UTF-16, but not for ASCII in UTF-16.
        !text.contains(|c: char| c.is_control() && !c.is_whitespace())
            && (is_narrow || text.is_ascii())
    };
    let Some(text) = files::decode(bytes).ok().filter(is_text) else {
        return Ok(bytes.to_vec().into());
    };
    let squeezed = |digits: &str| Zeroizing::new(digits.split_whitespace().collect::<String>());
    let secret = match text.trim().split_once(':') {
        Some(("hex", digits)) => {
            hex::decode(&*squeezed(digits)).ok().context("what follows hex: is not hex")?
        }
        Some(("base64", digits)) => {
            super::any_base64(&squeezed(digits)).context("what follows base64: is not base64")?
        }
        _ => text.trim_end_matches('\n').as_bytes().to_vec(),
    };
    ensure!(
        !secret.trim_ascii().is_empty(),
        "the secret is empty; `capgate key new --secret FILE` makes one"
    );
    ensure!(
        !text.contains("-----BEGIN"),
        "this is a PEM key, not a shared secret; list it under `keys`"
    );
    Ok(secret.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_the_same_however_it_was_saved() {
        let utf16: Vec<u8> =
            "\u{feff}a secret?\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [
            b"a secret?".as_slice(),
            b"a secret?\n",
            b"\xef\xbb\xbfa secret?\r\n",
            &utf16,
            b"hex:61207365637265743F\n",
            b"base64:YSBzZWNy\nZXQ/\n",
            b"base64:YSBzZWNyZXQ_",
        ] {
            assert_eq!(parse(saved).unwrap().as_slice(), b"a secret?", "{}", saved.escape_ascii());
        }
    }

    #[test]
    fn random_bytes_are_taken_whole() {
        for bytes in
            [b"\x80\x01\xfe\n".as_slice(), b"a\x00\x99\x51", b"\xff\xfe\x99\x51", b"\x01\x02\r\n"]
        {
            assert_eq!(parse(bytes).unwrap().as_slice(), bytes);
        }
    }
}
