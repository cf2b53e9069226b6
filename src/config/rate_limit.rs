//! A route's `rate_limit`.

use std::num::NonZeroU32;

use governor::Quota;
use serde::Deserialize;

use crate::budget::RouteRate;
use crate::policy::rate_limit::RateLimit;
use crate::support::json::Pointer;
use crate::support::units::Rate;
use crate::trust::derived::{Derivations, RateKey};

#[derive(Deserialize)]
#[serde(try_from = "RateTable")]
pub struct RateSetting {
    quota: Quota,
    by: By,
}

enum By {
    Token,
    Subject,
    Claim(Pointer),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RateTable {
    per_second: Option<NonZeroU32>,
    per_minute: Option<NonZeroU32>,
    burst: Option<NonZeroU32>,
    by: Option<String>,
}

impl TryFrom<RateTable> for RateSetting {
    type Error = &'static str;

    fn try_from(table: RateTable) -> Result<Self, Self::Error> {
        let Rate(quota) = Rate::new(table.per_second, table.per_minute, table.burst)?;
        let by = match table.by.as_deref() {
            None | Some("token") => By::Token,
            Some("subject") => By::Subject,
            Some(pointer) => By::Claim(
                Pointer::parse(pointer)
                    .ok_or("`by` is \"token\", \"subject\", or a claim such as \"/org\"")?,
            ),
        };
        Ok(Self { quota, by })
    }
}

impl RateSetting {
    pub fn is_shared(&self) -> bool {
        !matches!(self.by, By::Token)
    }

    /// `name` sets this limit apart from every other of the configuration.
    pub fn limit(&self, name: &str, derivations: &mut Derivations) -> RateLimit {
        let key = match &self.by {
            By::Token => None,
            By::Subject => Some(RateKey::Subject),
            By::Claim(pointer) => Some(RateKey::Claim(derivations.claim(pointer.clone()))),
        };
        RateLimit {
            rate: RouteRate::new(name, self.quota),
            by: key.map(|key| derivations.rate_key(key)),
        }
    }
}
