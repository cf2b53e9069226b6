//! What a decision reports besides its verdict.

use std::sync::Arc;

use super::mcp;
use super::route::Route;
use crate::denial::{Denial, Reason};
use crate::trust::Caller;

/// What was learnt on the way to a verdict, for logs, metrics and `explain`.
#[derive(Default)]
pub struct Findings<'c> {
    pub route: Option<&'c Route>,
    pub caller: Option<Arc<Caller>>,
    /// Whether the token covered the request, if the decision got that far. A request that its
    /// budget refuses before its body is read counts as covered.
    pub scope_match: Option<bool>,
    /// For a peer's call: the capability in its grant that the call asks for.
    pub granted: Option<Arc<str>>,
    pub mcp: Option<Box<mcp::Summary>>,
    pub was_cached: Option<bool>,
    pub failed_to_verify: bool,
    /// In shadow mode, what was wrong with the token of a request that had no route.
    pub token_refusal: Option<crate::denial::Reason>,
    /// A header names a path under an enforced route, so shadow mode must not let it through.
    pub names_enforced_path: bool,
    /// The checks passed, in words. Kept only when this starts as `Some`.
    pub steps: Option<Vec<(&'static str, String)>>,
}

impl Findings<'_> {
    pub(super) fn note_coverage(&mut self, refusal: Option<&Denial>) {
        self.scope_match = match refusal.map(|denial| denial.reason) {
            None => Some(true),
            Some(Reason::TokenScopeInsufficient | Reason::FederationForbidden) => Some(false),
            Some(_) => None,
        };
    }

    pub fn passed(&mut self, step: &'static str, detail: impl FnOnce() -> String) {
        if let Some(steps) = &mut self.steps {
            steps.push((step, detail()));
        }
    }
}
