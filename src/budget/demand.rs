//! What a request asks of the budgets.

use std::net::{IpAddr, Ipv6Addr};

use super::{RouteRate, refusal, window};
use crate::denial::Denial;
use crate::fingerprint::Fingerprint;
use crate::policy::Permit;
use crate::policy::route::Route;
use crate::policy::signature::Nonce;
use crate::share::Owner;
use crate::time::Moment;
use crate::token::Issuer;
use crate::trust::Caller;

/// The budgets that one request counts against.
#[derive(Clone, Copy)]
pub struct Demand<'a> {
    pub account: Fingerprint,
    pub per_minute: Option<u64>,
    pub total: Option<u64>,
    /// Unix seconds; the total is remembered until then.
    pub expires_at: i64,
    pub rate: Option<&'a RouteRate>,
    pub payer: Payer,
    /// Set for a peer, which mints its own tokens and so has room of its own for all kinds.
    pub peer: Option<Fingerprint>,
}

/// Each kind has its own room in memory, so that one cannot crowd out another.
#[derive(Clone, Copy, PartialEq)]
pub enum Payer {
    Token,
    /// A client of a public route.
    Address,
    /// A signed request's id, which has a total of one.
    Request,
}

impl<'a> Demand<'a> {
    /// `None` if the request has no budget to count against.
    pub fn of(permit: &Permit<'a>, client: IpAddr) -> Option<Self> {
        match permit.caller() {
            Some(caller) => Self::on_route(permit.route(), caller),
            None => Some(Self {
                rate: Some(permit.route().rule.rate.as_ref()?),
                ..Self::unlimited(Fingerprint(network_of(client).octets()), Payer::Address)
            }),
        }
    }

    /// `None` if neither the token nor the route has a budget.
    pub(super) fn on_route(route: &'a Route, caller: &Caller) -> Option<Self> {
        let demand = Self { rate: route.rule.rate.as_ref(), ..Self::of_token(caller) };
        (demand.rate.is_some() || demand.per_minute.or(demand.total).is_some()).then_some(demand)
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

    pub(super) fn of_nonce(nonce: &Nonce, issuer: &Issuer) -> Self {
        Self {
            total: Some(1),
            expires_at: nonce.stale_at.seconds() + 1,
            peer: issuer.peer.as_ref().map(|peer| peer.account),
            ..Self::unlimited(nonce.id, Payer::Request)
        }
    }

    pub(super) fn of_peer(issuer: &'a Issuer) -> Option<Self> {
        let peer = issuer.peer.as_ref()?;
        Some(Self {
            rate: Some(peer.rate.as_ref()?),
            ..Self::unlimited(peer.account, Payer::Token)
        })
    }

    fn unlimited(account: Fingerprint, payer: Payer) -> Self {
        Self {
            account,
            per_minute: None,
            total: None,
            expires_at: i64::MAX,
            rate: None,
            payer,
            peer: None,
        }
    }

    /// Whose share of its table the account takes.
    pub(super) fn owner(&self, caller: Option<&Caller>) -> Owner {
        match (caller, self.payer) {
            (Some(caller), _) => caller.owner(),
            (None, Payer::Address) => Owner::address(self.account.0.into()),
            (None, _) => Owner::subject(self.account),
        }
    }

    /// Refuses what cannot pass with `used` calls of the total made, however long it waits.
    pub fn check_possible(&self, used: u64) -> Result<(), Denial> {
        match (self.total, self.per_minute) {
            (Some(total), _) if used >= total => Err(refusal::spent(total)),
            (_, Some(0)) => Err(refusal::over_token_rate(0, window::MINUTE)),
            _ => Ok(()),
        }
    }
}

/// One IPv6 client has a whole /64 to choose from.
pub fn network_of(client: IpAddr) -> Ipv6Addr {
    match client.to_canonical() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => (address.to_bits() >> 64 << 64).into(),
    }
}
