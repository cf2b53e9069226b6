//! The community that a request says it is about, in `X-HearthNet-Community`.

use http::HeaderMap;

use super::call;
use super::signature::COMMUNITY;
use crate::denial::{Denial, Reason};
use crate::key;
use crate::support::text::{listed, quoted};
use crate::token::{Issuer, hearthnet};

/// Checks that the header names the audience or the community of one of `issuers`, if they have
/// any.
pub(super) fn check<'a>(
    headers: &HeaderMap,
    issuers: impl IntoIterator<Item = &'a Issuer>,
) -> Result<(), Denial> {
    if !crate::support::headers::has(headers, &COMMUNITY) {
        return Ok(());
    }
    let Some(named) = call::header(headers, &COMMUNITY)?.filter(|named| !named.is_empty()) else {
        return Ok(());
    };
    let known: Vec<_> = (issuers.into_iter())
        .filter(|issuer| issuer.format.name == hearthnet::FORMAT.name)
        .flat_map(|issuer| {
            [issuer.audiences.first().map(String::as_str), issuer.community.as_deref()]
        })
        .flatten()
        .collect();
    if known.is_empty() || known.contains(&key::canonical(named).as_str()) {
        return Ok(());
    }
    Err(Reason::NotFederated
        .because(format!("the call is not federated as {}", quoted(named)))
        .with_mismatch(format!(
            "the known communities are {}",
            listed(known.into_iter().map(quoted))
        )))
}
