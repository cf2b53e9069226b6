//! One `[[route]]`, validated.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::pattern::Pattern;
use super::template::Template;
use crate::budget::RouteRate;
use crate::token::Issuer;

pub struct Route {
    /// How logs and metrics call it: the path, after the methods if there are any.
    pub name: Arc<str>,
    /// As the configuration writes it.
    pub path: String,
    pub pattern: Pattern,
    /// Empty means every method.
    pub methods: Vec<Method>,
    pub rule: Rule,
    pub timeout: Option<Duration>,
    /// Its own upstream, as an index into the proxy's list of those.
    pub upstream: Option<usize>,
    pub cut_at_expiry: bool,
}

/// All that decides who gets through. Routes with equal rules may stand in for each other.
#[derive(PartialEq)]
pub struct Rule {
    pub access: Access,
    /// The issuers whose tokens are accepted. `None` means every issuer.
    pub issuers: Option<Vec<String>>,
    pub subject: Option<Template>,
    pub rate: Option<RouteRate>,
    pub token_query: Option<String>,
    pub token_cookie: Option<String>,
    /// A request that fails is forwarded all the same.
    pub shadow: bool,
}

#[derive(PartialEq)]
pub enum Access {
    /// For the catch-all route through which shadow mode forwards requests that match no route.
    Nobody,
    Public,
    CapabilityCall,
    AllScopes(Vec<Template>),
    AnyScope(Vec<Template>),
}

/// How closely a route's `methods` fit a request, worst first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    LastResort,
    AnyMethod,
    HeadAsGet,
    Named,
}

impl Route {
    /// Shadow mode's catch-all. It is a real route so that the router still refuses a path that
    /// could be read as another route's.
    pub fn for_the_unrouted() -> anyhow::Result<Self> {
        let rule = Rule {
            access: Access::Nobody,
            issuers: Some(Vec::new()),
            subject: None,
            rate: None,
            token_query: None,
            token_cookie: None,
            shadow: true,
        };
        let pattern = Pattern::parse("/{*rest}")?;
        Ok(Self {
            name: "(none)".into(),
            path: String::new(),
            pattern,
            methods: Vec::new(),
            rule,
            timeout: None,
            upstream: None,
            cut_at_expiry: false,
        })
    }

    pub fn is_configured(&self) -> bool {
        self.rule.access != Access::Nobody
    }

    pub(super) fn fit(&self, method: &Method) -> Option<Fit> {
        if !self.is_configured() {
            Some(Fit::LastResort)
        } else if self.methods.is_empty() {
            Some(Fit::AnyMethod)
        } else if self.methods.contains(method) {
            Some(Fit::Named)
        } else {
            (method == Method::HEAD && self.methods.contains(&Method::GET))
                .then_some(Fit::HeadAsGet)
        }
    }

    /// Whether some method fits both routes equally well.
    pub(super) fn competes_with(&self, other: &Self) -> bool {
        other.is_configured()
            && (self.methods == other.methods
                || self.methods.iter().any(|m| other.methods.contains(m)))
    }
}

impl Rule {
    pub fn reads_body(&self) -> bool {
        let scopes = match &self.access {
            Access::Nobody | Access::Public => return false,
            Access::CapabilityCall => return true,
            Access::AllScopes(scopes) | Access::AnyScope(scopes) => scopes,
        };
        scopes.iter().chain(&self.subject).any(Template::reads_body)
    }

    pub fn accepts(&self, issuer: &Issuer) -> bool {
        match &self.issuers {
            Some(names) => names.iter().any(|name| **name == *issuer.name),
            None => !issuer.format.resumes_session,
        }
    }
}
