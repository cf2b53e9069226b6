//! CORS, for a service that knows nothing of it or whose preflights a token check would refuse.

use std::time::Duration;

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

pub struct Cors {
    /// `*` is every origin.
    pub origins: Vec<String>,
    pub allow_credentials: bool,
    pub expose_headers: HeaderValue,
    pub max_age: Duration,
}

impl Cors {
    fn allowed_origin<'h>(&self, headers: &'h HeaderMap) -> Option<&'h HeaderValue> {
        let origin = headers.get(ORIGIN)?;
        let is_named = |known: &String| {
            known == "*" || known.as_bytes().eq_ignore_ascii_case(origin.as_bytes())
        };
        self.origins.iter().any(is_named).then_some(origin)
    }

    /// Answers a preflight. It allows any method and header, because the real request is judged
    /// anyway, and the page can then read why it was refused.
    #[inline(never)]
    pub fn preflight(&self, head: &Parts) -> Option<Response<()>> {
        let method = head
            .headers
            .get(ACCESS_CONTROL_REQUEST_METHOD)
            .filter(|_| head.method == Method::OPTIONS)?;
        self.allowed_origin(&head.headers)?;
        let mut response = Response::new(());
        *response.status_mut() = StatusCode::NO_CONTENT;
        let headers = response.headers_mut();
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
        for asked in head.headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, asked.clone());
        }
        headers.insert(ACCESS_CONTROL_MAX_AGE, self.max_age.as_secs().into());
        headers.insert(
            VARY,
            HeaderValue::from_static(
                "Access-Control-Request-Method, Access-Control-Request-Headers",
            ),
        );
        Some(response)
    }

    #[inline(never)]
    pub fn mark(&self, request: &HeaderMap, response: &mut HeaderMap) {
        response.append(VARY, HeaderValue::from_static("Origin"));
        let Some(origin) = self.allowed_origin(request) else { return };
        response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone());
        response.append(ACCESS_CONTROL_EXPOSE_HEADERS, self.expose_headers.clone());
        if self.allow_credentials {
            response.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        } else {
            // Drop the upstream's header: together with the origin that we add, it would let any
            // such page send cookies.
            response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
        }
    }
}
