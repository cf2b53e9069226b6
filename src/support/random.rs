//! Bytes from the operating system's generator.

use anyhow::Context;

pub fn bytes<const N: usize>() -> anyhow::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).context("the system's random generator failed")?;
    Ok(bytes)
}

/// A fresh ULID, which is what HearthNet uses for token and event ids.
pub fn ulid() -> anyhow::Result<String> {
    Ok(ulid::Ulid::from_parts(
        std::time::UNIX_EPOCH.elapsed()?.as_millis() as u64,
        u128::from_be_bytes(bytes()?),
    )
    .to_string())
}

pub fn uuid() -> anyhow::Result<String> {
    Ok(uuid::Builder::from_random_bytes(bytes()?).into_uuid().to_string())
}
