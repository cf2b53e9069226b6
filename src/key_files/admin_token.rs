//! The bearer token that guards `/v1/`.

use std::path::Path;

use anyhow::{Context, ensure};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::support::files::{self, Readers};

/// Held as a hash, so that comparing takes the same time for any guess of any length.
#[derive(Clone, Copy, PartialEq)]
pub struct AdminToken([u8; 32]);

impl AdminToken {
    pub fn read_or_create(path: &Path) -> anyhow::Result<Self> {
        if !path.exists() {
            let token = Zeroizing::new(hex::encode(crate::support::random::bytes::<32>()?) + "\n");
            files::create(path, token.as_bytes(), Readers::Owner)?;
        }
        Ok(Self::of(&read(path).context("delete the admin token's file to have one made")?))
    }

    pub fn of(text: &str) -> Self {
        Self(Sha256::digest(text).into())
    }

    pub fn is(&self, guess: &str) -> bool {
        Self::of(guess).0.ct_eq(&self.0).into()
    }

    pub fn hash(&self) -> &[u8] {
        &self.0
    }

    pub fn is_presented(&self, headers: &HeaderMap) -> bool {
        headers
            .get(AUTHORIZATION)
            .and_then(crate::support::headers::bearer)
            .is_some_and(|token| self.is(token))
    }
}

pub fn read(path: &Path) -> anyhow::Result<Zeroizing<String>> {
    let token = Zeroizing::new(files::read_text(path)?.trim().to_owned());
    ensure!(
        !token.is_empty() && token.bytes().all(|byte| matches!(byte, b' '..=b'~')),
        "{} must hold one line of ASCII",
        path.display()
    );
    Ok(token)
}
