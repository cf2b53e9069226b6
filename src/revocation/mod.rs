//! What revocations and restores are, and the set of them. `revocation_store` keeps it on disk.

mod conditions;
mod entry;
pub mod event;
#[cfg(test)]
pub mod examples;
mod index;
mod keys;
mod level;
pub mod logout;
mod operators;
mod proof;
mod reach;
mod record;
mod retention;
mod set;
pub mod source_tag;
pub mod summary;
mod target;
mod terms;
#[cfg(test)]
mod tests;

pub use self::conditions::{Conditions, Expiry, check_times};
pub use self::keys::{RevocationKeys, targets};
pub use self::level::Level;
pub use self::operators::Operators;
pub use self::proof::Proof;
pub use self::reach::Reach;
pub use self::record::{
    LONGEST_REASON, LONGEST_TARGET, Lift, MOST_TWINS, Record, Repeats, Restore, Revocation,
};
pub use self::retention::Dropped;
pub use self::set::RevocationSet;
pub use self::target::{Target, WRONG_SIGNATURE, check_issued_before};
pub use self::terms::Terms;
