//! A `rate_limit`, of a route or of an MCP tool.

use crate::budget::RouteRate;
use crate::trust::derived::RateKeyId;

#[derive(Clone, Copy, PartialEq)]
pub struct RateLimit {
    pub rate: RouteRate,
    /// What the tokens that share it have in common. `None` if each token has its own.
    pub by: Option<RateKeyId>,
}
