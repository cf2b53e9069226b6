//! The bearer token that guards `/v1/`.

use std::path::Path;

use anyhow::ensure;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::files::{self, Readers};

/// Held as a hash, so that comparing takes the same time for any guess of any length.
#[derive(Clone, Copy)]
pub struct AdminToken([u8; 32]);

impl AdminToken {
    pub fn read_or_create(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            let token = Zeroizing::new(hex::encode(crate::random::bytes::<32>()?) + "\n");
            files::create(path, token.as_bytes(), Readers::Owner)?;
        }
        Ok(Self(Sha256::digest(read(path)?.as_bytes()).into()))
    }

    pub(super) fn is_presented(&self, headers: &HeaderMap) -> bool {
        let value = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok());
        value.and_then(|value| value.split_once(' ')).is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer")
                && Sha256::digest(token.trim())[..].ct_eq(&self.0).into()
        })
    }
}

pub fn read(path: &Path) -> anyhow::Result<Zeroizing<String>> {
    let token = Zeroizing::new(files::read_text(path)?.trim().to_owned());
    ensure!(
        !token.is_empty() && token.bytes().all(|byte| matches!(byte, b' '..=b'~')),
        "{} must hold the admin token as one line of ASCII; delete it to have one made",
        path.display()
    );
    Ok(token)
}
