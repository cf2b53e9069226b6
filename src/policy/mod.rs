//! The one decision: request facts in, a [`Permit`] or a [`Denial`](crate::denial::Denial) out.
//! No I/O.

pub mod body;
pub mod call;
mod community;
pub mod constraints;
mod coverage;
pub mod credential;
mod demand;
mod findings;
mod identify;
mod judge;
mod other_paths;
mod overrides;
pub mod pattern;
mod permit;
mod query;
pub mod question;
mod review;
pub mod route;
pub mod router;
pub mod signature;
mod spelling;
pub mod template;
#[cfg(test)]
mod tests;
mod upgrade;
mod url;

use self::constraints::MustState;
pub use self::findings::Findings;
pub use self::judge::Judge;
pub use self::permit::Permit;
pub use self::review::Admission;
use self::router::Router;
use crate::trust::Trust;

/// The rules of one configuration.
pub struct Policy {
    /// Differs between any two loads.
    pub serial: u64,
    pub router: Router,
    pub trust: Trust,
    pub must_state: MustState,
    pub forward_token: bool,
    /// The largest body that a decision reads.
    pub body_limit: usize,
}
