//! Other ways to name a method or path than the request line, which some frameworks obey.

use http::Method;
use http::request::Parts;

use super::router::{HostRoutes, Matched};
use crate::denial::{Denial, Reason};
use crate::support::headers::folds_to;

const METHOD_HEADERS: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];
pub const PATH_HEADERS: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Each override of the method: where it stands, and the method, if it names one.
fn of_method(head: &Parts) -> impl Iterator<Item = (&str, Option<Method>)> {
    let method = |text: &[u8]| Method::from_bytes(&text.to_ascii_uppercase()).ok();
    let headers = head.headers.iter().filter(|(name, _)| {
        name.as_str().starts_with('x') && METHOD_HEADERS.iter().any(|known| folds_to(name, known))
    });
    let in_query = head.uri.query().into_iter().flat_map(|it| super::query::values(it, "_method"));
    let headers = headers.map(move |(name, value)| (name.as_str(), method(value.as_bytes())));
    headers.chain(in_query.map(move |text| ("_method", method(text.as_bytes()))))
}

/// Every method that the service may run for this request.
pub(super) fn methods(head: &Parts) -> impl Iterator<Item = Method> {
    of_method(head).filter_map(|(_, method)| method).chain([head.method.clone()])
}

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
    let refusal = |name: &str| {
        Reason::BadRequest.because(format!("{name} names a request under another rule"))
    };
    for (name, value) in head.headers.iter().filter(|(name, _)| name.as_str().starts_with('x')) {
        if PATH_HEADERS.iter().any(|known| folds_to(name, known))
            && head.uri.path_and_query().is_none_or(|target| value != target.as_str())
        {
            return Err(refusal(name.as_str()));
        }
    }
    let keeps_rule = |method: &Method| {
        routes.resolve(method, path).is_ok_and(|other| other.route.rule == matched.route.rule)
    };
    let mut methods = Vec::new();
    for (place, method) in of_method(head) {
        let method = method.filter(keeps_rule).ok_or_else(|| refusal(place))?;
        if method != head.method
            && (may_name_second_path(&method) || echoes(&method))
            && !methods.contains(&method)
        {
            methods.push(method);
        }
    }
    Ok(methods)
}

pub(super) fn may_name_second_path(method: &Method) -> bool {
    matches!(method.as_str(), "MOVE" | "COPY" | "BMOVE" | "BCOPY" | "PUT")
}

/// Whether a server answers this method with the request's own headers. TRACK is IIS's TRACE.
pub(super) fn echoes(method: &Method) -> bool {
    method == Method::TRACE || method == "TRACK"
}
