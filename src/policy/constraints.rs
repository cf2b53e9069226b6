//! Checks a token's `params_constraints` against a call, or against a path and query.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::call::Call;
use super::query;
use crate::denial::{Denial, Reason};
use crate::support::json::{Json, Object};
use crate::support::text::{listed, quoted};
use crate::trust::Caller;

/// Parameter names, and the values that they may take.
#[derive(Clone, Copy)]
pub(super) struct Constraints<'a> {
    /// Who set the constraints, for messages: "the token" or "the grant".
    pub set_by: &'static str,
    pub allowed: &'a BTreeMap<String, Vec<String>>,
}

/// Parameters that a call must state if the token constrains them, because the service would
/// otherwise fall back to any corpus or to its default model.
pub struct MustState(Vec<Requirement>);

pub struct Requirement {
    /// A name, or a prefix with `*` after it.
    pub capability: String,
    pub except: Vec<String>,
    pub params: Vec<String>,
    pub input: Vec<String>,
}

impl MustState {
    pub fn with(extra: impl IntoIterator<Item = Requirement>) -> Self {
        let list = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let requirement = |capability: &str, except, params, input| Requirement {
            capability: capability.to_owned(),
            except: list(except),
            params: list(params),
            input: list(input),
        };
        let built_in = [
            requirement("rag.*", &["rag.list_corpora"], &["corpus"], &[]),
            requirement("rag.federated_query", &[], &[], &["corpus"]),
            requirement("llm.*", &["llm.tools.call"], &["model"], &[]),
            requirement("embed.*", &[], &["model"], &[]),
            requirement("rerank.*", &[], &["model"], &[]),
        ];
        Self(built_in.into_iter().chain(extra).collect())
    }

    fn requirements<'a>(&'a self, capability: &'a str) -> impl Iterator<Item = &'a Requirement> {
        self.0.iter().filter(move |requirement| {
            let named = match requirement.capability.strip_suffix('*') {
                Some(prefix) => capability.starts_with(prefix),
                None => capability == requirement.capability,
            };
            named && !requirement.except.iter().any(|exception| exception == capability)
        })
    }

    pub(super) fn check_call(&self, constraints: Constraints, call: &Call) -> Result<(), Denial> {
        self.check_parts(constraints, call.capability, call.params, call.input)
    }

    pub(super) fn check_parts(
        &self,
        constraints: Constraints,
        capability: &str,
        params: &Object,
        input: &Object,
    ) -> Result<(), Denial> {
        for (name, allowed) in constraints.allowed {
            let requirements = || self.requirements(capability);
            for (place, object, required) in [
                (
                    "params",
                    params,
                    requirements().any(|requirement| requirement.params.contains(name)),
                ),
                (
                    "input",
                    input,
                    requirements().any(|requirement| requirement.input.contains(name)),
                ),
            ] {
                match object.get(name)? {
                    None if required => return Err(constraints.unstated(name, place)),
                    Some(value) if !holds_only(value, allowed) => {
                        return Err(constraints.outside(name));
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// `capabilities` are the scopes by which the route admitted the request.
    pub(super) fn check_target<'a, 'p>(
        &self,
        constraints: Constraints,
        capabilities: impl Iterator<Item = &'a str> + Clone,
        parameter: impl Fn(&str) -> Result<Option<Cow<'p, str>>, Denial>,
        query: &str,
    ) -> Result<(), Denial> {
        for (name, allowed) in constraints.allowed {
            let in_path = parameter(name)?;
            if in_path.as_ref().is_some_and(|value| !is_allowed(value, allowed))
                || query::values(query, name).any(|value| !is_allowed(&value, allowed))
            {
                return Err(constraints.outside(name));
            }
            let mut requirements =
                capabilities.clone().flat_map(|capability| self.requirements(capability));
            let required = requirements.any(|requirement| requirement.params.contains(name));
            if required && in_path.is_none() && !query::states(query, name) {
                return Err(constraints.unstated(name, "the path or query"));
            }
        }
        Ok(())
    }
}

fn holds_only(value: &Json, allowed: &[String]) -> bool {
    let is_allowed_text =
        |item: &Json| item.as_text().is_some_and(|text| is_allowed(text, allowed));
    match value {
        // Services read an empty list, like null and "", as "any".
        Json::List(items) => !items.is_empty() && items.iter().all(is_allowed_text),
        other => is_allowed_text(other),
    }
}

fn is_allowed(value: &str, allowed: &[String]) -> bool {
    !value.is_empty() && allowed.iter().any(|candidate| candidate == value)
}

impl<'a> Constraints<'a> {
    /// Those of a peer's grant, and those of the token.
    pub fn on(caller: &'a Caller) -> impl Iterator<Item = Self> {
        let of_token = Self { set_by: "the token", allowed: &caller.claims().constraints };
        let peer = caller.issuer().peer.as_ref();
        let of_grant = peer.map(|peer| Self { set_by: "the grant", allowed: &peer.params });
        of_grant.into_iter().chain([of_token]).filter(|constraints| !constraints.allowed.is_empty())
    }

    fn outside(self, name: &str) -> Denial {
        let why = format!("{} does not allow this value of {}", self.set_by, quoted(name));
        // A parameter's value can be private, so the one that was sent is not repeated.
        let allowed = self.allowed.get(name).into_iter().flatten().map(|value| quoted(value));
        Reason::TokenScopeInsufficient
            .because(why)
            .with_mismatch(format!("it allows {}", listed(allowed)))
    }

    fn unstated(self, name: &str, place: &str) -> Denial {
        let why = format!(
            "{} constrains {}, so the call must state it in {place}",
            self.set_by,
            quoted(name)
        );
        Reason::TokenScopeInsufficient.because(why)
    }
}
