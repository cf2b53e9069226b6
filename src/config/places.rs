//! The keys that say where a request carries its token.

use anyhow::{Context, ensure};
use http::HeaderName;
use http::header::{
    CONNECTION, CONTENT_LENGTH, COOKIE, HOST, SEC_WEBSOCKET_PROTOCOL, TRANSFER_ENCODING, UPGRADE,
};
use toml::Spanned;

use super::source::Source;
use crate::policy::credential::Places;
use crate::support::units::Texts;

/// The keys that the top level and a route both have.
pub struct PlaceKeys<'a> {
    pub header: &'a Option<Spanned<String>>,
    pub scheme: &'a Option<Spanned<Texts>>,
    pub basic: Option<bool>,
    pub subprotocol: &'a Option<Spanned<String>>,
}

impl PlaceKeys<'_> {
    pub fn is_any_set(&self) -> bool {
        self.header.is_some()
            || self.scheme.is_some()
            || self.basic == Some(true)
            || self.subprotocol.is_some()
    }

    /// `inherited`, with each key that is set here in place of its own.
    pub fn over(&self, inherited: &Places, source: &Source) -> anyhow::Result<Places> {
        let replaces = self.header.is_some() || self.scheme.is_some() || self.subprotocol.is_some();
        // With `token_basic = false`, a route leaves passwords to its service.
        let replaced = replaces.then(|| Places { basic: false, ..inherited.clone() }.into());
        let inherited = inherited.clone();
        let schemes = source.at_optional(self.scheme, |Texts(names)| {
            names.iter().map(|name| scheme(name)).collect()
        })?;
        let subprotocol = source.at_optional(self.subprotocol, |start| plain_name(start))?;
        let header = source.at_optional(self.header, |name| header(name))?;
        Ok(Places {
            replaced,
            header: header.or(inherited.header),
            schemes: schemes.unwrap_or(inherited.schemes),
            basic: self.basic.unwrap_or(inherited.basic),
            subprotocol: subprotocol.or(inherited.subprotocol),
            ..inherited
        })
    }
}

fn header(name: &str) -> anyhow::Result<HeaderName> {
    let header = name.parse().ok().with_context(|| format!("\"{name}\" is not a header's name"))?;
    ensure!(header != COOKIE, "name the cookie in a route's `token_cookie` instead");
    ensure!(header != SEC_WEBSOCKET_PROTOCOL, "set `token_subprotocol` instead");
    ensure!(
        ![HOST, CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING, UPGRADE].contains(&header),
        "HTTP itself needs {name}, so it cannot hold a token"
    );
    Ok(header)
}

fn scheme(name: &str) -> anyhow::Result<String> {
    ensure!(!name.eq_ignore_ascii_case("basic"), "for Basic, set `token_basic = true` instead");
    plain_name(name)
}

pub fn plain_name(name: &str) -> anyhow::Result<String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    ensure!(
        !name.is_empty() && name.bytes().all(is_plain),
        "use a name of letters, digits, -, _ and ."
    );
    Ok(name.to_owned())
}
