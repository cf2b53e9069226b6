//! The one decision: request facts in, a [`Permit`] or a [`Denial`](crate::denial::Denial) out.
//! No I/O.

pub mod binding;
pub mod body;
pub mod call;
pub mod claims;
mod community;
pub mod constraints;
mod coverage;
pub mod credential;
mod demand;
pub mod dpop;
mod findings;
pub mod forecast;
pub mod host;
mod identify;
mod judge;
pub mod mcp;
mod mcp_request;
mod member;
pub mod other_paths;
pub mod overrides;
pub mod pattern;
mod permit;
pub mod public_url;
mod query;
pub mod question;
pub mod rate_limit;
mod review;
pub mod rewrite;
pub mod route;
pub mod router;
pub mod signature;
mod spelling;
pub mod template;
#[cfg(test)]
mod tests;
mod upgrade;
pub mod upstream_headers;
pub mod url;

use std::sync::Arc;

use self::constraints::MustState;
pub use self::findings::Findings;
pub use self::judge::{Judge, path_to_route};
pub use self::mcp_request::McpPermit;
pub use self::permit::Permit;
use self::public_url::PublicUrl;
pub use self::review::Admission;
use self::router::Router;
use self::upstream_headers::ReservedHeaders;
use crate::trust::Trust;

/// The rules of one configuration.
pub struct Policy {
    /// Differs between any two loads.
    pub serial: u64,
    pub router: Router,
    pub trust: Trust,
    pub must_state: MustState,
    pub public_url: Option<PublicUrl>,
    pub forward_token: bool,
    pub reserved_headers: Arc<ReservedHeaders>,
    /// The largest body that a decision reads, unless its route has a limit of its own.
    pub body_limit: usize,
}

impl Policy {
    fn body_limit_of(&self, route: &route::Route) -> usize {
        route.inspected_body.unwrap_or(self.body_limit)
    }
}
