//! What the authority signs and verifies with: its settings, its key, and the keys before that.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use ed25519_dalek::SigningKey;
use jsonwebtoken::Algorithm;
use rusqlite::{Connection, params};
use tracing::warn;

use super::rotation;
use crate::audit::{Audit, Event, Kind, Outcome};
use crate::config::authority::OWN_AUDIENCE;
use crate::config::authority::Settings;
use crate::key::{self, PublicKey};
use crate::key_files;
use crate::key_sources::membership::{self, Membership};
use crate::support::store::Store;
use crate::support::time::Moment;
use crate::token::keyring::KeyRing;
use crate::token::{Issuer, agentwrit};

/// Keys, each with the time when its last token expires. The current one has none.
type Dated<Key> = Vec<(Key, Option<i64>)>;

pub struct Loaded {
    path: PathBuf,
    pub(super) settings: Settings,
    key: SigningKey,
    retired: Vec<SigningKey>,
}

pub(super) struct Terms {
    pub path: PathBuf,
    pub settings: Settings,
    pub key: SigningKey,
    retired: Vec<SigningKey>,
    keys: Dated<PublicKey>,
    pub of_agents: Arc<Issuer>,
    pub of_sessions: Arc<Issuer>,
}

impl Loaded {
    /// A key file that vanishes from a running authority is a mistake, not a rotation.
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

impl Terms {
    pub async fn adopt(
        Loaded { path, settings, key, retired }: Loaded,
        store: &Store,
        audit: &Audit,
    ) -> anyhow::Result<Self> {
        settings.warnings.iter().for_each(|warning| warn!("{warning}"));
        let (current, now, max_ttl) =
            (key::public(&key), Moment::now(), settings.max_ttl.as_secs() as i64);
        let name = current.node_id().clone();
        let (is_new, keys) = store.run(move |db| succeed(db, &name, now, max_ttl)).await?;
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
            let (iss, keys) = (Some(settings.iss.clone()), Arc::clone(&ring));
            let verifier = agentwrit::Broker { iss, others: Vec::new(), keys, scope_claim: None };
            Arc::new(Issuer::own(&agentwrit::FORMAT, Box::new(verifier), audience))
        };
        let (of_agents, of_sessions) =
            (issuer(settings.audience.clone()), issuer(Some(OWN_AUDIENCE.into())));
        let terms = Self { path, settings, key, retired, keys, of_agents, of_sessions };
        membership::recall_all(terms.membership().as_slice(), store).await?;
        Ok(terms)
    }

    pub fn public_key(&self) -> PublicKey {
        key::public(&self.key)
    }

    /// A sidecar takes a token's revocation from the key that signed the token.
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

/// Makes `current` the current key. Returns whether it was not before, and all keys.
fn succeed(
    db: &Connection,
    current: &str,
    now: Moment,
    max_ttl: i64,
) -> rusqlite::Result<(bool, Dated<String>)> {
    // For sidecars' clocks, and for requests that began under the old key.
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
