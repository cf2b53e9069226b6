//! `grants`, which makes an issuer a federated peer.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, ensure};
use serde::Deserialize;

use crate::budget::RouteRate;
use crate::support::fingerprint::Fingerprint;
use crate::support::time::Moment;
use crate::support::units::{Rate, Texts};
use crate::token::hearthnet::Version;
use crate::token::peer::Peer;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GrantsTable {
    capabilities: Texts,
    #[serde(default)]
    params: BTreeMap<String, Texts>,
    /// A string, or TOML's own date-time.
    expires: Option<toml::Value>,
    rate_limit: Option<Rate>,
}

impl GrantsTable {
    pub(super) fn peer(&self, community: Arc<str>) -> anyhow::Result<Peer> {
        for capability in &self.capabilities.0 {
            let (name, version) = capability.split_once('@').unwrap_or((capability, "1"));
            ensure!(
                !name.is_empty() && !name.contains(['*', ' ']) && Version::parse(version).is_some(),
                "\"{capability}\" is not a capability; write each as name or name@1.0, without wildcards"
            );
        }
        Ok(Peer {
            account: Fingerprint::of(&["peer", &community]),
            community,
            capabilities: self.capabilities.0.iter().map(|text| text.as_str().into()).collect(),
            params: self
                .params
                .iter()
                .map(|(name, values)| (name.clone(), values.0.clone()))
                .collect(),
            expires_at: self.expires.as_ref().map(moment).transpose()?,
            rate: self.rate_limit.map(|Rate(quota)| RouteRate::new("peer", quota)),
        })
    }
}

fn moment(value: &toml::Value) -> anyhow::Result<Moment> {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let date = text.parse::<jiff::Timestamp>().ok();
    Ok(date.context("write `expires` with its time zone, as \"2027-06-01T00:00:00Z\"")?.into())
}
