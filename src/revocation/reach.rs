//! Whose tokens a revocation applies to.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::Serialize;

use crate::token::Grant;

/// Whose tokens a revocation applies to. It is never wider than its author's right to revoke.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Reach {
    All,
    /// The `[[issuer]]` of this name.
    Issuer(Arc<str>),
    /// The HearthNet community with this id, whatever each sidecar calls it: its members' tokens,
    /// and those that its peers address to it.
    Community(Arc<str>),
    /// Only what this key signed.
    Signer(Arc<str>),
    /// The jwt and opaque issuers with this `iss`, whatever each sidecar calls them.
    Provider(Arc<str>),
}

impl Reach {
    pub fn includes(&self, grant: &Grant) -> bool {
        match self {
            Self::All => true,
            Self::Issuer(name) => *name == grant.issuer().name,
            Self::Community(id) => {
                let issuer = grant.issuer();
                issuer.community.as_ref() == Some(id)
                    || issuer.peer.is_some() && issuer.audiences.iter().any(|it| **it == **id)
            }
            Self::Signer(key) => key == grant.signer(),
            // One provider may have several names, but each tenant of one is on its own.
            Self::Provider(iss) => grant.issuer().oauth.as_ref().is_some_and(|oauth| {
                let named = grant.claims().issued_by.as_deref().unwrap_or(iss);
                oauth.iss.admits(iss, oauth.iss.tenant_in(named))
            }),
        }
    }
}

impl fmt::Display for Reach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Issuer(name) => write!(f, "issuer:{name}"),
            Self::Community(id) => write!(f, "community:{id}"),
            Self::Signer(key) => write!(f, "signer:{key}"),
            Self::Provider(iss) => write!(f, "iss:{iss}"),
        }
    }
}

impl FromStr for Reach {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once(':') {
            None if text == "all" => Ok(Self::All),
            Some(("issuer", name)) => Ok(Self::Issuer(name.into())),
            Some(("community", id)) => Ok(Self::Community(id.into())),
            Some(("signer", key)) => Ok(Self::Signer(key.into())),
            Some(("iss", iss)) => Ok(Self::Provider(iss.into())),
            _ => Err("unknown reach"),
        }
    }
}

impl Serialize for Reach {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
