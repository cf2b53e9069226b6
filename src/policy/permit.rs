//! The proof that a request was allowed, and what to withhold when it is forwarded.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::Policy;
use super::binding::DPOP;
use super::credential::{self, HEARTHNET_TOKEN, Places};
use super::mcp_request::McpPermit;
use super::route::{Access, Route};
use super::signature::Nonce;
use super::upstream_headers::Secrets;
use crate::trust::Caller;

/// Proof that a request may be forwarded, budgets allowing. Only a [`Judge`](super::Judge) makes one.
pub struct Permit<'c> {
    pub(super) policy: &'c Policy,
    pub(super) route: &'c Route,
    /// Where the token is: the route's places, unless only another path needs a token.
    pub(super) places: &'c Places,
    pub(super) basis: Basis,
    /// The upstream may send the request's headers back in its reply.
    pub(super) may_be_echoed: bool,
    pub(super) upgrade: Option<HeaderValue>,
    pub(super) nonce: Option<Box<Nonce>>,
    pub(super) mcp: Option<Box<McpPermit<'c>>>,
}

/// Why the request may pass.
pub(super) enum Basis {
    /// Or a member's signature. `header` is the one that held the token and nothing else.
    Token {
        caller: Arc<Caller>,
        header: Option<HeaderName>,
    },
    NeedsNoToken,
    ShadowMode,
}

impl<'c> Permit<'c> {
    pub fn route(&self) -> &'c Route {
        self.route
    }

    pub fn places(&self) -> &'c Places {
        self.places
    }

    /// `None` if the request needed no token, and for one that shadow mode lets through.
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        match &self.basis {
            Basis::Token { caller, .. } => Some(caller),
            Basis::NeedsNoToken | Basis::ShadowMode => None,
        }
    }

    /// The request's id, if it may be used only once.
    pub fn nonce(&self) -> Option<&Nonce> {
        self.nonce.as_deref()
    }

    /// `None` also for an MCP request that only shadow mode lets through.
    pub fn mcp(&self) -> Option<&McpPermit<'c>> {
        self.mcp.as_deref()
    }

    /// The protocols that the connection may switch to.
    pub fn upgrade(&self) -> Option<&HeaderValue> {
        self.upgrade.as_ref()
    }

    /// Appends the lines of the route's `upstream_headers`. `secrets` says how to write those that
    /// this request may carry.
    pub fn write_upstream_headers(&self, lines: &mut Vec<u8>, secrets: Secrets) {
        let may_carry_secrets = match self.basis {
            _ if self.may_be_echoed => false,
            Basis::Token { .. } => true,
            // A public route inherits no secret, so it has only those that it states itself.
            Basis::NeedsNoToken => matches!(self.route.rule.access, Access::Public),
            Basis::ShadowMode => false,
        };
        let secrets = if may_carry_secrets { secrets } else { Secrets::Withheld };
        self.route.rule.upstream_headers.write(lines, self.caller().map(Arc::as_ref), secrets);
    }

    /// Whether this header of the client's is one that we set, or holds a token that the upstream
    /// is not to see.
    pub fn withholds(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        let is_shadowed = matches!(self.basis, Basis::ShadowMode);
        // In a trial run, a client that still has the service's password goes on using it.
        if let Some(reserved) = self.policy.reserved_headers.find(name)
            && !(is_shadowed && reserved.is_only_secret() && reserved.name == name)
        {
            return true;
        }
        let token = || self.places.in_header(name, value);
        // Beside X-HearthNet-Token, Authorization is the service's.
        let is_services = name == AUTHORIZATION
            && matches!(&self.basis, Basis::Token { header: Some(judged), .. } if judged == HEARTHNET_TOKEN);
        if !is_services && self.places.names(name, value) {
            return self.withholds_from_named_place(&token().unwrap_or_default());
        }
        if name != AUTHORIZATION && name != HEARTHNET_TOKEN {
            // A proof goes with its token.
            let is_bound = || self.caller().is_some_and(|caller| caller.claims().key_bound);
            return name == DPOP && is_bound() && self.withholds_token();
        }
        let holds = |is: fn(&[u8]) -> bool| token().is_some_and(|token| is(&token));
        let is_ours = match &self.basis {
            Basis::Token { caller, header } => {
                header.as_ref() == Some(name)
                    || !is_services && token().as_deref() == Some(caller.token())
            }
            _ => name == HEARTHNET_TOKEN || holds(credential::is_unmistakable),
        };
        is_ours && self.withholds_token() || holds(credential::may_hold_private_key)
    }

    pub fn withholds_subprotocol(&self, protocol: &[u8]) -> bool {
        let replaced = || self.places.replaced.as_ref()?.in_subprotocol(protocol);
        let token = self.places.in_subprotocol(protocol).or_else(replaced);
        token.is_some_and(|token| self.withholds_from_named_place(&token))
    }

    /// The query parameter to leave out, whether or not its token was the one judged.
    pub fn withheld_parameter(&self) -> Option<&'c str> {
        self.places.query.as_deref().filter(|_| self.withholds_token())
    }

    pub fn withheld_cookie(&self) -> Option<&'c str> {
        self.places.cookie.as_deref().filter(|_| self.withholds_token())
    }

    /// What shadow mode lets through may hold the service's own credential in the same place.
    fn withholds_from_named_place(&self, token: &[u8]) -> bool {
        let is_ours =
            !matches!(self.basis, Basis::ShadowMode) || credential::is_unmistakable(token);
        is_ours && self.withholds_token() || credential::may_hold_private_key(token)
    }

    fn withholds_token(&self) -> bool {
        !self.policy.forward_token
            || self.caller().is_some_and(|caller| caller.issuer().format.may_hold_private_key)
    }
}
