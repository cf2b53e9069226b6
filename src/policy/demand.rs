//! Which budgets a permitted request counts against.

use std::net::IpAddr;

use super::Permit;
use super::rate_limit::RateLimit;
use super::route::Route;
use super::signature::Nonce;
use crate::budget::share::Owner;
use crate::budget::{Demand, Payer, network_of};
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;
use crate::token::Issuer;
use crate::trust::Caller;

impl<'a> Demand<'a> {
    /// `None` if the request has no budget to count against.
    pub fn of(permit: &Permit<'a>, client: IpAddr) -> Option<Self> {
        match permit.caller() {
            Some(caller) => {
                let is_counted = permit.mcp().is_none_or(|mcp| mcp.terms.does_work);
                Self::on_route(permit.route(), caller, is_counted)
                    .map(|it| it.for_message_of(permit))
            }
            None => Some(Self {
                rate: Some(&permit.route().rule.rate.as_ref()?.rate),
                ..Self::unlimited(Fingerprint(network_of(client).octets()), Payer::Address)
            }),
        }
    }

    /// What counts against the token's own account. `None` if nothing does.
    pub fn on_route(route: &'a Route, caller: &Caller, counts_in_total: bool) -> Option<Self> {
        let own_rate = route.rule.rate.as_ref().filter(|limit| limit.by.is_none());
        let mut demand = Self { rate: own_rate.map(|limit| &limit.rate), ..Self::of_token(caller) };
        demand.total = demand.total.filter(|_| counts_in_total);
        (demand.rate.is_some() || demand.per_minute.or(demand.total).is_some()).then_some(demand)
    }

    /// The route's rate, if the token shares it with others.
    pub fn shared_on(route: &'a Route, caller: &Caller) -> Option<Self> {
        let limit = route.rule.rate.as_ref().filter(|limit| limit.by.is_some())?;
        Some(Self::of_rate(limit, caller))
    }

    /// Replies and cancellations count apart, at the same rates, so that a call can be finished.
    pub fn for_message_of(self, permit: &Permit) -> Self {
        match permit.mcp().filter(|mcp| mcp.terms.belongs_to_call) {
            Some(_) => Self {
                account: Fingerprint::of(&["replies of", &self.account.to_string()]),
                ..self
            },
            None => self,
        }
    }

    /// The rate of the MCP tool, prompt or resource that the request uses.
    pub fn of_tool(permit: &Permit<'a>) -> Option<Self> {
        Some(Self::of_rate(permit.mcp()?.terms.rate?, permit.caller()?))
    }

    fn of_rate(limit: &'a RateLimit, caller: &Caller) -> Self {
        Self {
            rate: Some(&limit.rate),
            peer: caller.issuer().peer.as_ref().map(|peer| peer.account),
            ..Self::unlimited(caller.account_by(limit.by), Payer::Token)
        }
    }

    pub fn of_token(caller: &Caller) -> Self {
        let claims = caller.claims();
        Self {
            per_minute: claims.per_minute,
            total: claims.total,
            expires_at: claims.expires_at.map_or(i64::MAX, Moment::seconds),
            peer: caller.issuer().peer.as_ref().map(|peer| peer.account),
            ..Self::unlimited(caller.account, Payer::Token)
        }
    }

    pub fn of_nonce(nonce: &Nonce, issuer: &Issuer) -> Self {
        Self {
            total: Some(1),
            expires_at: nonce.stale_at.seconds() + 1,
            peer: issuer.peer.as_ref().map(|peer| peer.account),
            ..Self::unlimited(nonce.id, Payer::Request)
        }
    }

    pub fn of_peer(issuer: &'a Issuer) -> Option<Self> {
        let peer = issuer.peer.as_ref()?;
        Some(Self {
            rate: Some(peer.rate.as_ref()?),
            ..Self::unlimited(peer.account, Payer::Token)
        })
    }

    /// Whose share of its table the account takes.
    pub fn owner(&self, caller: Option<&Caller>) -> Owner {
        match (caller, self.payer) {
            (Some(caller), _) => caller.owner(),
            (None, Payer::Address) => Owner::address(self.account.0.into()),
            (None, _) => Owner::subject(self.account),
        }
    }
}
