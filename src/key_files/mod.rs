//! Reads and creates the files that hold keys and secrets. `key` parses what is in them.

pub mod admin_token;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use ed25519_dalek::SigningKey;
use ed25519_dalek::pkcs8::EncodePrivateKey;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::key::encoding::{parse_private, parse_public, pem_blocks, pkcs8};
use crate::key::jose::JoseKey;
use crate::key::secret::Secret;
use crate::key::{self, PublicKey};
use crate::support::files::{self, Readers};

/// The keys that a setting names: a node id, 64 hex digits, or a file under `base`.
pub fn any_public_keys(setting: &str, base: &Path) -> anyhow::Result<Vec<JoseKey>> {
    let setting = setting.trim();
    if let Some(key) = PublicKey::from_text(setting) {
        return Ok(vec![key?.into()]);
    }
    ensure!(
        !setting.contains("-----BEGIN"),
        "put the PEM text in a file, and give that file's path"
    );
    let path = base.join(setting);
    let text = files::read_text(&path)
        .context("a key is a node id, 64 hex digits, or the path of a PEM, JWK or JWKS file")?;
    ensure!(
        !is_named_private(&path) || key::hex_key(text.trim()).is_none(),
        "by its name, {} is a private key, which a sidecar must not hold",
        path.display()
    );
    if let Some(bytes) = key::bare_key(text.trim()) {
        return Ok(vec![
            bare_public_key(&bytes, &path).with_context(|| path.display().to_string())?.into(),
        ]);
    }
    parse_public(text.trim()).with_context(|| path.display().to_string())
}

/// HearthNet writes both halves of a key alike, so only the file's name says which one this is.
fn bare_public_key(bytes: &[u8; 32], path: &Path) -> anyhow::Result<PublicKey> {
    let private_half = std::fs::read_to_string(path.with_extension("ed25519")).map(Zeroizing::new);
    ensure!(
        is_named_public(path)
            && !is_named_private(path)
            && !private_half.is_ok_and(|text| key::bare_key(text.trim()).as_ref() == Some(bytes)),
        "this may be a private key, which a sidecar must not hold; HearthNet's public one is \
         device.pub, and its name must end in .pub"
    );
    PublicKey::from_bytes(bytes)
}

fn is_named_public(path: &Path) -> bool {
    path.extension().is_some_and(|it| it.eq_ignore_ascii_case("pub"))
}

/// Whether it, or the file that it links to, is named as HearthNet names private keys.
pub fn is_named_private(path: &Path) -> bool {
    let says_so =
        |path: &Path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("ed25519"));
    says_so(path) || path.canonicalize().is_ok_and(|target| says_so(&target))
}

/// A HearthNet community's id, and its root if the id is a key. Any other id needs a root of its own.
pub fn community(
    setting: &str,
    has_root: bool,
    base: &Path,
) -> anyhow::Result<(Arc<str>, Option<PublicKey>)> {
    let id = setting.trim();
    let looks_like_a_path =
        id.contains('/') || [".pub", ".pem", ".json"].iter().any(|end| id.ends_with(end));
    let may_be_id = (1..=200).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_graphic())
        && !looks_like_a_path;
    match one_public_key(id, base) {
        Ok(root) => Ok((root.node_id().clone(), Some(root))),
        Err(_) if has_root && may_be_id && !base.join(id).exists() => Ok((id.into(), None)),
        Err(error) if has_root => Err(error),
        Err(error) => Err(anyhow!("{error:#}; if the id is no key, give the root key as `root`")),
    }
}

/// As [`any_public_keys`], where only Ed25519 will do.
pub fn public_keys(setting: &str, base: &Path) -> anyhow::Result<Vec<PublicKey>> {
    let keys: Vec<_> =
        any_public_keys(setting, base)?.iter().filter_map(JoseKey::ed25519).cloned().collect();
    ensure!(!keys.is_empty(), "{setting} holds no Ed25519 key, and no other kind will do here");
    Ok(keys)
}

pub fn one_public_key(setting: &str, base: &Path) -> anyhow::Result<PublicKey> {
    match <[PublicKey; 1]>::try_from(public_keys(setting, base)?) {
        Ok([key]) => Ok(key),
        Err(keys) => bail!("one key is needed here, and {setting} holds {}", keys.len()),
    }
}

/// A private key of any kind that signs JWTs, its usual algorithm, and its public half.
pub fn any_private_key(path: &Path) -> anyhow::Result<(EncodingKey, Algorithm, Value)> {
    if let Ok(key) = private_key(path) {
        let encoding = EncodingKey::from_ed_der(pkcs8(&key).to_pkcs8_der()?.as_bytes());
        return Ok((encoding, Algorithm::EdDSA, key::public(&key).jwk()));
    }
    let text = files::read_text(path)?;
    let keys = pem_blocks(&text).filter_map(|block| {
        EncodingKey::from_rsa_pem(block.as_bytes())
            .or_else(|_| EncodingKey::from_ec_pem(block.as_bytes()))
            .ok()
    });
    let with_algorithm = |key: EncodingKey| {
        let usual = [Algorithm::RS256, Algorithm::ES256, Algorithm::ES384].into_iter();
        usual.filter(|algorithm| algorithm.family() == key.family()).find_map(|algorithm| {
            let mut public = jsonwebtoken::jwk::Jwk::from_encoding_key(&key, algorithm).ok()?;
            public.common.key_algorithm = None;
            Some((key.clone(), algorithm, json!(public)))
        })
    };
    keys.filter_map(with_algorithm).next().with_context(|| {
        format!(
            "{} is not an Ed25519, P-256, P-384 or RSA private key in unencrypted PKCS#8 PEM",
            path.display()
        )
    })
}

/// A PKCS#8 PEM, a JWK with `d`, or the seed as 64 hex digits or in bare base64url.
pub fn private_key(path: &Path) -> anyhow::Result<SigningKey> {
    let text = files::read_text(path)?;
    let seed = key::bare_key(text.trim()).filter(|_| !is_named_public(path));
    seed.as_ref().map(SigningKey::from_bytes).or_else(|| parse_private(text.trim())).with_context(|| {
        format!(
            "{} is not an Ed25519 private key (unencrypted PKCS#8 PEM, JWK, a seed in hex, or HearthNet's device.ed25519); \
             `capgate key new FILE` makes one",
            path.display()
        )
    })
}

pub fn create_private(path: &Path, key: &SigningKey) -> anyhow::Result<()> {
    files::create(path, pkcs8(key).to_pkcs8_pem(LineEnding::LF)?.as_bytes(), Readers::Owner)
}

pub fn secret(path: &Path) -> anyhow::Result<Secret> {
    let is_inline = ["hex:", "base64:"].iter().any(|mark| path.to_string_lossy().contains(mark));
    ensure!(!is_inline || path.exists(), "put the secret in a file, and give that file's path");
    key::secret::parse(&files::read_bytes(path)?).with_context(|| path.display().to_string())
}

/// As [`secret()`], but a file whose lines all start with `hex:` or `base64:` holds one on each.
pub fn secrets(path: &Path) -> anyhow::Result<Vec<Secret>> {
    let text = files::read_text(path).unwrap_or_default();
    let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    if lines.len() < 2
        || !lines.iter().all(|line| line.starts_with("hex:") || line.starts_with("base64:"))
    {
        return Ok(vec![secret(path)?]);
    }
    lines
        .iter()
        .map(|line| key::secret::parse(line.as_bytes()).with_context(|| path.display().to_string()))
        .collect()
}
