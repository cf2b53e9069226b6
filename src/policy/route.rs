//! One `[[route]]`, validated.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::claims::ClaimConditions;
use super::credential::Places;
use super::host::HostPattern;
use super::mcp;
use super::pattern::Pattern;
use super::rate_limit::RateLimit;
use super::rewrite::Rewrite;
use super::template::Template;
use super::upstream_headers::UpstreamHeaders;
use crate::token::Issuer;

pub struct Route {
    /// How logs and metrics call it: the path, after the methods and hosts if there are any.
    pub name: Arc<str>,
    /// As the configuration writes it.
    pub path: String,
    pub pattern: Pattern,
    /// Empty means every host.
    pub hosts: Vec<HostPattern>,
    /// Empty means every method.
    pub methods: Vec<Method>,
    pub rule: Rule,
    pub timeout: Option<Duration>,
    /// Its own upstream, as an index into the proxy's list of those.
    pub upstream: Option<usize>,
    /// `None` if the upstream gets the path and the host as they came.
    pub rewrite: Option<Rewrite>,
    pub cut_at_expiry: bool,
    pub inspected_body: Option<usize>,
    /// Set if it is published as a protected resource (RFC 9728).
    pub metadata: Option<Metadata>,
}

pub struct Metadata {
    /// What a client should ask its provider for.
    pub scopes: Vec<String>,
}

/// All that decides who gets through, and as whom. Routes with equal rules may stand in for each other.
#[derive(PartialEq)]
pub struct Rule {
    pub access: Access,
    /// The issuers whose tokens are accepted. `None` means every issuer.
    pub issuers: Option<Vec<String>>,
    pub subject: Option<Template>,
    pub claims: ClaimConditions,
    pub rate: Option<RateLimit>,
    pub places: Places,
    /// A request with no token passes, as from nobody.
    pub optional: bool,
    pub upstream_headers: UpstreamHeaders,
    /// A request that fails is forwarded all the same.
    pub shadow: bool,
}

#[derive(PartialEq)]
pub enum Access {
    /// For the catch-all route through which shadow mode forwards requests that match no route.
    Nobody,
    Public,
    CapabilityCall,
    Mcp(Arc<mcp::Server>),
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
    pub fn for_the_unrouted(
        places: Places,
        upstream_headers: UpstreamHeaders,
        rewrite: Option<Rewrite>,
    ) -> anyhow::Result<Self> {
        let rule = Rule {
            access: Access::Nobody,
            issuers: Some(Vec::new()),
            subject: None,
            claims: ClaimConditions::default(),
            rate: None,
            places,
            optional: false,
            upstream_headers,
            shadow: true,
        };
        let pattern = Pattern::parse("/{*rest}")?;
        Ok(Self {
            name: "(none)".into(),
            path: String::new(),
            pattern,
            hosts: Vec::new(),
            methods: Vec::new(),
            rule,
            timeout: None,
            upstream: None,
            rewrite,
            cut_at_expiry: false,
            inspected_body: None,
            metadata: None,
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

    pub fn is_mcp(&self) -> bool {
        matches!(self.rule.access, Access::Mcp(_))
    }

    pub fn strips_prefix(&self) -> bool {
        self.rewrite.as_ref().is_some_and(|rewrite| !rewrite.prefix.is_empty())
    }

    /// Whether the two take the same hosts and map paths alike. The router then gives each of the
    /// upstream's paths to only one of them.
    pub fn competes_for_paths(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|route| route.rewrite.clone().unwrap_or_default());
        self.hosts == other.hosts && (ours.prefix, ours.base) == (theirs.prefix, theirs.base)
    }

    /// Whether a request to this route and one to `other` can end at the same path and method,
    /// supposing that the two have one upstream.
    pub fn reaches_same_as(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|route| route.rewrite.clone().unwrap_or_default());
        let are_set_apart =
            ours.host.is_some() && theirs.host.is_some() && ours.host != theirs.host;
        let share_a_method = self.methods.is_empty()
            || other.methods.is_empty()
            || self.methods.iter().any(|method| other.methods.contains(method));
        !are_set_apart
            && share_a_method
            && ours.reach_of(&self.pattern).overlaps(&theirs.reach_of(&other.pattern))
    }

    /// Whether some method fits both routes equally well.
    pub(super) fn competes_with(&self, other: &Self) -> bool {
        other.is_configured()
            && (self.methods == other.methods
                || self.methods.iter().any(|m| other.methods.contains(m)))
    }
}

impl Rule {
    pub fn needs_token(&self) -> bool {
        !self.optional && !matches!(self.access, Access::Public)
    }

    pub fn reads_body(&self) -> bool {
        let scopes = match &self.access {
            Access::Nobody | Access::Public => return false,
            Access::CapabilityCall | Access::Mcp(_) => return true,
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
