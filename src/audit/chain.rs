//! A record: one line of JSON that ends in the SHA-256 of all that comes before `,"hash"`.

use std::fmt;
use std::io::Write;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

pub const VERSION: u64 = 1;

const BEFORE_HASH: &[u8] = br#","hash":""#;
const AFTER_HASH: &[u8] = br#""}"#;

/// A SHA-256 hash, as hex digits.
type Hash = [u8; 64];

/// The newest record of a chain, which vouches for all before it. Written `SEQ:HASH`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Head {
    pub seq: u64,
    pub(super) hash: Hash,
}

/// The members of a record that are needed to check its place in the chain.
pub struct Link {
    pub head: Head,
    pub previous: Head,
    pub kind: String,
    pub first_kept: Option<u64>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("it has format version {0}, and this capgate knows only {VERSION}; run the newer one")]
    Newer(u64),
    #[error("it does not match its hash")]
    Edited,
}

impl Default for Head {
    fn default() -> Self {
        Self { seq: 0, hash: [b'0'; 64] }
    }
}

impl Head {
    /// Writes the next record to `out`, and makes that record the head.
    pub fn append(&mut self, members: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        self.seq = self.seq.saturating_add(1);
        _ = write!(out, r#"{{"v":{VERSION},"seq":{},"#, self.seq);
        for piece in [members, br#","prev_hash":""#, &self.hash, b"\""] {
            out.extend_from_slice(piece);
        }
        self.hash = hash_of(&out[start..]);
        for piece in [BEFORE_HASH, &self.hash, AFTER_HASH, b"\n"] {
            out.extend_from_slice(piece);
        }
    }
}

fn hash_of(bytes: &[u8]) -> Hash {
    let mut hash = [0; 64];
    _ = hex::encode_to_slice(Sha256::digest(bytes), &mut hash);
    hash
}

impl Link {
    pub fn read(line: &[u8]) -> Result<Self, Flaw> {
        #[derive(Deserialize)]
        struct Members {
            v: u64,
            #[serde(default)]
            seq: u64,
            #[serde(default, rename = "type")]
            kind: String,
            #[serde(default)]
            prev_hash: String,
            first_kept: Option<u64>,
        }

        let Members { v, seq, kind, prev_hash, first_kept } =
            serde_json::from_slice(line).map_err(|_| Flaw::Edited)?;
        if v > VERSION {
            return Err(Flaw::Newer(v));
        }
        let checked = || {
            let (rest, hash) =
                line.trim_ascii_end().strip_suffix(AFTER_HASH)?.split_last_chunk()?;
            let previous =
                Head { seq: seq.checked_sub(1)?, hash: prev_hash.as_bytes().try_into().ok()? };
            (hash_of(rest.strip_suffix(BEFORE_HASH)?) == *hash).then_some(Self {
                head: Head { seq, hash: *hash },
                previous,
                kind,
                first_kept,
            })
        };
        checked().ok_or(Flaw::Edited)
    }
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.seq, self.hash.escape_ascii())
    }
}

impl FromStr for Head {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let head = text.trim().to_ascii_lowercase().split_once(':').and_then(|(seq, hash)| {
            let hash: Hash = hash.as_bytes().try_into().ok()?;
            hash.iter().all(u8::is_ascii_hexdigit).then_some(Self { seq: seq.parse().ok()?, hash })
        });
        head.ok_or("a head is written NUMBER:HASH, as `capgate audit head` prints it")
    }
}

impl Serialize for Head {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
