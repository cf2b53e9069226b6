//! What one token may do at an MCP server.

use std::borrow::Cow;

use super::catalogue::{Entry, Kind, Server, has_dot_segment};
use super::message::{Class, Message, Summary, malformed, member, text};
use crate::denial::{Denial, Reason};
use crate::policy::constraints::{Constraints, MustState};
use crate::policy::rate_limit::RateLimit;
use crate::support::json::{Json, Object};
use crate::support::text::quoted;
use crate::token::claim::Scalar;
use crate::token::condition::{Condition, Expected};
use crate::token::scope::Needed;
use crate::trust::Caller;

pub struct Grants<'s, 'a> {
    pub server: &'s Server,
    pub caller: &'a Caller,
    /// The values of the route's `{name}`s.
    pub parameters: &'a [(String, String)],
    /// A peer chooses its own claims, so they count only on a route that names it.
    pub claims_count: bool,
}

/// What follows from an allowed message.
#[derive(Clone, Copy, Default)]
pub struct Terms<'s> {
    /// It counts against the token's total.
    pub does_work: bool,
    pub asks_for_list: bool,
    /// It answers or cancels part of a call, so the rate that the call used up must not stop it.
    pub belongs_to_call: bool,
    pub rate: Option<&'s RateLimit>,
}

fn configured(scope: &str) -> Needed {
    let mut needed = Needed::default();
    needed.push_configured(scope);
    needed
}

impl<'s> Grants<'s, '_> {
    /// A peer needs a grant that has to do with this server, even for what any of our tokens may do.
    pub fn check_peer(&self) -> Result<(), Denial> {
        let Some(peer) = &self.caller.issuer().peer else { return Ok(()) };
        if peer.capabilities.iter().any(|granted| granted.starts_with("mcp:"))
            || self.server.stated_scopes().any(|scope| peer.granting(scope).is_some())
        {
            return Ok(());
        }
        Err(self.lacking("the grant has no scope of this MCP server".into()))
    }

    pub fn check(
        &self,
        message: &Message,
        must_state: &MustState,
        summary: &mut Summary,
    ) -> Result<Terms<'s>, Denial> {
        let params = message.params;
        let mut terms = Terms::default();
        match message.class {
            Class::Reply | Class::Notification | Class::Lifecycle => {
                let belongs_to_call =
                    message.class == Class::Reply || message.method == "notifications/cancelled";
                return Ok(Terms { belongs_to_call, ..terms });
            }
            Class::List => return Ok(Terms { asks_for_list: true, ..terms }),
            Class::Use(kind) => {
                let name = message.target(kind)?;
                let entry = self.server.catalogue(kind).find(name)?;
                summary.is_tool_configured = entry.is_some_and(|entry| !entry.is_prefix);
                self.check_entry(kind, name, entry)?;
                let arguments = member(params, "arguments")?;
                for condition in entry.iter().flat_map(|entry| &entry.arguments) {
                    self.check_argument(condition, arguments)?;
                }
                for constraints in Constraints::on(self.caller) {
                    let capability = format!("{}:{name}", kind.blanket_scope());
                    must_state.check_parts(constraints, &capability, arguments, Object::EMPTY)?;
                }
                terms.rate = entry.and_then(|entry| entry.rate.as_ref());
            }
            Class::Complete => self.check_completion(params, must_state)?,
            Class::Subscribe => self.check_use(Kind::Resource, text(params, "uri")?)?,
            Class::Listen => match member(params, "notifications")?.get("resourceSubscriptions")? {
                None | Some(Json::Null) => {}
                Some(Json::List(uris)) if uris.iter().all(|uri| uri.as_text().is_some()) => {
                    uris.iter()
                        .filter_map(Json::as_text)
                        .try_for_each(|uri| self.check_use(Kind::Resource, uri))?;
                }
                Some(_) => return Err(malformed("resourceSubscriptions must be a list of URIs")),
            },
            Class::Other => {}
        }
        if !matches!(message.class, Class::Use(_)) {
            self.check_method(message.method)?;
        }
        Ok(Terms { does_work: true, ..terms })
    }

    /// All that is asked of a use, except for its arguments.
    pub(super) fn check_use(&self, kind: Kind, name: &str) -> Result<(), Denial> {
        self.check_entry(kind, name, self.server.catalogue(kind).find(name)?)
    }

    fn check_entry(&self, kind: Kind, name: &str, entry: Option<&Entry>) -> Result<(), Denial> {
        let mut by_name = configured(kind.blanket_scope());
        by_name.push_configured(":");
        by_name.push_tail(name);
        let stated = entry.and_then(|entry| entry.scopes.as_deref());
        let is_open = self.covers(&by_name)
            || match stated {
                Some(scopes) => scopes.iter().all(|scope| self.covers(scope)),
                None => self.covers(&configured(kind.blanket_scope())),
            };
        if !is_open {
            let scopes = stated.unwrap_or(std::slice::from_ref(&by_name));
            return Err(self.needs(&format!("the {} {}", kind.noun(), quoted(name)), scopes));
        }
        let Some(Entry { claims, .. }) = entry.filter(|entry| !entry.claims.0.is_empty()) else {
            return Ok(());
        };
        if !self.claims_count {
            return Err(
                self.lacking("this goes by claims, and the route does not name the peer".into())
            );
        }
        claims.check(self.caller, |name| Ok(self.parameter(name)))
    }

    fn check_method(&self, method: &str) -> Result<(), Denial> {
        let scope = configured(&format!("mcp:{method}"));
        // An AgentWrit scope has three parts.
        if self.covers(&scope) || self.covers(&configured(&format!("mcp:{method}:*"))) {
            return Ok(());
        }
        Err(self.needs(&format!("the method {}", quoted(method)), &[scope]))
    }

    fn check_completion(&self, params: &Object, must_state: &MustState) -> Result<(), Denial> {
        let reference = member(params, "ref")?;
        let context = member(member(params, "context")?, "arguments")?;
        let completed =
            member(params, "argument")?.get("name")?.and_then(Json::as_text).unwrap_or_default();
        let limited = || {
            self.lacking(
                "the values of this argument are limited, so it cannot be completed".into(),
            )
        };
        for constraints in Constraints::on(self.caller) {
            must_state.check_parts(
                constraints,
                "mcp:completion/complete",
                context,
                Object::EMPTY,
            )?;
            if constraints.allowed.keys().any(|name| name.eq_ignore_ascii_case(completed)) {
                return Err(limited());
            }
        }
        match text(reference, "type")? {
            "ref/prompt" => {
                let name = text(reference, "name")?;
                let entry = self.server.catalogue(Kind::Prompt).find(name)?;
                self.check_entry(Kind::Prompt, name, entry)?;
                for condition in entry.iter().flat_map(|entry| &entry.arguments) {
                    if condition.pointer.to_string().eq_ignore_ascii_case(&format!("/{completed}"))
                    {
                        return Err(limited());
                    }
                    if condition.pointer.follow(context)?.is_some() {
                        self.check_argument(condition, context)?;
                    }
                }
                Ok(())
            }
            "ref/resource" => {
                let template = text(reference, "uri")?;
                self.check_use(Kind::Resource, template)?;
                // The answer names resources, and could name one that the caller may not know of.
                let mut within = self.server.catalogue(Kind::Resource).within(template);
                if template.contains('{')
                    && within
                        .any(|it| self.check_entry(Kind::Resource, &it.name, Some(it)).is_err())
                {
                    return Err(self.lacking(
                        "the template leads to resources that the token may not read".into(),
                    ));
                }
                Ok(())
            }
            _ => Err(malformed("a completion is for a ref/prompt or a ref/resource")),
        }
    }

    /// Every item of a list must be allowed, since the tool acts on them all. No value is quoted,
    /// because arguments are kept out of logs.
    fn check_argument(&self, condition: &Condition, arguments: &Object) -> Result<(), Denial> {
        let values = match condition.pointer.follow(arguments)? {
            Some(Json::List(items)) => items.as_slice(),
            value => value.map(std::slice::from_ref).unwrap_or_default(),
        };
        let is_allowed = |value: &Json| {
            let Some(scalar) = Scalar::of(value) else { return false };
            condition.allowed.iter().any(|expected| {
                let may_escape = matches!(expected, Expected::Text { is_prefix: true, .. })
                    && value.as_text().is_some_and(has_dot_segment);
                let fits = expected
                    .is_among(std::slice::from_ref(&scalar), &|name| Ok(self.parameter(name)));
                !may_escape && fits.unwrap_or(false)
            })
        };
        if values.is_empty() || !values.iter().all(is_allowed) {
            let why = format!(
                "the argument at {} is missing, or has a value that is not allowed",
                condition.pointer
            );
            return Err(self.lacking(why));
        }
        Ok(())
    }

    fn parameter(&self, name: &str) -> Option<Cow<'_, str>> {
        self.parameters.iter().find(|(known, _)| known == name).map(|(_, value)| value.into())
    }

    fn covers(&self, scope: &Needed) -> bool {
        let peer = self.caller.issuer().peer.as_ref();
        self.caller.covers(scope) && peer.is_none_or(|peer| peer.granting(scope).is_some())
    }

    fn needs(&self, what: &str, scopes: &[Needed]) -> Denial {
        let scopes: Vec<_> = scopes.iter().map(Needed::text).collect();
        self.lacking(format!("{what} needs the scope {}", quoted(&scopes.join(" "))))
            .wanting(scopes)
    }

    fn lacking(&self, why: String) -> Denial {
        match self.caller.issuer().peer {
            Some(_) => Reason::FederationForbidden.because(why),
            None => Reason::TokenScopeInsufficient.because(why),
        }
    }
}
