//! What a revocation is, and the set of those in force. `revocation_store` keeps them.
//!
//! None is ever forgotten, because an id does not tell how long its token lives.

pub mod event;
mod proof;
mod record;
mod set;
pub mod summary;
mod target;

pub use self::proof::{Operators, Proof};
pub use self::record::{LONGEST_REASON, LONGEST_TARGET, Level, Reach, Revocation};
pub use self::set::{RevocationKeys, RevocationSet};
pub use self::target::{Target, WRONG_SIGNATURE};
