//! The token that goes with each request: from a file, or from the token service.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use ed25519_dalek::SigningKey;
use http::HeaderValue;
use serde_json::value::to_raw_value;
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::config::egress::{Settings, TokenSource};
use crate::feeds::event_log::MANIFEST_PATH;
use crate::policy::signature::Envelope;
use crate::support::files::watch::{self, FileVersions};
use crate::support::http_client::Remote;
use crate::support::time::Moment;
use crate::support::{files, random};
use crate::telemetry::health::FeedHealth;
use crate::token::hearthnet::{self, CALL_PATH, ISSUE_CALL};
use crate::token::{self, Claims, pasted};
use crate::{key, key_files};

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Token {
    pub text: HeaderValue,
    pub is_hearthnets: bool,
    /// False for an opaque token, whose claims are then empty.
    is_readable: bool,
    pub claims: Claims,
}

pub struct Tokens {
    current: RefCell<Option<Rc<Token>>>,
    file_versions: RefCell<FileVersions>,
    renewed: Notify,
    health: FeedHealth,
}

impl Token {
    fn read(pasted: &str) -> anyhow::Result<Self> {
        let tidied = pasted::token_text(pasted);
        let decoded = token::decode(&tidied);
        let is_readable = decoded.is_ok();
        let (text, claims) = match decoded {
            Ok((_, claims)) => (tidied.as_str(), claims),
            Err(_) => (pasted.trim(), Claims::default()),
        };
        let is_hearthnets = hearthnet::FORMAT.fits(text);
        let is_whole = !claims.subject.is_empty() || !is_hearthnets;
        ensure!(
            is_whole && !text.is_empty() && text.bytes().all(|it| it.is_ascii_graphic()),
            "it does not hold one whole token"
        );
        let mut text = HeaderValue::from_str(text)?;
        text.set_sensitive(true);
        Ok(Self { text, is_hearthnets, is_readable, claims })
    }

    fn is_in_date(&self) -> bool {
        self.claims.expires_at.is_none_or(|end| Moment::now() < end)
    }
}

impl Tokens {
    /// Fails if the token's file cannot be read.
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let url = match &settings.token {
            TokenSource::Authority { remote, .. } => remote.url(),
            TokenSource::File(_) | TokenSource::None => "",
        };
        let tokens = Self {
            current: RefCell::default(),
            file_versions: RefCell::default(),
            renewed: Notify::new(),
            health: FeedHealth::new("token service", "egress".into(), url.into()),
        };
        if let TokenSource::File(path) = &settings.token {
            tokens.read_file(path, settings.key.as_ref())?;
        }
        Ok(tokens)
    }

    fn read_file(&self, path: &Path, key: Option<&SigningKey>) -> anyhow::Result<()> {
        let (text, versions) = watch::files_read_by(|| files::read_text(path));
        self.file_versions.replace(versions);
        let text = text?;
        let is_our_key = key_files::private_key(path).is_ok_and(|held| Some(&held) == key);
        ensure!(
            !is_our_key && !key_files::is_named_private(path),
            "{} holds a private key, and not a token",
            path.display()
        );
        let token = Token::read(&text).with_context(|| path.display().to_string())?;
        let was_readable = self.current.borrow().as_ref().is_some_and(|last| last.is_readable);
        ensure!(
            token.is_readable || !was_readable,
            "{} no longer holds a token in a known format; if that is meant, restart",
            path.display()
        );
        let Claims { subject, bearer, .. } = &token.claims;
        if let Some(signer) = key.map(key::public).filter(|_| !subject.is_empty() && !bearer) {
            ensure!(
                key::canonical(subject) == **signer.node_id(),
                "the token in {} is for {subject}, and `key_file` is the key of {}, so every signature would be refused",
                path.display(),
                signer.node_id()
            );
        }
        self.current.replace(Some(token.into()));
        Ok(())
    }

    /// `None` if requests go without one.
    pub(super) async fn current(&self, settings: &Settings) -> anyhow::Result<Option<Rc<Token>>> {
        let held = || self.current.borrow().clone();
        match &settings.token {
            TokenSource::None => Ok(None),
            TokenSource::File(path) => {
                let has_changed = self.file_versions.borrow().now() != *self.file_versions.borrow();
                match has_changed.then(|| self.read_file(path, settings.key.as_ref())) {
                    Some(Ok(())) => info!("read a new token"),
                    Some(Err(error)) => warn!(error = format!("{error:#}"), "the last token stays"),
                    None => {}
                }
                Ok(held())
            }
            TokenSource::Authority { .. } => {
                let usable = || held().filter(|token| token.is_in_date());
                if usable().is_none() {
                    _ = timeout(LONGEST_WAIT, self.renewed.notified()).await;
                }
                let why =
                    || self.health.report().error.unwrap_or_else(|| "it has not answered".into());
                usable()
                    .map(Some)
                    .ok_or_else(|| anyhow!("the token service gave no token: {}", why()))
            }
        }
    }

    /// Renews a token at half its life, which leaves the other half for an outage.
    pub(super) async fn keep_fresh(&self, settings: &Settings) {
        let (TokenSource::Authority { remote, capabilities }, Some(key)) =
            (&settings.token, &settings.key)
        else {
            return;
        };
        loop {
            let outcome = ask(remote, capabilities, settings.community.as_deref(), key).await;
            self.health.record("renewal", outcome.as_ref().map(drop));
            let mut pause = RETRY_PAUSE;
            if let Ok(token) = outcome {
                let Claims { id, expires_at, .. } = &token.claims;
                info!(token_id = id, "got a new token");
                pause = expires_at
                    .map_or(pause, |end| end.since(Moment::now()) / 2)
                    .max(RETRY_PAUSE / 4);
                self.current.replace(Some(token.into()));
            }
            self.renewed.notify_waiters();
            sleep(pause).await;
        }
    }
}

async fn ask(
    authority: &Remote,
    capabilities: &[String],
    audience: Option<&str>,
    key: &SigningKey,
) -> anyhow::Result<Token> {
    let manifest: Value = serde_json::from_slice(&authority.get(MANIFEST_PATH).success().await?)?;
    let signer = key::public(key);
    let capabilities = if capabilities.is_empty() {
        manifest["token_capabilities"].clone()
    } else {
        json!(capabilities)
    };
    let input = json!({"subject": signer.node_id(), "audience": audience, "scope": {"capabilities": capabilities}});
    let body = to_raw_value(&json!({"capability": ISSUE_CALL, "version": "1.0", "input": input}))?;
    let envelope = Envelope {
        capability: ISSUE_CALL,
        version: "1.0",
        request_id: &random::ulid()?,
        from: signer.node_id(),
        community: manifest["community_id"].as_str().context("its manifest names no community")?,
        timestamp: &Moment::this_second().to_string(),
    };
    let mut request = authority.post(CALL_PATH, &body);
    for (name, value) in envelope.sign(&body, key)? {
        request = request.header(name.as_str(), &value);
    }
    let reply = request.send().await?;
    let answer: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    match answer["output"]["token"].as_str() {
        Some(token) => Token::read(token).context("its reply"),
        None => bail!(
            "it answered {}: {}",
            reply.status(),
            answer["message"].as_str().unwrap_or_default()
        ),
    }
}
