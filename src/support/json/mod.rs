//! JSON that can be read in only one way.
//!
//! capgate judges a body that another parser then acts on, so whatever parsers disagree about is
//! refused: repeated keys, keys that differ only in case, bad Unicode, text after the value.

pub mod canonical;
mod pointer;
mod value;

pub use self::pointer::Pointer;
pub use self::value::{Json, JsonError, Object, fold_case, items, parse_object, read};
