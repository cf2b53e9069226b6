//! The set's behaviour, seen from outside.

mod coverage;
mod merging;
mod restores;
mod retention;
mod version_1;
