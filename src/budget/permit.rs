//! Everything that one permitted request counts against: its id, its token and route, its peer.

use std::net::IpAddr;

use super::{Budgets, Charge, Demand};
use crate::denial::{Denial, Reason};
use crate::policy::Permit;

impl Budgets {
    /// In this order, a replay uses up nothing, and a token over its own limit nothing of its peer's.
    pub async fn charge_for<'a>(
        &'a self,
        permit: &Permit<'a>,
        client: IpAddr,
    ) -> Result<Option<Charge<'a>>, Denial> {
        if let (Some(nonce), Some(caller)) = (permit.nonce(), permit.caller()) {
            Box::pin(self.use_up(Demand::of_nonce(nonce, caller.issuer()))).await?;
        }
        let charge = match Demand::of(permit, client) {
            Some(demand) => {
                Some(self.charge(demand, permit.caller().map(|caller| &caller.bookmark)).await?)
            }
            None => None,
        };
        match permit.caller().and_then(|caller| Demand::of_peer(caller.issuer())) {
            Some(demand) => Box::pin(self.charge_peer(demand, charge)).await,
            None => Ok(charge),
        }
    }

    async fn use_up(&self, nonce: Demand<'_>) -> Result<(), Denial> {
        let mut charge = self.charge(nonce, None).await.map_err(|denial| match denial.reason {
            Reason::TokenSpent => Reason::InvalidSignature.because("the request id has been used"),
            _ => denial,
        })?;
        charge.set_delivered(true);
        Ok(())
    }

    async fn charge_peer<'a>(
        &self,
        demand: Demand<'_>,
        token: Option<Charge<'a>>,
    ) -> Result<Option<Charge<'a>>, Denial> {
        let mut denial = match self.charge(demand, None).await {
            Ok(mut charge) => {
                charge.set_delivered(true);
                return Ok(token);
            }
            Err(denial) => denial,
        };
        if let Some(charge) = token {
            charge.settle().await;
        }
        if denial.reason == Reason::RateLimited {
            denial.message = "the peer community's rate limit is reached".into();
        }
        Err(denial)
    }
}
