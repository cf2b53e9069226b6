//! Whether a token covers what a request asks for: scopes, parameters and subject.

use std::borrow::Cow;
use std::sync::Arc;

use http::request::Parts;
use smallvec::SmallVec;

use super::call::Call;
use super::claims::ClaimConditions;
use super::constraints::{Constraints, MustState};
use super::route::Access;
use super::router::Matched;
use super::template::{Template, Values};
use crate::denial::{Denial, Reason};
use crate::support::json::Object;
use crate::support::text::quoted;
use crate::token::hearthnet::{self, ISSUE_CALL};
use crate::token::scope::Needed;
use crate::trust::Caller;

pub(super) struct Facts<'a> {
    pub head: &'a Parts,
    pub matched: &'a Matched<'a, 'a>,
    /// Empty unless the route reads the body.
    pub body: &'a Object<'a>,
    /// The capability is named in the headers of a WebSocket.
    pub opens_socket: bool,
}

impl Values for Facts<'_> {
    fn body(&self) -> &Object<'_> {
        self.body
    }

    fn path_parameter(&self, name: &str) -> Result<Option<Cow<'_, str>>, Denial> {
        self.matched.param(name)
    }
}

type Scopes<'a> = SmallVec<[Cow<'a, Needed>; 2]>;

/// Checks one request against a token and, for a peer's token, against the peer's grant too.
pub(super) struct Coverage<'g> {
    caller: &'g Caller,
    /// The last capability asked for that the peer is granted.
    pub granted: Option<&'g Arc<str>>,
}

impl<'g> Coverage<'g> {
    pub fn of(caller: &'g Caller) -> Self {
        Self { caller, granted: None }
    }

    /// The scopes by which the token covers the request.
    pub fn check<'a>(
        &mut self,
        facts: &Facts<'a>,
        must_state: &MustState,
    ) -> Result<Scopes<'a>, Denial> {
        let covered = self.check_rule(facts, must_state).and_then(|scopes| {
            let issues = |scope: &Cow<Needed>| {
                scope.text().starts_with(ISSUE_CALL) && hearthnet::capability(scope).0 == ISSUE_CALL
            };
            if scopes.iter().any(issues) && !self.caller.is_member() {
                return Err(lacking(format!(
                    "no token opens {ISSUE_CALL}; sign the call as a member"
                )));
            }
            Ok(scopes)
        });
        if self.caller.issuer().peer.is_none() {
            return covered;
        }
        match covered {
            Ok(scopes) if scopes.is_empty() => Err(Reason::FederationForbidden
                .because("this route names no capability that a grant could cover")),
            Err(mut denial) if denial.reason == Reason::TokenScopeInsufficient => {
                denial.reason = Reason::FederationForbidden;
                Err(denial)
            }
            covered => covered,
        }
    }

    fn check_rule<'a>(
        &mut self,
        facts: &Facts<'a>,
        must_state: &MustState,
    ) -> Result<Scopes<'a>, Denial> {
        let rule = &facts.matched.route.rule;
        let mut scopes = Scopes::new();
        match &rule.access {
            Access::Nobody | Access::Public => {
                return Err(lacking("this route takes no token".into()));
            }
            Access::Mcp(_) => return Err(lacking("this route takes only MCP messages".into())),
            Access::CapabilityCall => {
                for call in Call::read(&facts.head.headers, facts.body)?.unwrapped()? {
                    scopes.push(self.require(Cow::Owned(call.scope()))?);
                    for constraints in Constraints::on(self.caller) {
                        if facts.opens_socket {
                            return Err(lacking(format!(
                                "{} constrains parameters, which cannot be checked inside a WebSocket",
                                constraints.set_by
                            )));
                        }
                        must_state.check_call(constraints, &call)?;
                    }
                }
            }
            Access::AllScopes(templates) => {
                let wanting_all = |denial: Denial| {
                    let all: Vec<_> =
                        templates.iter().filter_map(|it| it.fill(facts).ok()).collect();
                    denial.wanting(all.iter().map(|scope| scope.text()))
                };
                for template in templates {
                    scopes.push(self.require(template.fill(facts)?).map_err(wanting_all)?);
                }
            }
            Access::AnyScope(templates) => scopes.push(self.require_any(templates, facts)?),
        }
        if !matches!(rule.access, Access::CapabilityCall) {
            for constraints in Constraints::on(self.caller) {
                let capabilities = scopes.iter().map(|scope| hearthnet::capability(scope).0);
                let query = facts.head.uri.query().unwrap_or_default();
                must_state.check_target(
                    constraints,
                    capabilities,
                    |name| facts.matched.param(name),
                    query,
                )?;
            }
        }
        self.check_holder(facts)?;
        Ok(scopes)
    }

    /// The parts of a rule that are about who holds the token.
    pub fn check_holder(&self, facts: &Facts) -> Result<(), Denial> {
        let rule = &facts.matched.route.rule;
        if let Some(subject) = &rule.subject {
            self.check_subject(subject, facts)?;
        }
        self.check_claims(&rule.claims, facts.matched)
    }

    /// The parts of a rule that need no body, for a request whose body has been forwarded.
    pub fn check_without_body(&mut self, facts: &Facts) -> Result<(), Denial> {
        let rule = &facts.matched.route.rule;
        match &rule.access {
            Access::AllScopes(templates) => {
                for template in templates.iter().filter(|template| !template.reads_body()) {
                    self.require(template.fill(facts)?)?;
                }
            }
            Access::AnyScope(templates) if !templates.iter().any(Template::reads_body) => {
                self.require_any(templates, facts)?;
            }
            _ => {}
        }
        self.check_claims(&rule.claims, facts.matched)?;
        match &rule.subject {
            Some(subject) if !subject.reads_body() => self.check_subject(subject, facts),
            _ => Ok(()),
        }
    }

    fn check_subject(&self, subject: &Template, facts: &Facts) -> Result<(), Denial> {
        // A peer chooses its subjects, and could name one of ours.
        if self.caller.issuer().peer.is_some() && facts.matched.route.rule.issuers.is_none() {
            return Err(lacking(
                "this route is bound to a subject, and does not name the peer".into(),
            ));
        }
        let subject = subject.fill(facts)?;
        if subject.text().is_empty() || subject.text() != self.caller.claims().subject {
            return Err(lacking(format!(
                "this is only for the subject {}",
                quoted(subject.text())
            ))
            .with_mismatch(format!("the token's is {}", quoted(&self.caller.claims().subject))));
        }
        Ok(())
    }

    fn check_claims(&self, conditions: &ClaimConditions, matched: &Matched) -> Result<(), Denial> {
        // A peer chooses its own claims, and could give itself any of ours.
        let is_unnamed_peer =
            self.caller.issuer().peer.is_some() && matched.route.rule.issuers.is_none();
        if !conditions.0.is_empty() && is_unnamed_peer {
            return Err(lacking("this route goes by claims, and does not name the peer".into()));
        }
        conditions.check(self.caller, |name| matched.param(name))
    }

    /// Names whichever of the token and the peer's grant does not cover `scope`. `None` if both do.
    fn not_covered_by(&mut self, scope: &Needed) -> Option<&'static str> {
        if let Some(peer) = &self.caller.issuer().peer {
            self.granted = peer.granting(scope);
            if self.granted.is_none() {
                return Some("the grant");
            }
        }
        if self.caller.is_member() {
            return (!self.caller.covers(scope)).then_some("a member without a token");
        }
        (!self.caller.covers(scope)).then_some("the token")
    }

    fn require<'a>(&mut self, scope: Cow<'a, Needed>) -> Result<Cow<'a, Needed>, Denial> {
        match self.not_covered_by(&scope) {
            Some(not_covered_by) => {
                Err(lacking(format!("{not_covered_by} lacks the scope {}", quoted(scope.text()))))
            }
            None => Ok(scope),
        }
    }

    fn require_any<'a>(
        &mut self,
        templates: &'a [Template],
        facts: &Facts,
    ) -> Result<Cow<'a, Needed>, Denial> {
        let mut tried = Scopes::new();
        for template in templates {
            // Skip an alternative that needs a value which the body does not have.
            let Ok(scope) = template.try_fill(facts)? else { continue };
            if self.not_covered_by(&scope).is_none() {
                return Ok(scope);
            }
            tried.push(scope);
        }
        if let ([], [first, ..]) = (tried.as_slice(), templates) {
            first.fill(facts)?;
        }
        let denial = lacking(format!("the token has none of the scopes {}", listed(&tried)));
        Err(denial.wanting(tried.first().map(|scope| scope.text())))
    }
}

fn lacking(why: String) -> Denial {
    Reason::TokenScopeInsufficient.because(why)
}

pub(super) fn listed(scopes: &[Cow<Needed>]) -> String {
    scopes.iter().map(|scope| quoted(scope.text())).collect::<Vec<_>>().join(", ")
}
