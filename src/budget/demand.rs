//! What a request asks of the budgets.

use std::net::{IpAddr, Ipv6Addr};

use super::{RouteRate, refusal, window};
use crate::denial::Denial;
use crate::support::fingerprint::Fingerprint;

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
    pub fn unlimited(account: Fingerprint, payer: Payer) -> Self {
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
