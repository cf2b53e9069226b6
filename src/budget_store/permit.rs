//! Everything that one permitted request counts against: its id, its token and route, its peer.

use std::net::IpAddr;

use super::{Budgets, Charge};
use crate::budget::Demand;
use crate::denial::{Denial, Reason};
use crate::policy::route::Route;
use crate::policy::{Permit, dpop};
use crate::trust::Caller;

impl Budgets {
    /// Refuses a token that is spent, or over its own, its route's or its peer's rate.
    /// It spends nothing and leaves no state, so a later charge can still be refused.
    pub async fn check_available(&self, route: &Route, caller: &Caller) -> Result<(), Denial> {
        let demands = [Demand::on_route(route, caller, true), Demand::shared_on(route, caller)];
        self.check_all(&demands, caller).await
    }

    async fn check_all(
        &self,
        demands: &[Option<Demand<'_>>],
        caller: &Caller,
    ) -> Result<(), Denial> {
        for demand in demands.iter().flatten() {
            self.check(demand).await?;
        }
        if let Some(demand) = Demand::of_peer(caller.issuer()) {
            self.check(&demand).await.map_err(about_peer)?;
        }
        Ok(())
    }

    /// Charges all of a request's budgets, or none.
    pub async fn charge_for<'a>(
        &'a self,
        permit: &Permit<'a>,
        client: IpAddr,
    ) -> Result<Option<Charge<'a>>, Denial> {
        let own = Demand::of(permit, client);
        let caller = permit.caller().map(|caller| &**caller);
        let shared = caller.and_then(|caller| Demand::shared_on(permit.route(), caller));
        let shared = shared.map(|demand| demand.for_message_of(permit));
        let of_tool = Demand::of_tool(permit);
        if let Some(caller) = caller
            && (permit.nonce().is_some()
                || caller.issuer().peer.is_some()
                || own.and(shared).or(of_tool).is_some())
        {
            return Box::pin(self.charge_in_turn(permit, caller, own, [shared, of_tool])).await;
        }
        match own.or(shared) {
            Some(demand) => self.charge(demand, caller).await.map(Some),
            None => Ok(None),
        }
    }

    /// Charges the request id, the token, further rates and the peer. In that order a replay spends
    /// nothing, and a token over its own limit spends nothing of others'. The id is held from
    /// the start so that a concurrent copy is refused, and is given back only if this request is
    /// refused.
    async fn charge_in_turn<'a>(
        &'a self,
        permit: &Permit<'a>,
        caller: &Caller,
        own: Option<Demand<'a>>,
        rates: [Option<Demand<'a>>; 2],
    ) -> Result<Option<Charge<'a>>, Denial> {
        let nonce = permit.nonce().map(|nonce| Demand::of_nonce(nonce, caller.issuer()));
        let peer = Demand::of_peer(caller.issuer());
        // Check first, because undoing a local charge costs two disk writes for an id and is
        // impossible for a route's rate. Redis can undo everything, and a check there would cost a
        // round trip.
        let [shared, of_tool] = rates;
        let has_several = [own, shared, of_tool, peer].iter().flatten().count() > 1;
        if self.redis.is_none() && (nonce.is_some() || has_several) {
            self.check_all(&[own, shared, of_tool], caller).await?;
        }
        let mut id_charge = None;
        let mut token_charge = None;
        let mut rate_charges = Vec::new();
        let outcome = async {
            if let Some(nonce) = nonce {
                id_charge = Some(
                    self.charge(nonce, Some(caller)).await.map_err(|it| about_id(it, caller))?,
                );
            }
            if let Some(own) = own {
                token_charge = Some(self.charge(own, Some(caller)).await?);
            }
            for rate in rates.into_iter().flatten() {
                rate_charges.push(self.charge(rate, Some(caller)).await?);
            }
            if let Some(peer) = peer {
                self.charge(peer, None).await.map_err(about_peer)?.set_delivered(true);
            }
            Ok(())
        };
        if let Err(denial) = outcome.await {
            for charge in rate_charges.into_iter().chain(token_charge).chain(id_charge) {
                charge.cancel().await;
            }
            return Err(denial);
        }
        for mut charge in rate_charges.into_iter().chain(id_charge) {
            charge.set_delivered(true);
        }
        Ok(token_charge)
    }
}

fn about_id(denial: Denial, caller: &Caller) -> Denial {
    match denial.reason {
        Reason::TokenSpent if caller.claims().key_bound => {
            dpop::invalid("the DPoP proof has been used")
        }
        Reason::TokenSpent => Reason::InvalidSignature.because("the request id has been used"),
        _ => denial,
    }
}

fn about_peer(mut denial: Denial) -> Denial {
    if denial.reason == Reason::RateLimited {
        denial.message = "the peer community's rate limit is reached".into();
    }
    denial
}
