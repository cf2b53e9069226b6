//! Where budgets are counted: in this sidecar's memory and ledger, or in Redis.

pub mod ledger;
mod local;
mod permit;
pub mod redis_store;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::local::{Local, Spend};
use self::redis_store::{Receipt, RedisStore};
use crate::budget::{Demand, Payer, refusal};
use crate::denial::Denial;
use crate::support::store::Store;
use crate::trust::Caller;

pub struct Budgets {
    pub local: Local,
    pub redis: Option<Arc<RedisStore>>,
}

/// How many calls have been made.
pub struct Used {
    pub total: u64,
    pub this_minute: u64,
}

/// A spend that is given back unless the upstream may have seen the request.
pub enum Charge<'a> {
    Local(Spend<'a>),
    Redis(RedisSpend),
}

pub struct RedisSpend {
    receipt: Option<Box<Receipt>>,
    delivered: bool,
}

impl Budgets {
    pub fn new(store: Store, capacity: usize, redis: Option<redis_store::Settings>) -> Self {
        Self { local: Local::new(store, capacity), redis: redis.map(RedisStore::start) }
    }

    async fn check(&self, demand: &Demand<'_>) -> Result<(), Denial> {
        demand.check_possible(0)?;
        if let Some(redis) = &self.redis {
            match Box::pin(redis.check(demand)).await {
                Ok(verdict) => return verdict,
                Err(_) if redis.settings.local_on_outage => {}
                Err(outage) => return Err(refusal::unrecorded(outage)),
            }
        }
        self.local.check(demand).await
    }

    /// `caller` is the one whose token or request id the demand is for.
    async fn charge<'a>(
        &'a self,
        demand: Demand<'a>,
        caller: Option<&Caller>,
    ) -> Result<Charge<'a>, Denial> {
        demand.check_possible(0)?;
        if let Some(redis) = &self.redis {
            match Box::pin(redis.charge(&demand)).await {
                Ok(receipt) => {
                    return Ok(Charge::Redis(RedisSpend {
                        receipt: Some(Box::new(receipt?)),
                        delivered: false,
                    }));
                }
                // During an outage, count locally if the operator allows it. Public routes always
                // do, since they have no token whose budget could be overspent.
                Err(_) if redis.settings.local_on_outage || demand.payer == Payer::Address => {
                    redis.count(redis_store::LOCAL_FALLBACK);
                }
                Err(outage) => return Err(refusal::unrecorded(outage)),
            }
        }
        self.local.charge(demand, || demand.owner(caller)).await.map(Charge::Local)
    }

    pub async fn used(&self, demand: &Demand<'_>) -> anyhow::Result<Used> {
        match &self.redis {
            Some(redis) if demand.total.or(demand.per_minute).is_some() => redis.used(demand).await,
            _ => Ok(self.local.used(demand).await?),
        }
    }
}

impl Charge<'_> {
    pub fn set_delivered(&mut self, delivered: bool) {
        match self {
            Self::Local(spend) => spend.delivered = delivered,
            Self::Redis(spend) => spend.delivered = delivered,
        }
    }

    /// Takes the charge back because the request was refused after all.
    async fn cancel(self) {
        match self {
            Self::Local(spend) => spend.cancel(),
            Self::Redis(mut spend) => {
                if let Some(receipt) = spend.owed() {
                    // In a task, so that a client who hangs up does not interrupt it.
                    _ = tokio::spawn(receipt.cancel()).await;
                }
            }
        }
    }

    /// Like dropping the charge, but waits for any refund, so that the caller can retry at another
    /// replica at once.
    pub async fn settle(mut self) {
        if let Self::Redis(spend) = &mut self
            && let Some(receipt) = spend.owed()
        {
            Box::pin(receipt.refund()).await;
        }
    }
}

impl RedisSpend {
    fn owed(&mut self) -> Option<Box<Receipt>> {
        self.receipt.take().filter(|_| !self.delivered)
    }
}

impl Drop for RedisSpend {
    fn drop(&mut self) {
        if let (Some(receipt), Ok(runtime)) = (self.owed(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(receipt.refund());
        }
    }
}
