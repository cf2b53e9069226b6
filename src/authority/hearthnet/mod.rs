//! HearthNet's API: capability calls under `/bus/v1`, and the event log under `/sync/v1`.

mod calls;
mod event_log;
mod issue_request;
mod node;

pub use self::calls::CommunityToken;
