//! Fixed-size names for things that callers name, so that tables cost the same for any input.

use sha2::{Digest, Sha256};

/// The first 128 bits of a SHA-256, which is enough that nobody can match another's fingerprint.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub struct Fingerprint(pub [u8; 16]);

impl Fingerprint {
    /// Each part is preceded by its length, so `["ab", "c"]` and `["a", "bc"]` differ.
    pub fn of(parts: &[&str]) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            hash.update((part.len() as u32).to_be_bytes());
            hash.update(part);
        }
        Self::cut_from(&hash.finalize())
    }

    /// The first four bytes are not a length that [`Self::of`] could have written.
    pub fn of_bytes(bytes: &[u8]) -> Self {
        Self::cut_from(&Sha256::new_with_prefix([u8::MAX; 4]).chain_update(bytes).finalize())
    }

    fn cut_from(hash: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&hash[..16]);
        Self(bytes)
    }

    /// The one just above this, unless this is the highest.
    pub fn next(self) -> Option<Self> {
        u128::from_be_bytes(self.0).checked_add(1).map(|next| Self(next.to_be_bytes()))
    }
}

impl std::fmt::Display for Fingerprint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl std::str::FromStr for Fingerprint {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}
