//! Every body either arrives whole or visibly fails.

mod closing;
mod old_upstreams;
mod random;
mod stalls;
