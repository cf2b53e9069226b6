//! Where revocations are learnt from, besides the admin port and the fleet.

pub mod broker;
pub mod event_log;

use crate::revocation_store::Revocations;
use crate::telemetry::health::FeedHealth;

pub enum Feed {
    EventLog(event_log::EventLog),
    Broker(broker::Broker),
}

impl Feed {
    pub async fn follow(&self, revocations: &Revocations) {
        match self {
            Self::EventLog(feed) => feed.follow(revocations).await,
            Self::Broker(broker) => broker.follow(revocations).await,
        }
    }

    pub fn health(&self) -> &FeedHealth {
        match self {
            Self::EventLog(feed) => &feed.health,
            Self::Broker(broker) => &broker.health,
        }
    }
}
