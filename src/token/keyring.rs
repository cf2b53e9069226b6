//! The keys of a JWT or AgentWrit issuer: those in the configuration and those last fetched.

use std::sync::Arc;

use parking_lot::RwLock;

use super::iss::TENANT;
use super::jws::{Header, Jws};
use super::{Claims, KeyValidity, Signed, Unproven};
use crate::key::PublicKey;
use crate::key::algorithm::Algorithm;
use crate::key::jose::JoseKey;
use crate::support::text::{listed, quoted};

pub struct KeyRing {
    fixed: Vec<Trusted>,
    fetched: RwLock<Fetched>,
    algorithms: Vec<Algorithm>,
}

enum Fetched {
    NoSource,
    /// Never fetched, or too long ago.
    Missing,
    Keys(Arc<[Trusted]>),
}

#[derive(Clone)]
pub struct Trusted {
    key: JoseKey,
    /// What AgentWrit uses as `kid`.
    thumbprint: Option<String>,
    key_validity: KeyValidity,
}

/// Which keys a `kid` can mean besides one published under it.
#[derive(Clone, Copy, PartialEq)]
pub enum KidRule<'a> {
    /// With a tenant, a key that is published for another tenant does not count.
    AnyKeyWithoutOne {
        tenant: Option<&'a str>,
    },
    Thumbprint,
}

impl KeyRing {
    pub fn new(fixed: Vec<JoseKey>, algorithms: Vec<Algorithm>, has_source: bool) -> Self {
        let fetched = RwLock::new(if has_source { Fetched::Missing } else { Fetched::NoSource });
        Self { fixed: fixed.into_iter().map(Trusted::new).collect(), fetched, algorithms }
    }

    pub fn fetched(&self) -> Option<Vec<JoseKey>> {
        self.fetched
            .read()
            .keys()
            .map(|keys| keys.iter().map(|trusted| trusted.key.clone()).collect())
    }

    pub(super) fn names(&self) -> Vec<Arc<str>> {
        let fixed = self.fixed.iter().map(|trusted| trusted.key.clone());
        let keys = fixed.chain(self.fetched().into_iter().flatten());
        keys.filter(|key| !key.is_secret()).map(|key| key.name).collect()
    }

    /// Replaces the fetched keys. Tokens that were verified by a key that is now gone stop being
    /// valid.
    pub fn set_fetched(&self, keys: Option<Vec<JoseKey>>) {
        let mut fetched = self.fetched.write();
        let mut before = fetched.keys().map(|keys| keys.to_vec()).unwrap_or_default();
        let keep_standing = |key: JoseKey| {
            let is_same = |old: &Trusted| {
                (&old.key.name, &old.key.kid, &old.key.issuer, &old.key.algorithms)
                    == (&key.name, &key.kid, &key.issuer, &key.algorithms)
            };
            let known = before.iter().position(is_same);
            known.map_or_else(|| Trusted::new(key), |index| before.swap_remove(index))
        };
        *fetched = keys.map_or(Fetched::Missing, |keys| {
            Fetched::Keys(keys.into_iter().map(keep_standing).collect())
        });
        for dropped in before {
            dropped.key_validity.withdraw();
        }
    }

    pub fn authenticate(
        &self,
        jws: Jws,
        header: &Header,
        rule: KidRule,
        claims: Claims,
    ) -> Result<Signed, Unproven> {
        let algorithm = header.algorithm;
        let kid = header.kid.as_deref();
        if !self.algorithms.contains(&algorithm) {
            let why = format!("{algorithm:?} is not among the issuer's algorithms");
            return Err(Unproven::OtherKey {
                why,
                trusted: format!("those are {:?}", self.algorithms),
            });
        }
        let (fetched, has_source) = {
            let fetched = self.fetched.read();
            (fetched.keys(), !matches!(*fetched, Fetched::NoSource))
        };
        let all = || self.fixed.iter().chain(fetched.iter().flat_map(|keys| keys.iter()));
        let is_named = |trusted: &Trusted| {
            kid.is_some()
                && (trusted.key.kid.as_deref() == kid
                    || rule == KidRule::Thumbprint && trusted.thumbprint.as_deref() == kid)
        };
        let mismatch = || {
            let kids = listed(all().filter_map(|it| it.key.kid.as_deref().map(quoted)));
            let kid = listed(kid.map(quoted));
            format!("its kid is {kid}, with {algorithm:?}; the trusted kids are {kids}")
        };
        let may_be_meant = |trusted: &&Trusted| match rule {
            KidRule::Thumbprint => kid.is_none() || is_named(trusted),
            KidRule::AnyKeyWithoutOne { tenant } => {
                let is_for_tenant = Option::zip(trusted.key.issuer.as_ref(), tenant).is_none_or(
                    |(issuer, tenant)| {
                        issuer.contains(TENANT) || issuer.split('/').any(|it| it == tenant)
                    },
                );
                is_for_tenant && (kid.is_none() || is_named(trusted) || trusted.key.kid.is_none())
            }
        };
        let candidates = || {
            all().filter(may_be_meant).filter(|trusted| trusted.key.algorithms.contains(&algorithm))
        };
        match candidates()
            .find(|trusted| trusted.key.signed(algorithm, jws.signed.as_bytes(), &jws.signature))
        {
            Some(trusted) => Ok(Signed {
                key_validity: Some(trusted.key_validity.clone()),
                payload: Some(jws.payload),
                ..Signed::by(trusted.key.name.clone(), claims)
            }),
            None if has_source && !all().any(is_named) && (kid.is_some() || fetched.is_none()) => {
                Err(Unproven::UnknownKey {
                    source_is_down: fetched.is_none(),
                    mismatch: mismatch(),
                })
            }
            None if candidates().next().is_some() => Err(Unproven::Forged),
            None => {
                let why = "no trusted key has the token's kid and algorithm".into();
                Err(Unproven::OtherKey { why, trusted: mismatch() })
            }
        }
    }

    pub(super) fn any_ed25519(&self, signed: impl Fn(&PublicKey) -> bool) -> bool {
        let fetched = self.fetched.read().keys();
        let all = self.fixed.iter().chain(fetched.iter().flat_map(|keys| keys.iter()));
        all.filter_map(|trusted| trusted.key.ed25519()).any(signed)
    }
}

impl Fetched {
    fn keys(&self) -> Option<Arc<[Trusted]>> {
        match self {
            Self::Keys(keys) => Some(Arc::clone(keys)),
            Self::NoSource | Self::Missing => None,
        }
    }
}

impl Trusted {
    fn new(key: JoseKey) -> Self {
        Self {
            thumbprint: key.ed25519().map(PublicKey::thumbprint),
            key,
            key_validity: KeyValidity::default(),
        }
    }
}
