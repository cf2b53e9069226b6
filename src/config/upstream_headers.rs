//! `upstream_headers` and `upstream_basic`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderName;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, EXPECT, HOST, TRAILER};
use serde::Deserialize;
use toml::Spanned;
use zeroize::Zeroizing;

use super::braces;
use super::source::Source;
use crate::policy::upstream_headers::{Header, Part, ReservedHeaders, UpstreamHeaders};
use crate::proxy::is_hop_by_hop;
use crate::support::files;
use crate::support::headers::{fold_together, folds_to, folds_to_prefix};
use crate::support::json::Pointer;
use crate::trust::derived::{Derivations, MemoId};

pub type HeadersTable = BTreeMap<String, Spanned<String>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BasicTable {
    user: Spanned<String>,
    password_file: Spanned<PathBuf>,
}

/// Gathers the headers of the top level and of every route.
#[derive(Default)]
pub struct HeadersBuilder {
    pub reserved: ReservedHeaders,
    /// Routes that make the same headers from a token share one copy of them.
    memos: Vec<(Vec<Header>, MemoId)>,
}

impl HeadersBuilder {
    /// The headers that one level states.
    pub fn read(
        &mut self,
        table: &HeadersTable,
        basic: Option<&BasicTable>,
        derivations: &mut Derivations,
        source: &Source,
    ) -> anyhow::Result<Vec<Header>> {
        let mut headers = Vec::from_iter(basic.map(|basic| basic.header(source)).transpose()?);
        for (spelling, value) in table {
            let header = source.at(value, |value| {
                let name = settable_name(spelling)?;
                if let Some(twin) = headers.iter().find(|it| fold_together(&it.name, &name)) {
                    let has_basic = basic.is_some() && name == AUTHORIZATION;
                    let twin = if has_basic { "`upstream_basic`" } else { &twin.spelling };
                    bail!("{spelling} and {twin} set the same header; keep one");
                }
                if let Some(twin) = self.reserved.find(&name).filter(|twin| twin.name != name) {
                    bail!("servers take {spelling} for {}; use one spelling", twin.name);
                }
                let parts = parse_value(value, derivations, source.base())
                    .with_context(|| format!("the value of {spelling}"))?;
                Ok(Header { name, spelling: spelling.clone(), parts })
            })?;
            headers.push(header);
        }
        for header in &headers {
            self.reserved.add(header);
        }
        Ok(headers)
    }

    /// A route's headers: its own, and those of `inherited` that it does not replace.
    pub fn combine<'h>(
        &mut self,
        own: &'h [Header],
        inherited: impl Iterator<Item = &'h Header>,
        derivations: &mut Derivations,
    ) -> UpstreamHeaders {
        let inherited = inherited.filter(|header| own.iter().all(|it| it.name != header.name));
        let mut all: Vec<_> =
            inherited.chain(own).filter(|it| !it.parts.is_empty()).cloned().collect();
        all.sort_by(|a, b| a.name.as_str().cmp(b.name.as_str()));
        let (of_token, others): (Vec<_>, _) =
            all.into_iter().partition(|header| header.needs_token() && !header.holds_secret());
        let of_token = (!of_token.is_empty()).then(|| {
            self.memos.iter().find(|(known, _)| *known == of_token).cloned().unwrap_or_else(|| {
                let entry = (of_token, derivations.memo());
                self.memos.push(entry.clone());
                entry
            })
        });
        UpstreamHeaders { of_token, others }
    }
}

impl BasicTable {
    fn header(&self, source: &Source) -> anyhow::Result<Header> {
        let user = source.at(&self.user, |user| {
            ensure!(
                !user.contains(|c: char| c == ':' || c.is_control()),
                "a Basic user name cannot hold a colon or a control character"
            );
            Ok(user)
        })?;
        let password =
            source.at(&self.password_file, |path| secret_in(&source.base().join(path)))?;
        let pair = Zeroizing::new(format!("{user}:{}", *password));
        let secret = Part::Secret(BASE64_STANDARD.encode(&*pair).into());
        let parts = vec![Part::Text("Basic ".into()), secret];
        Ok(Header { name: AUTHORIZATION, spelling: "Authorization".into(), parts })
    }
}

fn settable_name(spelling: &str) -> anyhow::Result<HeaderName> {
    let name = spelling.parse::<HeaderName>().ok();
    let name = name.with_context(|| format!("\"{spelling}\" is not a header's name"))?;
    let folded =
        spelling.replace(|c: char| !c.is_ascii_alphanumeric(), "-").parse::<HeaderName>()?;
    ensure!(name != HOST, "set Host with `rewrite_host`");
    ensure!(
        !is_hop_by_hop(&folded) && ![CONTENT_LENGTH, EXPECT, TRAILER].contains(&folded),
        "{spelling} belongs to one connection or frames the body, so it cannot be set"
    );
    ensure!(
        !folds_to_prefix(&name, "x-capgate-")
            && !["x-forwarded-for", "x-request-id"].iter().any(|ours| folds_to(&name, ours)),
        "capgate sets {spelling} itself; choose another name"
    );
    Ok(name)
}

fn parse_value(
    text: &str,
    derivations: &mut Derivations,
    folder: &Path,
) -> anyhow::Result<Vec<Part>> {
    ensure!(!text.contains(char::is_control), "it has a line break or another control character");
    let part = |part| match part {
        braces::Part::Text(text) => Ok(Part::Text(text)),
        braces::Part::Hole(hole) => parse_hole(hole, derivations, folder),
    };
    braces::split(text.trim())?.into_iter().map(part).collect()
}

fn parse_hole(hole: &str, derivations: &mut Derivations, folder: &Path) -> anyhow::Result<Part> {
    Ok(match hole.split_once(':').unwrap_or((hole, "")) {
        ("subject", "") => Part::Subject,
        ("issuer", "") => Part::Issuer,
        ("claim", pointer) => {
            let pointer =
                Pointer::parse(pointer).context("write a JSON Pointer, as in {claim:/email}")?;
            Part::Claim(derivations.claim(pointer))
        }
        ("file", path) if !path.is_empty() => Part::Secret(secret_in(&folder.join(path))?),
        ("env", name) if !name.is_empty() && !name.contains('=') => {
            // The error of `var` would quote a value that is not Unicode.
            let value = std::env::var(name).ok().map(Zeroizing::new);
            let value = value.with_context(|| format!("the variable {name} is not set"))?;
            Part::Secret(one_line(&value).with_context(|| format!("the variable {name}"))?)
        }
        _ => bail!(
            "between braces, write {{claim:/pointer}}, {{subject}}, {{issuer}}, {{file:PATH}} or \
             {{env:NAME}}; write {{{{ for a brace of its own"
        ),
    })
}

pub fn secret_in(path: &Path) -> anyhow::Result<Zeroizing<String>> {
    one_line(&files::read_text(path)?).with_context(|| path.display().to_string())
}

fn one_line(secret: &str) -> anyhow::Result<Zeroizing<String>> {
    let secret = secret.trim_end_matches(['\r', '\n']);
    ensure!(!secret.trim().is_empty(), "it is empty");
    ensure!(
        !secret.contains(char::is_control),
        "it has more than one line, or a control character"
    );
    Ok(secret.to_owned().into())
}
