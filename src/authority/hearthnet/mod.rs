//! HearthNet's API: capability calls under `/bus/v1`, and the event log under `/sync/v1`.

mod calls;
mod event_log;

pub use self::calls::CommunityToken;
