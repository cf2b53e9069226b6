//! The body of `POST /v1/revoke`, and what it means.

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use crate::denial::Reason;
use crate::revocation::{
    LONGEST_REASON, Level, Operators, Proof, Reach, Revocation, Target, WRONG_SIGNATURE,
};
use crate::sidecar::Sidecar;
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::pasted;
use crate::trust::Trust;

#[derive(Deserialize, Serialize)]
// `expecting` keeps the released wording of the error for a value of the wrong type.
#[serde(deny_unknown_fields, expecting = "struct Order")]
pub struct RevokeRequest {
    pub level: Level,
    pub target: String,
    /// The target is a claim's value, even if it looks like part of a token.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exact: bool,
    pub issuer: Option<String>,
    pub reason: Option<String>,
    pub proof: Option<Proof>,
}

impl RevokeRequest {
    pub(super) fn revocation(self, sidecar: &Sidecar, now: Moment) -> anyhow::Result<Revocation> {
        let config = sidecar.config();
        let reach = match &self.issuer {
            None => Reach::All,
            Some(name) => {
                check_issuer(name, || is_issuer(name, config.trust()))?;
                let issuer = config.trust().issuers().iter().find(|issuer| *issuer.name == **name);
                let issuer =
                    issuer.with_context(|| format!("no issuer is named {}", quoted(name)))?;
                Reach::Issuer(issuer.name.clone())
            }
        };
        check_reason(self.reason.as_deref())?;
        let too_long = self.reason.as_ref().is_some_and(|reason| reason.len() > LONGEST_REASON);
        ensure!(!too_long, "the reason is longer than {LONGEST_REASON} bytes");
        let target = Target::given(self.level, &self.target, self.exact)?;
        check_token(&target, self.issuer.as_deref(), config.trust(), now)?;
        let revocation = Revocation {
            level: self.level,
            target: target.value,
            reach,
            reason: self.reason,
            source: "admin".into(),
            revoked_at: now,
            proof: self.proof,
        };
        sidecar
            .service
            .gossip
            .as_ref()
            .map_or(&Operators::default(), |gossip| gossip.operators())
            .check(&revocation)?;
        ensure!(revocation.is_within_bounds(), "the proof is too long");
        Ok(revocation)
    }
}

/// A reason is stored, logged and sent to others, so it must not give a token away.
pub fn check_reason(reason: Option<&str>) -> anyhow::Result<()> {
    ensure!(
        !reason.is_some_and(pasted::may_hold_token),
        "the reason looks like a token, or has one in it; leave that out, since reasons are kept"
    );
    Ok(())
}

/// Refuses a token where an issuer's name belongs, because the error for an unknown name quotes it.
/// A configured name passes, whatever it looks like.
pub fn check_issuer(name: &str, is_configured: impl FnOnce() -> bool) -> anyhow::Result<()> {
    ensure!(
        !pasted::may_hold_token(name) || is_configured(),
        "the issuer looks like a token; give the name of an [[issuer]], and the token as the target"
    );
    Ok(())
}

pub fn is_issuer(name: &str, trust: &Trust) -> bool {
    trust.issuers().iter().any(|issuer| *issuer.name == *name)
}

/// Refuses a token that `trust` shows would stay valid: one that was altered on its way here and
/// so may state the wrong id, or one that is not of the issuer named. A token that is unknown
/// here passes, because another sidecar may admit it.
pub fn check_token(
    target: &Target,
    issuer: Option<&str>,
    trust: &Trust,
    now: Moment,
) -> anyhow::Result<()> {
    let Some(token) = &target.token else { return Ok(()) };
    let text = token.text.as_bytes();
    match (trust.verify(text, |_| true, now), issuer) {
        (Err(denial), _) => ensure!(denial.reason != Reason::TokenSignatureBad, WRONG_SIGNATURE),
        (Ok(caller), Some(name)) => ensure!(
            trust.verify(text, |issuer| *issuer.name == *name, now).is_ok(),
            "that token is of issuer '{}', so revoking it for {} would leave it valid",
            caller.issuer().name,
            quoted(name)
        ),
        (Ok(_), None) => {}
    }
    Ok(())
}
