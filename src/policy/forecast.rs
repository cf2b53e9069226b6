//! What a policy would say to a request that is known only from its audit record.

use std::borrow::Cow;

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method};

use super::Policy;
use super::route::{Access, Route};
use super::router::Matched;
use super::template::{Template, Values};
use crate::denial::{Denial, Reason};
use crate::support::json::Object;

pub struct Recorded<'r> {
    pub method: Method,
    pub host: Option<&'r str>,
    pub path: &'r str,
    pub holder: Option<Holder<'r>>,
}

/// What the record says of a token that was verified.
pub struct Holder<'r> {
    pub issuer: &'r str,
    pub subject: &'r str,
    pub scopes: Vec<&'r str>,
}

pub struct Forecast<'p> {
    pub route: Option<&'p Route>,
    /// The scopes that the route asks for. Of alternatives, one.
    pub needs: Vec<String>,
    pub refusal: Option<Reason>,
    /// The route also goes by the body or by claims, which a record does not hold.
    pub is_partial: bool,
}

struct PathOnly<'m>(&'m Matched<'m, 'm>);

impl Values for PathOnly<'_> {
    fn body(&self) -> &Object<'_> {
        Object::EMPTY
    }

    fn path_parameter(&self, name: &str) -> Result<Option<Cow<'_, str>>, Denial> {
        self.0.param(name)
    }
}

impl Policy {
    pub fn forecast(&self, request: &Recorded) -> Forecast<'_> {
        let mut forecast =
            Forecast { route: None, needs: Vec::new(), refusal: None, is_partial: false };
        forecast.refusal = self.try_on(request, &mut forecast).err();
        forecast
    }

    fn try_on<'p>(&'p self, request: &Recorded, forecast: &mut Forecast<'p>) -> Result<(), Reason> {
        let host = request.host.and_then(|host| HeaderValue::from_str(host).ok());
        let headers = HeaderMap::from_iter(host.map(|host| (HOST, host)));
        let routes = self.router.for_host(&headers).map_err(|denial| denial.reason)?;
        let matched = routes
            .resolve(&request.method, request.path.as_bytes())
            .map_err(|denial| denial.reason)?;
        if !matched.route.is_configured() {
            return Err(Reason::NoRoute);
        }
        let rule = &forecast.route.insert(matched.route).rule;
        let values = PathOnly(&matched);
        let (templates, needs_all): (&[Template], _) = match &rule.access {
            Access::Public => return Ok(()),
            Access::AllScopes(templates) => (templates, true),
            Access::AnyScope(templates) => (templates, false),
            _ => (&[], true),
        };
        let scopes: Vec<_> = templates.iter().filter_map(|it| it.fill(&values).ok()).collect();
        forecast.is_partial = rule.reads_body() || !rule.claims.0.is_empty();
        let count = if needs_all { scopes.len() } else { 1 };
        forecast.needs = scopes.iter().take(count).map(|scope| scope.text().to_owned()).collect();
        let Some(holder) = &request.holder else {
            return if rule.needs_token() { Err(Reason::TokenMissing) } else { Ok(()) };
        };
        let issuer =
            self.trust.issuers().iter().find(|it| *it.name == *holder.issuer && rule.accepts(it));
        let covers = issuer.ok_or(Reason::TokenInvalid)?.format.covers;
        let mut held =
            scopes.iter().filter(|needed| holder.scopes.iter().any(|it| covers(it, needed)));
        let is_covered = if needs_all {
            held.count() == scopes.len()
        } else {
            let chosen =
                held.next().inspect(|scope| forecast.needs = vec![scope.text().to_owned()]);
            chosen.is_some() || scopes.len() < templates.len()
        };
        let subject = rule.subject.as_ref().and_then(|subject| subject.fill(&values).ok());
        if !is_covered || subject.is_some_and(|it| it.text() != holder.subject) {
            return Err(Reason::TokenScopeInsufficient);
        }
        Ok(())
    }
}
