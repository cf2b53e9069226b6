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
    /// Set for a federated peer. It mints its own tokens, so its accounts get a table of their own.
    pub peer: Option<Fingerprint>,
}

/// Whose account a demand is on. Each kind has its own table, so that one cannot crowd out another.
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

    /// Refuses a call that no amount of waiting would allow, given `used` calls of the total.
    pub fn check_possible(&self, used: u64) -> Result<(), Denial> {
        match (self.total, self.per_minute) {
            (Some(total), _) if used >= total => Err(refusal::spent(total)),
            (_, Some(0)) => Err(refusal::over_token_rate(0, window::MINUTE)),
            _ => Ok(()),
        }
    }
}

/// The network that counts as one client. For IPv6 that is a /64, since a host can pick any address
/// in it.
pub fn network_of(client: IpAddr) -> Ipv6Addr {
    match client.to_canonical() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => (address.to_bits() >> 64 << 64).into(),
    }
}
