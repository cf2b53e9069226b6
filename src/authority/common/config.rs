//! What the authority signs and verifies with: its settings, its key, and the keys before that.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use ed25519_dalek::SigningKey;
use rusqlite::{Connection, params};
use tracing::warn;

use super::rotation;
use crate::audit::{Audit, Event, Kind, Outcome};
use crate::config::authority::OWN_AUDIENCE;
use crate::config::authority::Settings;
use crate::key::algorithm::Algorithm;
use crate::key::{self, PublicKey};
use crate::key_files;
use crate::key_sources::membership::{self, Membership};
use crate::support::store::Store;
use crate::support::time::Moment;
use crate::token::keyring::KeyRing;
use crate::token::{Issuer, agentwrit};

/// Keys, each with the time when its last token expires. The current one has none.
type ExpiringKeys<Key> = Vec<(Key, Option<i64>)>;

pub struct LoadedConfig {
    path: PathBuf,
    pub settings: Settings,
    key: SigningKey,
    retired: Vec<SigningKey>,
}

pub struct ActiveConfig {
    pub path: PathBuf,
    pub settings: Settings,
    pub key: SigningKey,
    retired: Vec<SigningKey>,
    keys: ExpiringKeys<PublicKey>,
    pub agent_issuer: Arc<Issuer>,
    pub session_issuer: Arc<Issuer>,
}

impl LoadedConfig {
    /// Reads the settings and the keys. `may_make_key` is true only at start-up: if the key file
    /// vanishes later, that is a mistake and not a request for a new key.
    pub fn read(path: &Path, may_make_key: bool) -> anyhow::Result<Self> {
        let settings = Settings::load(path)?;
        if may_make_key && !settings.key_file.exists() {
            if settings.key_file.starts_with(&settings.state_dir) {
                crate::support::store::StateLock::acquire(&settings.state_dir)?;
            }
            key_files::create_private(&settings.key_file, &key::generate()?)?;
        }
        let key = key_files::private_key(&settings.key_file)?;
        rotation::check_fleet_accepts(&settings, &key)?;
        let retired = rotation::retired_keys(&settings.key_file)?;
        Ok(Self { path: path.to_owned(), settings, key, retired })
    }
}

impl ActiveConfig {
    pub async fn activate(
        LoadedConfig { path, settings, key, retired }: LoadedConfig,
        store: &Store,
        audit: &Audit,
    ) -> anyhow::Result<Self> {
        for warning in &settings.warnings {
            warn!("{warning}");
        }
        let current = key::public(&key);
        let now = Moment::now();
        let max_ttl = settings.max_ttl.as_secs() as i64;
        let name = current.node_id().clone();
        let (is_new, keys) =
            store.run(move |db| record_current_key(db, &name, now, max_ttl)).await?;
        if is_new {
            audit.record(
                Event::new(Kind::KeysChanged, Outcome::Success).value("added", [current.node_id()]),
            );
        }
        let keys: Option<Vec<_>> = keys
            .into_iter()
            .map(|(name, until)| Some((PublicKey::from_text(&name)?.ok()?, until)))
            .collect();
        let keys = keys.context("a key in the store is damaged")?;
        let ring = keys.iter().map(|(key, _)| key.clone().into()).collect();
        let ring = Arc::new(KeyRing::new(ring, vec![Algorithm::EdDSA], false));
        let issuer = |audience| {
            let iss = Some(settings.iss.clone());
            let keys = Arc::clone(&ring);
            let verifier = agentwrit::Broker { iss, others: Vec::new(), keys, scope_claim: None };
            Arc::new(Issuer::own(&agentwrit::FORMAT, Box::new(verifier), audience))
        };
        let agent_issuer = issuer(settings.audience.clone());
        let session_issuer = issuer(Some(OWN_AUDIENCE.into()));
        let config = Self { path, settings, key, retired, keys, agent_issuer, session_issuer };
        membership::recall_all(config.membership().as_slice(), store).await?;
        Ok(config)
    }

    pub fn public_key(&self) -> PublicKey {
        key::public(&self.key)
    }

    /// The current key's name, as revocations state it.
    pub fn signer(&self) -> Arc<str> {
        Arc::clone(self.public_key().node_id())
    }

    /// The retired key with this id, or else the current key. A token's revocation is signed with
    /// the key that signed the token, because sidecars accept it from that key.
    pub fn key_named(&self, node_id: &str) -> &SigningKey {
        let is_named = |key: &&SigningKey| **key::public(key).node_id() == *node_id;
        self.retired.iter().find(is_named).unwrap_or(&self.key)
    }

    /// The keys that may have signed a token that is still in date, the current one first.
    pub fn keys(&self, now: Moment) -> impl Iterator<Item = &PublicKey> {
        let in_date = self
            .keys
            .iter()
            .filter(move |(_, until)| until.is_none_or(|until| now.seconds() < until));
        in_date.map(|(key, _)| key)
    }

    pub fn membership(&self) -> Option<Arc<Membership>> {
        self.settings.community.as_ref()?.membership.clone()
    }
}

/// Stores `current` as the signing key, and gives the previous one an expiry. Returns whether the
/// key changed, and all stored keys.
fn record_current_key(
    db: &Connection,
    current: &str,
    now: Moment,
    max_ttl: i64,
) -> rusqlite::Result<(bool, ExpiringKeys<String>)> {
    // Extra seconds that allow for sidecars' clocks, and for requests that began under the old key.
    const MARGIN: i64 = 60;
    db.execute(
        "UPDATE signing_keys SET expires_at = ? + longest_life WHERE expires_at IS NULL AND node_id != ?",
        params![now.seconds() + MARGIN, current],
    )?;
    let is_new = !db
        .prepare("SELECT 1 FROM signing_keys WHERE node_id = ? AND expires_at IS NULL")?
        .exists([current])?;
    db.execute(
        "INSERT INTO signing_keys VALUES (?1, ?2, NULL)
         ON CONFLICT DO UPDATE SET longest_life = max(longest_life, ?2), expires_at = NULL",
        params![current, max_ttl],
    )?;
    let mut all = db.prepare("SELECT node_id, expires_at FROM signing_keys ORDER BY expires_at")?;
    Ok((is_new, all.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?))
}
