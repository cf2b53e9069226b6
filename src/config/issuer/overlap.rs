//! Issuers that could take each other's tokens.

use std::sync::Arc;

use toml::Spanned;

use super::IssuerTable;
use super::table::entries;
use crate::config::source::Source;
use crate::policy::router::Router;
use crate::support::units::Texts;
use crate::token::Issuer;

type Built<'a> = (&'a IssuerTable, &'a Arc<Issuer>);

fn pairs<'a>(
    tables: &'a [IssuerTable],
    issuers: &'a [Arc<Issuer>],
) -> impl Iterator<Item = (Built<'a>, Built<'a>)> {
    let all = move || tables.iter().zip(issuers);
    all()
        .enumerate()
        .flat_map(move |(position, later)| all().take(position).map(move |first| (first, later)))
}

/// An opaque token is sent to its issuer, so its text must show which one that is.
pub fn check_opaque_apart(
    tables: &[IssuerTable],
    issuers: &[Arc<Issuer>],
    router: &Router,
    source: &Source,
) -> anyhow::Result<()> {
    for ((first_table, first), (later_table, later)) in pairs(tables, issuers) {
        let [a, b] =
            [first_table, later_table].map(|it| it.token_prefix.as_deref().unwrap_or_default());
        let mut routes =
            router.routes().iter().filter(|route| route.rule.needs_token() || route.rule.optional);
        if first.is_opaque()
            && later.is_opaque()
            && (a.starts_with(b) || b.starts_with(a))
            && let Some(route) = routes.find(|it| it.rule.accepts(first) && it.rule.accepts(later))
        {
            let message = format!(
                "the route '{}' takes this issuer and '{}', whose tokens cannot be told apart; give \
                 each a distinct `token_prefix`, or name one under the route's `issuers`",
                route.name, first.name
            );
            return Err(source.error(later_table.name.span(), message));
        }
    }
    Ok(())
}

/// Notes on the issuers all of whose tokens an earlier one admits first, on every route.
pub fn never_reached(
    tables: &[IssuerTable],
    issuers: &[Arc<Issuer>],
    router: &Router,
) -> Vec<String> {
    let is_hidden = |(first, later): &(Built, Built)| {
        let mut routes = router.routes().iter().filter(|route| route.rule.accepts(later.1));
        admits_all_of(*first, *later) && routes.all(|route| route.rule.accepts(first.1))
    };
    let note = |((_, first), (_, later)): (Built, Built)| {
        format!(
            "issuer '{}' is never used, because '{}' comes first and admits all of its tokens; merge \
             the two, swap them, or name one under a route's `issuers`",
            later.name, first.name
        )
    };
    pairs(tables, issuers).filter(is_hidden).map(note).collect()
}

fn admits_all_of((first, first_issuer): Built, (later, later_issuer): Built) -> bool {
    let includes = |wider: &Option<Spanned<Texts>>, narrower: &Option<Spanned<Texts>>| {
        entries(narrower).iter().all(|entry| entries(wider).contains(entry))
    };
    let limits_no_more = |wider: &Option<Spanned<Texts>>, narrower: &Option<Spanned<Texts>>| {
        wider.is_none() || narrower.is_some() && includes(wider, narrower)
    };
    let allows =
        |wider: Option<bool>, narrower: Option<bool>| wider == Some(true) || narrower != Some(true);
    let has_condition =
        |(name, value)| later.claims.as_ref().and_then(|it| it.get::<String>(name)) == Some(value);
    ["jwt", "agentwrit"].contains(&first_issuer.format.name)
        && (&first.format, &first.jwks_url, &first.discovery_url, &first.audience_claim)
            == (&later.format, &later.jwks_url, &later.discovery_url, &later.audience_claim)
        && includes(&first.iss, &later.iss)
        && includes(&first.audience, &later.audience)
        && includes(&first.keys, &later.keys)
        && includes(&first.secret_files, &later.secret_files)
        && limits_no_more(&first.algorithms, &later.algorithms)
        && limits_no_more(&first.token_types, &later.token_types)
        && allows(first.allow_missing_audience, later.allow_missing_audience)
        && allows(first.allow_missing_iss, later.allow_missing_iss)
        && allows(later.require_binding, first.require_binding)
        && first.claims.iter().flatten().all(has_condition)
        && first_issuer
            .max_ttl
            .is_none_or(|longest| later_issuer.max_ttl.is_some_and(|it| it <= longest))
}
