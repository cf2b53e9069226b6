//! Reads the signing keys for the chosen format, and mints the token.

use std::path::{Path, PathBuf};

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use jsonwebtoken::{Algorithm, EncodingKey};
use serde_json::Value;

use super::Mint;
use crate::cli::{Failure, input};
use crate::key_files;
use crate::key_files::{any_private_key, private_key};
use crate::token::{Claims, agentid, agentwrit, continuity, hearthnet, joy, jwt};

impl Mint {
    pub(super) fn sign(&self, claims: &Claims) -> Result<String, Failure> {
        let parent = self.parent.as_deref().map(input::token).transpose()?;
        self.sign_by_format(claims, parent.as_deref()).map_err(Failure::Usage)
    }

    fn sign_by_format(&self, claims: &Claims, parent: Option<&str>) -> anyhow::Result<String> {
        let key = || private_key(given(&self.key, "--key")?);
        match self.format.name {
            "hearthnet" => {
                let issued_via = self.issued_via.clone().unwrap_or_else(|| "manual".into());
                hearthnet::mint(
                    claims,
                    hearthnet::Extras { max_uses: self.max_uses, issued_via },
                    &key()?,
                )
            }
            "agentid" if self.base64 => Ok(BASE64_STANDARD.encode(agentid::mint(claims, &key()?)?)),
            "agentid" => Ok(hex::encode(agentid::mint(claims, &key()?)?)),
            "joy" => joy::mint(
                claims,
                &key()?,
                &private_key(given(&self.binding_key, "--binding-key")?)?,
            ),
            "continuity" => continuity::mint(
                claims,
                &key_files::secret(given(&self.secret_file, "--secret-file")?)?,
            ),
            "agentwrit" => {
                let orchestrator = self.orchestrator.clone();
                let session = self.session.clone();
                let extras = agentwrit::Extras {
                    orchestrator,
                    session,
                    parent: parent.zip(claims.issued_at),
                };
                agentwrit::mint(claims, extras, &key()?)
            }
            _ => self.sign_jwt(claims),
        }
    }

    fn sign_jwt(&self, claims: &Claims) -> anyhow::Result<String> {
        let (key, usual) = match &self.secret_file {
            Some(path) => (EncodingKey::from_secret(&key_files::secret(path)?)?, Algorithm::HS256),
            None => {
                any_private_key(given(&self.key, "--key")?).map(|(key, usual, _)| (key, usual))?
            }
        };
        let algorithm = self.algorithm.as_deref().map_or(Some(usual), |name| name.parse().ok());
        let algorithm = algorithm.filter(|algorithm| algorithm.family() == key.family());
        let algorithm = algorithm
            .with_context(|| format!("--algorithm does not fit this key, which signs {usual:?}"))?;
        let more = self.claim.iter().map(|(name, text)| {
            (
                name.clone(),
                serde_json::from_str(text).unwrap_or_else(|_| Value::from(text.as_str())),
            )
        });
        jwt::mint(claims, more.collect(), &jwt::Signer { key, algorithm, kid: self.kid.clone() })
    }
}

fn given<'p>(path: &'p Option<PathBuf>, option: &str) -> anyhow::Result<&'p Path> {
    path.as_deref().with_context(|| format!("this format needs {option}"))
}
