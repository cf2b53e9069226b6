//! Whether a token covers what a request asks for: scopes, parameters and subject.

use std::borrow::Cow;

use http::request::Parts;
use smallvec::SmallVec;

use super::call::Call;
use super::constraints::MustState;
use super::route::Access;
use super::router::Matched;
use super::template::Template;
use crate::denial::{Denial, Reason, quoted};
use crate::json::Object;
use crate::token::scope::Needed;
use crate::token::{Grant, hearthnet};

pub(super) struct Facts<'a> {
    pub head: &'a Parts,
    pub matched: &'a Matched<'a, 'a>,
    /// Empty unless the route reads the body.
    pub body: &'a Object<'a>,
}

type Scopes<'a> = SmallVec<[Cow<'a, Needed>; 2]>;

/// The scopes by which the token covers the request.
pub(super) fn check<'a>(
    grant: &Grant,
    facts: &Facts<'a>,
    must_state: &MustState,
) -> Result<Scopes<'a>, Denial> {
    let (rule, constraints) = (&facts.matched.route.rule, &grant.claims().constraints);
    let mut scopes = Scopes::new();
    match &rule.access {
        Access::Nobody | Access::Public => return Err(lacking("this route takes no token".into())),
        Access::CapabilityCall => {
            for call in Call::read(&facts.head.headers, facts.body)?.unwrapped()? {
                scopes.push(require(grant, Cow::Owned(call.scope()))?);
                must_state.check_call(constraints, &call)?;
            }
        }
        Access::AllScopes(templates) => {
            for template in templates {
                scopes.push(require(grant, template.fill(facts)?)?);
            }
        }
        Access::AnyScope(templates) => scopes.push(require_any(grant, templates, facts)?),
    }
    if !constraints.is_empty() && !matches!(rule.access, Access::CapabilityCall) {
        let capabilities = scopes.iter().map(|scope| hearthnet::capability(scope).0);
        must_state.check_target(
            constraints,
            capabilities,
            facts.matched,
            facts.head.uri.query().unwrap_or_default(),
        )?;
    }
    if let Some(subject) = &rule.subject {
        let subject = subject.fill(facts)?;
        if subject.text().is_empty() || subject.text() != grant.claims().subject {
            return Err(lacking(format!(
                "this is only for the subject {}",
                quoted(subject.text())
            )));
        }
    }
    Ok(scopes)
}

fn require<'a>(grant: &Grant, scope: Cow<'a, Needed>) -> Result<Cow<'a, Needed>, Denial> {
    if grant.covers(&scope) {
        return Ok(scope);
    }
    Err(lacking(format!("the token lacks the scope {}", quoted(scope.text()))))
}

fn require_any<'a>(
    grant: &Grant,
    templates: &'a [Template],
    facts: &Facts,
) -> Result<Cow<'a, Needed>, Denial> {
    let mut tried = Scopes::new();
    for template in templates {
        // One that the body has no value for is simply not among the choices.
        let Ok(scope) = template.try_fill(facts)? else { continue };
        if grant.covers(&scope) {
            return Ok(scope);
        }
        tried.push(scope);
    }
    if let ([], [first, ..]) = (tried.as_slice(), templates) {
        first.fill(facts)?;
    }
    Err(lacking(format!("the token has none of the scopes {}", listed(&tried))))
}

fn lacking(why: String) -> Denial {
    Reason::TokenScopeInsufficient.because(why)
}

pub(super) fn listed(scopes: &[Cow<Needed>]) -> String {
    scopes.iter().map(|scope| quoted(scope.text())).collect::<Vec<_>>().join(", ")
}
