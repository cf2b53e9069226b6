//! Other ways to name a method or path than the request line, which some frameworks obey.

use http::Method;
use http::request::Parts;

use super::router::{HostRoutes, Matched};
use crate::denial::{Denial, Reason};
use crate::support::headers::folds_to;

const METHOD_HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
pub const PATH_HEADERS: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Refuses a request whose override would take it out from under the rule that judges it.
/// Returns the other methods that its overrides name, of those that act on a second path or echo
/// the request.
pub(super) fn check(
    routes: &HostRoutes,
    head: &Parts,
    path: &[u8],
    matched: &Matched,
) -> Result<Vec<Method>, Denial> {
    // Some servers upper-case the method, and would run `delete` as DELETE.
    if head.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase()) {
        return Err(Reason::BadRequest.because("the method must be in upper case"));
    }
    let mut methods = Vec::new();
    let mut keeps_rule = |method: &[u8]| {
        let Ok(method) = Method::from_bytes(&method.to_ascii_uppercase()) else { return false };
        let other = routes.resolve(&method, path);
        if method != head.method
            && (super::other_paths::may_name_second_path(&method) || echoes(&method))
            && !methods.contains(&method)
        {
            methods.push(method);
        }
        other.is_ok_and(|other| other.route.rule == matched.route.rule)
    };
    let refuse = |name: &str| {
        Err(Reason::BadRequest.because(format!("{name} names a request under another rule")))
    };
    for (name, value) in head.headers.iter().filter(|(name, _)| name.as_str().starts_with('x')) {
        let is_one_of = |names: &[&str]| names.iter().any(|known| folds_to(name, known));
        let is_same_target =
            || head.uri.path_and_query().is_some_and(|target| value == target.as_str());
        if is_one_of(&METHOD_HEADERS) && !keeps_rule(value.as_bytes())
            || is_one_of(&PATH_HEADERS) && !is_same_target()
        {
            return refuse(name.as_str());
        }
    }
    if let Some(query) = head.uri.query()
        && super::query::values(query, "_method").any(|method| !keeps_rule(method.as_bytes()))
    {
        return refuse("_method");
    }
    Ok(methods)
}

/// Whether a server answers this method with the request's own headers. TRACK is IIS's TRACE.
pub(super) fn echoes(method: &Method) -> bool {
    method == Method::TRACE || method == "TRACK"
}
