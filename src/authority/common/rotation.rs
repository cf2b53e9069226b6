//! Replacing the signing key, and keeping the old ones for revoking their tokens.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use ed25519_dalek::SigningKey;

use crate::config::authority::Settings;
use crate::key;
use crate::key_files;
use crate::support::files;

fn retired_folder(key_file: &Path) -> PathBuf {
    key_file.with_added_extension("retired")
}

pub(super) fn retired_keys(key_file: &Path) -> anyhow::Result<Vec<SigningKey>> {
    let folder = retired_folder(key_file);
    if !folder.exists() {
        return Ok(Vec::new());
    }
    let entries =
        fs::read_dir(&folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let paths = entries.flatten().map(|entry| entry.path());
    let paths = paths.filter(|path| path.extension().is_some_and(|ending| ending == "key"));
    paths.map(|path| key_files::private_key(&path)).collect()
}

pub(super) fn check_fleet_accepts(settings: &Settings, key: &SigningKey) -> anyhow::Result<()> {
    let public = key::public(key);
    let operators = settings.gossip.as_ref().map(|it| &it.operators.0);
    ensure!(
        operators.is_none_or(|keys| keys.is_empty() || keys.contains(&public)),
        "the fleet would refuse revocations by {}; add that key to operator_keys everywhere",
        public.node_id()
    );
    Ok(())
}

pub fn replace_key(settings: &Settings, new: &SigningKey) -> anyhow::Result<()> {
    check_fleet_accepts(settings, new)
        .context("make the next key with `capgate key new`, and name its file")?;
    let old = key_files::private_key(&settings.key_file).context("there is no key to replace")?;
    let path = settings.key_file.canonicalize()?;
    let folder = retired_folder(&settings.key_file);
    let replace = || {
        // The new files get the old key's owner, so that the authority can still read them if root
        // rotates the key.
        let owner = Some(path.metadata()?.uid());
        let put = |key: &SigningKey, place: &Path| {
            let aside = tempfile::tempdir_in(files::directory_of(place))?;
            let draft = aside.path().join("key");
            key_files::create_private(&draft, key)?;
            chown(&draft, owner, None)?;
            fs::rename(draft, place)?;
            anyhow::Ok(fs::File::open(files::directory_of(place))?.sync_all()?)
        };
        fs::create_dir_all(&folder)?;
        chown(&folder, owner, None)?;
        put(&old, &folder.join(format!("{}.key", hex::encode(old.verifying_key()))))?;
        put(new, &path)
    };
    replace().with_context(|| format!("cannot replace {}", path.display()))
}
