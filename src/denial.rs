//! Why a request is refused, and what each reason is called on the wire.

use std::borrow::Cow;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

use crate::support::fingerprint::Fingerprint;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Reason {
    TokenMissing,
    TokenMalformed,
    TokenInvalid,
    TokenSignatureBad,
    TokenExpired,
    TokenNotYetValid,
    TokenSpent,
    TokenAudienceMismatch,
    TokenRevoked,
    TokenIssuerRevoked,
    TokenScopeInsufficient,
    InvalidSignature,
    NotFederated,
    FederationForbidden,
    RateLimited,
    BadRequest,
    BodyTooLarge,
    HeadersTooLarge,
    NoRoute,
    MethodNotAllowed,
    OriginForbidden,
    SessionUnknown,
    UpstreamUnreachable,
    UpstreamTimeout,
    Unavailable,
}

/// One row of the error table.
pub struct Wire {
    pub reason: &'static str,
    pub error: &'static str,
    pub hearthnet_status: u16,
    pub standard_status: u16,
}

impl Reason {
    pub const ALL: [Self; 25] = [
        Self::TokenMissing,
        Self::TokenMalformed,
        Self::TokenInvalid,
        Self::TokenSignatureBad,
        Self::TokenExpired,
        Self::TokenNotYetValid,
        Self::TokenSpent,
        Self::TokenAudienceMismatch,
        Self::TokenRevoked,
        Self::TokenIssuerRevoked,
        Self::TokenScopeInsufficient,
        Self::InvalidSignature,
        Self::NotFederated,
        Self::FederationForbidden,
        Self::RateLimited,
        Self::BadRequest,
        Self::BodyTooLarge,
        Self::HeadersTooLarge,
        Self::NoRoute,
        Self::MethodNotAllowed,
        Self::OriginForbidden,
        Self::SessionUnknown,
        Self::UpstreamUnreachable,
        Self::UpstreamTimeout,
        Self::Unavailable,
    ];

    pub fn wire(self) -> Wire {
        let (reason, error, hearthnet_status, standard_status) = match self {
            Self::TokenMissing => ("token_missing", "unauthorized", 401, 401),
            Self::TokenMalformed => ("token_malformed", "bad_request", 400, 401),
            Self::TokenInvalid => ("token_invalid", "token_invalid", 401, 401),
            Self::TokenSignatureBad => ("token_signature_bad", "token_invalid", 401, 401),
            Self::TokenExpired => ("token_expired", "token_expired", 410, 401),
            Self::TokenNotYetValid => ("token_not_yet_valid", "token_expired", 410, 401),
            Self::TokenSpent => ("token_spent", "token_expired", 410, 401),
            Self::TokenAudienceMismatch => ("token_audience_mismatch", "unauthorized", 401, 401),
            Self::TokenRevoked => ("token_revoked", "token_revoked", 401, 401),
            Self::TokenIssuerRevoked => ("token_issuer_revoked", "revoked", 403, 401),
            Self::TokenScopeInsufficient => {
                ("token_scope_insufficient", "token_scope_insufficient", 403, 403)
            }
            Self::InvalidSignature => ("invalid_signature", "invalid_signature", 401, 401),
            Self::NotFederated => ("not_federated", "not_federated", 404, 403),
            Self::FederationForbidden => ("federation_forbidden", "federation_forbidden", 403, 403),
            Self::RateLimited => ("rate_limited", "rate_limited", 429, 429),
            Self::BadRequest => ("bad_request", "bad_request", 400, 400),
            Self::BodyTooLarge => ("body_too_large", "bad_request", 413, 413),
            Self::HeadersTooLarge => ("headers_too_large", "bad_request", 431, 431),
            Self::NoRoute => ("no_route", "not_found", 404, 404),
            Self::MethodNotAllowed => ("method_not_allowed", "bad_request", 405, 405),
            Self::OriginForbidden => ("origin_forbidden", "unauthorized", 403, 403),
            Self::SessionUnknown => ("session_unknown", "not_found", 404, 404),
            Self::UpstreamUnreachable => ("upstream_unreachable", "partition", 503, 502),
            Self::UpstreamTimeout => ("upstream_timeout", "timeout", 408, 504),
            Self::Unavailable => ("unavailable", "partition", 503, 503),
        };
        Wire { reason, error, hearthnet_status, standard_status }
    }

    pub fn name(self) -> &'static str {
        self.wire().reason
    }

    /// The message goes to the caller and to the log, so it never holds a token or a secret.
    #[cold]
    #[inline(never)]
    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Denial {
        Denial(Box::new(DenialDetails {
            reason: self,
            message: message.into(),
            retry_after: None,
            cause: None,
            mismatch: None,
            unknown_key_of: Vec::new(),
            to_introspect: None,
            wants_dpop: false,
            wanted_scopes: Vec::new(),
            rpc_code: None,
            token: None,
            revocation: None,
        }))
    }
}

/// A refusal. Its details are boxed, so that a `Result` that may hold one stays small.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {}", self.reason.name(), self.message)]
pub struct Denial(Box<DenialDetails>);

#[derive(Clone, Debug)]
pub struct DenialDetails {
    pub reason: Reason,
    pub message: Cow<'static, str>,
    pub retry_after: Option<Duration>,
    /// What went wrong on our side. For the log only.
    pub cause: Option<Box<str>>,
    /// What the token has, and what was expected. For the operator only.
    pub mismatch: Option<Box<str>>,
    /// The issuers whose published keys, fetched again, might change the answer.
    pub unknown_key_of: Vec<Arc<str>>,
    /// Set if the token's issuer has yet to be asked about it.
    pub to_introspect: Option<OpaqueToken>,
    /// The challenge is to ask for a DPoP proof.
    pub wants_dpop: bool,
    /// A token with these would do.
    pub wanted_scopes: Vec<String>,
    /// Set if MCP has an error code of its own for it.
    pub rpc_code: Option<i32>,
    /// Set if the token was correctly signed but refused all the same, so that logs can name it.
    pub token: Option<TokenRecord>,
    /// The id of the revocation that is behind it.
    pub revocation: Option<Fingerprint>,
}

#[derive(Clone)]
pub struct OpaqueToken {
    pub issuer: Arc<str>,
    pub text: String,
}

impl fmt::Debug for OpaqueToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a token of {}", self.issuer)
    }
}

/// What logs and the audit log say of a token. Nothing here lets anyone use it.
#[derive(Clone, Debug)]
pub struct TokenRecord {
    pub issuer: Arc<str>,
    pub subject: String,
    pub id: String,
    pub task: Option<String>,
}

impl Denial {
    pub fn retry_after(mut self, wait: Duration) -> Self {
        self.retry_after = Some(wait);
        self
    }

    pub fn caused_by(mut self, cause: impl fmt::Display) -> Self {
        self.cause = Some(format!("{cause:#}").into());
        self
    }

    pub fn with_mismatch(mut self, mismatch: String) -> Self {
        self.mismatch = Some(mismatch.into());
        self
    }

    pub fn wanting<'s>(mut self, scopes: impl IntoIterator<Item = &'s str>) -> Self {
        self.wanted_scopes = scopes.into_iter().map(str::to_owned).collect();
        self
    }

    /// What the operator is told besides the message.
    pub fn for_operator(&self) -> Option<&str> {
        self.cause.as_deref().or(self.mismatch.as_deref())
    }

    /// The message, and what the operator is told besides.
    pub fn in_full(&self) -> String {
        match self.for_operator() {
            Some(more) => format!("{} ({more})", self.message),
            None => self.message.to_string(),
        }
    }

    pub fn for_unknown_key_of(mut self, issuers: Vec<Arc<str>>) -> Self {
        self.unknown_key_of = issuers;
        self
    }
}

impl Deref for Denial {
    type Target = DenialDetails;

    fn deref(&self) -> &DenialDetails {
        &self.0
    }
}

impl DerefMut for Denial {
    fn deref_mut(&mut self) -> &mut DenialDetails {
        &mut self.0
    }
}
