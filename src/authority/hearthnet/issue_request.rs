//! The input of `auth.token.issue`, as the contract writes it and as HearthNet's own service does.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::authority::common::problem::Problem;

/// Unknown fields are refused, so that a mistyped limit does not yield a token without that limit.
#[derive(Deserialize)]
// `expecting` keeps the released wording of the error for a value of the wrong type.
#[serde(deny_unknown_fields, expecting = "struct Wish")]
pub struct IssueRequest {
    pub subject: String,
    pub ttl_seconds: Option<u64>,
    pub audience: Option<String>,
    pub issued_via: Option<IssuedVia>,
    pub not_before_offset: Option<i64>,
    #[serde(rename = "client_id")]
    _client_id: Option<IgnoredAny>,
    scope: Option<Scope>,
    /// These three stand for `scope` at HearthNet's own service.
    capabilities: Option<Vec<String>>,
    max_uses: Option<u64>,
    max_calls_total: Option<u64>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum IssuedVia {
    Federation,
    Onboarding,
    Manual,
    Relay,
}

impl IssuedVia {
    pub fn name(self) -> &'static str {
        match self {
            Self::Federation => "federation",
            Self::Onboarding => "onboarding",
            Self::Manual => "manual",
            Self::Relay => "relay",
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Scope {
    capabilities: Vec<String>,
    params_constraints: Option<BTreeMap<String, Vec<String>>>,
    corpora: Option<Vec<String>>,
    rate_limit_per_minute: Option<u64>,
    max_calls_total: Option<u64>,
    max_uses: Option<u64>,
}

/// What the token is to allow. Where a limit is given twice, the narrower one holds.
pub struct Wanted {
    pub capabilities: Vec<String>,
    pub constraints: BTreeMap<String, Vec<String>>,
    pub per_minute: Option<u64>,
    pub total: Option<u64>,
}

impl IssueRequest {
    pub fn take_wanted(&mut self) -> Result<Wanted, Problem> {
        let scope = match (self.scope.take(), self.capabilities.take()) {
            (Some(scope), None) => scope,
            (None, Some(capabilities)) => Scope { capabilities, ..Scope::default() },
            _ => return Err(Problem::invalid("send one of `scope` and `capabilities`")),
        };
        if scope.capabilities.is_empty() {
            return Err(Problem::invalid("`scope.capabilities` is empty"));
        }
        let mut constraints = scope.params_constraints.unwrap_or_default();
        if let Some(corpora) = scope.corpora {
            let allowed = constraints.entry("corpus".into()).or_insert_with(|| corpora.clone());
            allowed.retain(|corpus| corpora.contains(corpus));
        }
        let totals = [scope.max_calls_total, scope.max_uses, self.max_calls_total, self.max_uses];
        Ok(Wanted {
            capabilities: scope.capabilities,
            constraints,
            per_minute: scope.rate_limit_per_minute,
            total: totals.into_iter().flatten().min(),
        })
    }
}
