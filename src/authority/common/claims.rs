//! The claims that every new token starts from.

use std::time::Duration;

use super::context::RequestContext;
use super::problem::Problem;
use crate::revocation::Level;
use crate::token::Claims;

/// The subject of the admin's sessions.
pub const ADMIN: &str = "admin";

impl RequestContext {
    /// Makes the claims of a new token. Fails if the signing key or the subject is revoked, since
    /// no sidecar would admit the token.
    pub fn new_claims(
        &self,
        subject: &str,
        scopes: Vec<String>,
        life: Duration,
    ) -> Result<Claims, Problem> {
        self.check_key()?;
        if subject != ADMIN {
            self.check_not_revoked(Level::Agent, subject)?;
        }
        let claims = Claims {
            id: hex::encode(crate::support::random::bytes::<16>()?),
            subject: subject.to_owned(),
            issued_by: Some(self.settings().iss.clone()),
            audiences: self.settings().audience.iter().cloned().collect(),
            issued_at: Some(self.now),
            expires_at: Some(self.now + life.min(self.settings().max_ttl)),
            scopes,
            ..Claims::default()
        };
        Ok(claims)
    }
}
