//! The body of `POST /v1/revoke`, and what it means.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::denial::Reason;
use crate::revocation::{
    Conditions, Expiry, LONGEST_REASON, Level, Operators, Proof, Reach, Revocation, Target,
    WRONG_SIGNATURE, check_times,
};
use crate::sidecar::Sidecar;
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::token::pasted;
use crate::trust::{Caller, Trust};

pub(super) const TOKEN_IN_REASON: &str =
    "the reason looks like a token, or has one in it; leave that out, since reasons are kept";

#[derive(Clone, Deserialize, Serialize)]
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
    pub proof: Option<ProofWithNonce>,
    /// This and the next are Unix seconds. An older sidecar refuses the fields from here on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_before: Option<i64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// The nonce is inside the proof because an older sidecar ignores unknown fields only there.
#[derive(Clone, Deserialize, Serialize)]
pub struct ProofWithNonce {
    #[serde(flatten)]
    pub proof: Proof,
    #[serde(default)]
    pub nonce: u64,
}

impl RevokeRequest {
    /// `resolved` stands for the target, if that may be an opaque token.
    pub(super) fn revocation(
        self,
        resolved: Option<Target>,
        sidecar: &Sidecar,
        now: Moment,
    ) -> anyhow::Result<Revocation> {
        let config = sidecar.config();
        let named = |name: &str| {
            check_issuer(name, || is_issuer(name, config.trust()))?;
            let issuer = config.trust().issuers().iter().find(|issuer| *issuer.name == *name);
            issuer.with_context(|| format!("no issuer is named {}", quoted(name)))
        };
        let issuer = self.issuer.as_deref().map(named).transpose()?;
        check_reason(self.reason.as_deref())?;
        let too_long = self.reason.as_ref().is_some_and(|reason| reason.len() > LONGEST_REASON);
        ensure!(!too_long, "the reason is longer than {LONGEST_REASON} bytes");
        check_times(self.until, self.issued_before, now)?;
        let target =
            resolved.map_or_else(|| Target::given(self.level, &self.target, self.exact), Ok)?;
        let quotes_token = |reason: &String| config.trust().is_opaque_token_in(reason);
        ensure!(!self.reason.as_ref().is_some_and(quotes_token), TOKEN_IN_REASON);
        let verified = check_token(&target, self.issuer.as_deref(), config.trust(), now)?;
        target.check_issue_time(self.issued_before)?;
        let one_token = verified.filter(|_| self.level == Level::Token);
        let nonce = match &self.proof {
            Some(proof) => proof.nonce,
            None => sidecar.service.revocations.nonce_for(self.level, &target.value)?,
        };
        let conditions = Conditions {
            until: self.until,
            issued_before: self.issued_before,
            expiry: one_token.and_then(|caller| expiry_of(&caller, config.trust(), now)),
            issuer_id: issuer
                .and_then(|issuer| issuer.id_in_fleet)
                .filter(|_| self.proof.is_none()),
            nonce,
        };
        let revocation = Revocation {
            level: self.level,
            target: target.value,
            reach: issuer.map_or(Reach::All, |issuer| Reach::Issuer(issuer.name.clone())),
            conditions,
            reason: self.reason,
            source: "admin".into(),
            revoked_at: now,
            proof: self.proof.map(|it| it.proof),
        };
        // A dry run needs no proof, since whoever saw one could make the revocation with it.
        if !self.dry_run || revocation.proof.is_some() {
            operators(sidecar).check(&revocation.clone().into())?;
        }
        ensure!(revocation.is_within_bounds(), "the proof is too long");
        Ok(revocation)
    }
}

pub(super) fn operators(sidecar: &Sidecar) -> Arc<Operators> {
    sidecar.service.gossip.as_ref().map(|gossip| gossip.operators()).unwrap_or_default()
}

/// A signer may have given one id to several tokens. The record then lasts for all that are known.
fn expiry_of(token: &Caller, trust: &Trust, now: Moment) -> Option<Expiry> {
    let signer = token.signer_in_fleet();
    let mut latest = token.claims().expires_at?;
    for other in trust.cache().callers() {
        if other.claims().id == token.claims().id && other.signer_in_fleet() == signer {
            latest = latest.max(other.claims().expires_at?);
        }
    }
    Expiry::new(signer, latest, now)
}

/// A reason is stored, logged and sent to others, so it must not give a token away.
pub fn check_reason(reason: Option<&str>) -> anyhow::Result<()> {
    ensure!(!reason.is_some_and(pasted::may_hold_token), TOKEN_IN_REASON);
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
/// here passes, because another sidecar may admit it. Returns the token if it is genuine.
pub fn check_token(
    target: &Target,
    issuer: Option<&str>,
    trust: &Trust,
    now: Moment,
) -> anyhow::Result<Option<Arc<Caller>>> {
    let Some(token) = &target.token else { return Ok(None) };
    let text = token.text.as_bytes();
    // A stream can outlive its token, so one that has expired is judged as of its last second.
    let last_second = token.claims.expires_at.map(|end| Moment::from_seconds(end.seconds() - 1));
    let then = last_second.map_or(now, |last_second| last_second.min(now));
    let caller = match trust.examine(text, |_| true, then) {
        Ok(caller) => caller,
        Err(denial) if denial.reason == Reason::TokenSignatureBad => bail!(WRONG_SIGNATURE),
        Err(_) => return Ok(None),
    };
    let Some(name) = issuer else { return Ok(Some(caller)) };
    match trust.examine(text, |issuer| *issuer.name == *name, then) {
        Ok(caller) => Ok(Some(caller)),
        Err(_) => bail!(
            "that token is of issuer '{}', so revoking it for {} would leave it valid",
            caller.issuer().name,
            quoted(name)
        ),
    }
}
