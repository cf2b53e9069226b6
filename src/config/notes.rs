//! Advice on a configuration that may well be sound. `check --strict` does not fail on it.

use super::Config;
use crate::policy::route::Route;
use crate::policy::upstream_headers::Header;

impl Config {
    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.notes_on_issuers.clone();
        let mut providers =
            self.trust().issuers().iter().filter_map(|issuer| issuer.oauth.as_ref());
        if self.policy().public_url.is_none()
            && providers.any(|it| it.require_binding && !it.allow_unproven_binding)
        {
            notes.push("set `public_url`, or tokens that are bound by DPoP are all refused".into());
        }
        if self.forward_auth.is_some() && self.proxy.asking_proxy.proxy.is_none() {
            notes.push(
                "set `proxy` under [forward_auth], so that only your proxy's way of naming a \
                 request counts"
                    .into(),
            );
        }
        let routes = self.policy().router.routes().iter().filter(|route| route.is_configured());
        let routes: Vec<_> = routes.collect();
        let headers = || routes.iter().flat_map(|route| route.rule.upstream_headers.all());
        if self.forward_auth.is_some() && headers().any(Header::holds_secret) {
            notes.push("forward auth returns no secret; have your proxy add the service's".into());
        }
        notes.extend(routes.iter().find_map(|route| self.note_on_shared_names(route)));
        for (position, route) in routes.iter().enumerate() {
            let earlier = routes[..position].iter().find(|it| self.is_second_way_to(route, it));
            notes.extend(earlier.map(|earlier| {
                format!(
                    "the routes '{}' and '{}' have different rules and reach the same path of one \
                     upstream; callers choose their Host and path, so they can use either rule",
                    earlier.name, route.name
                )
            }));
        }
        notes
    }

    fn note_on_shared_names(&self, route: &Route) -> Option<String> {
        let header = route.rule.upstream_headers.all().find(|header| header.omits_issuer())?;
        let mut issuers = self.trust().issuers().iter().filter(|issuer| route.rule.accepts(issuer));
        let (first, second) = issuers.next().zip(issuers.next())?;
        Some(format!(
            "the issuers '{}' and '{}' can both put any value in {} on the route '{}'; add \
             {{issuer}} to it, or set the route's `issuers`",
            first.name, second.name, header.spelling, route.name
        ))
    }

    fn is_second_way_to(&self, route: &Route, other: &Route) -> bool {
        let upstreams = self.proxy.upstream_of(route).zip(self.proxy.upstream_of(other));
        !route.competes_for_paths(other)
            && upstreams.is_some_and(|(ours, theirs)| ours.is_same_server(theirs))
            && route.rule != other.rule
            && route.reaches_same_as(other)
    }
}
