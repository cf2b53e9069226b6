//! The rules of budgets: a token's calls a minute and its total, a route's rate, and each caller's
//! share of what all have in common. `budget_store` keeps the counts.

pub mod account;
mod demand;
mod rate;
pub mod refusal;
pub mod share;
pub mod window;

pub use self::demand::{Demand, Payer, network_of};
pub use self::rate::RouteRate;
