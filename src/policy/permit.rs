//! The proof that a request was allowed, and what to withhold when it is forwarded.

use std::sync::Arc;

use http::{HeaderName, HeaderValue};

use super::credential;
use super::route::{Route, Rule};
use super::signature::Nonce;
use crate::trust::Caller;

/// Proof that a request may be forwarded, budgets allowing. Only a [`Judge`](super::Judge) makes one.
pub struct Permit<'c> {
    pub(super) route: &'c Route,
    /// The rule that says where the token is: the route's, unless only another path needs one.
    pub(super) token_rule: &'c Rule,
    pub(super) caller: Option<Arc<Caller>>,
    pub(super) withheld_header: Option<HeaderName>,
    pub(super) withholds_token: bool,
    pub(super) upgrade: Option<HeaderValue>,
    pub(super) nonce: Option<Box<Nonce>>,
}

impl<'c> Permit<'c> {
    pub fn route(&self) -> &'c Route {
        self.route
    }

    /// `None` if the request needed no token, and for one that shadow mode lets through.
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.caller.as_ref()
    }

    /// The request's id, if it may be used only once.
    pub fn nonce(&self) -> Option<&Nonce> {
        self.nonce.as_deref()
    }

    /// Whether this header holds a token that the upstream is not to see.
    pub fn withholds(&self, name: &HeaderName, value: &HeaderValue) -> bool {
        self.withheld_header.as_ref() == Some(name) || credential::may_hold_private_key(name, value)
    }

    /// The query parameter to leave out, whether or not its token was the one judged.
    pub fn withheld_parameter(&self) -> Option<&'c str> {
        self.token_rule.token_query.as_deref().filter(|_| self.withholds_token)
    }

    /// The protocols that the connection may switch to.
    pub fn upgrade(&self) -> Option<&HeaderValue> {
        self.upgrade.as_ref()
    }

    pub fn withheld_cookie(&self) -> Option<&'c str> {
        self.token_rule.token_cookie.as_deref().filter(|_| self.withholds_token)
    }
}
