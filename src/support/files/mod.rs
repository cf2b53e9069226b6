//! Reads text files as editors save them, and writes files that must not be half there.

pub mod watch;

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use zeroize::Zeroizing;

/// Far above any configuration or key; stops a path such as `/dev/zero`.
const LARGEST_FILE: u64 = 16 << 20;

pub fn read_bytes(path: &Path) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    watch::note(path);
    let context = || format!("cannot read {}", path.display());
    read_bounded(File::open(path).with_context(context)?).with_context(context)
}

pub fn read_standard_input() -> anyhow::Result<Zeroizing<String>> {
    read_bounded(io::stdin()).and_then(|bytes| decode(&bytes)).context("cannot read standard input")
}

fn read_bounded(source: impl Read) -> anyhow::Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    if source.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        bail!("it is larger than 16 MiB");
    }
    Ok(bytes)
}

pub fn read_text(path: &Path) -> anyhow::Result<Zeroizing<String>> {
    decode(&read_bytes(path)?).map_err(|error| anyhow!("{}: {error}", path.display()))
}

/// UTF-8 or UTF-16, with or without a byte-order mark, to text whose lines end in `\n`.
pub fn decode(bytes: &[u8]) -> anyhow::Result<Zeroizing<String>> {
    let text = Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|byte| *byte == b'\n').count();
            anyhow!("line {line} is not UTF-8; save the file as UTF-8")
        })?,
    });
    let text = text.trim_start_matches('\u{feff}');
    Ok(Zeroizing::new(text.replace("\r\n", "\n").replace('\r', "\n")))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> anyhow::Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    match text {
        Ok(text) if odd.is_empty() && !text.contains('\0') => Ok(text),
        _ => bail!("the file is neither UTF-8 nor UTF-16; save it as UTF-8"),
    }
}

#[derive(Clone, Copy)]
pub enum Readers {
    Owner = 0o600,
    Everyone = 0o644,
}

/// Creates a file whole or not at all, and never replaces one.
pub fn create(path: &Path, content: &[u8], readers: Readers) -> anyhow::Result<()> {
    let write = || -> io::Result<()> {
        let directory = directory_of(path);
        let mut draft = tempfile::NamedTempFile::new_in(directory)?;
        draft.as_file().set_permissions(fs::Permissions::from_mode(readers as u32))?;
        draft.write_all(content)?;
        draft.as_file().sync_all()?;
        draft.persist_noclobber(path)?;
        File::open(directory)?.sync_all()
    };
    write().map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => {
            anyhow!("{} already exists; move it away or choose another name", path.display())
        }
        kind => anyhow!("cannot write {}: {kind}", path.display()),
    })
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let text = "name = \"Küste\"\nport = 1\n";
        let crlf = text.replace('\n', "\r\n");
        let marked = format!("\u{feff}{crlf}");
        let wide = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for saved in [
            crlf.clone().into_bytes(),
            marked.clone().into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(&crlf, u16::to_le_bytes),
            wide(&crlf, u16::to_be_bytes),
        ] {
            assert_eq!(*decode(&saved).unwrap(), text);
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\nname = \"K\xfcste\"\n").unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8; save the file as UTF-8");
    }
}
