//! Properties that every format must have.

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use ed25519_dalek::SigningKey;
use jsonwebtoken::{Algorithm, EncodingKey};
use proptest::prelude::*;

use super::keyring::KeyRing;
use super::*;
use crate::key::jose::JoseKey;
use crate::key::{self, secret::Secret};

const NOW: i64 = 1_781_000_000;
const SECRET: [u8; 32] = [9; 32];

fn signer() -> SigningKey {
    SigningKey::from_bytes(&[1; 32])
}

fn any_claims() -> impl Strategy<Value = Claims> {
    let scopes = prop::collection::vec("[a-z]{1,5}:[a-z]{1,5}:[^\\s\\x00]{1,12}", 1..4);
    ("[^*\\x1e][^\\x1e]{0,20}", scopes, any::<u64>(), 1..86_400i64).prop_map(
        |(subject, scopes, id, life)| Claims {
            id: format!("{id:016x}"),
            subject,
            issued_by: Some("broker".into()),
            audiences: vec!["api".into()],
            issued_at: Some(Moment::from_seconds(NOW)),
            expires_at: Some(Moment::from_seconds(NOW + life)),
            scopes,
            chain_root: Some("mara".into()),
            ..Claims::default()
        },
    )
}

/// A token of `format`, and an issuer that trusts it. All use the same key or secret.
fn minted(format: &'static Format, claims: &Claims) -> (String, Arc<Issuer>) {
    let key = signer();
    let public = key::public(&key);
    let shared = JoseKey::from_secret("secret".into(), &SECRET);
    let keys = Arc::new(KeyRing::new(
        vec![public.clone().into(), shared],
        key::algorithm::Algorithm::ALL.to_vec(),
        false,
    ));
    let (token, verifier): (_, Box<dyn Verifier>) = match format.name {
        "hearthnet" => (
            hearthnet::mint(
                claims,
                hearthnet::Extras { max_uses: None, issued_via: "manual".into() },
                &key,
            ),
            Box::new(hearthnet::Signers {
                roster: super::roster::Roster::new(
                    [public].into_iter().collect(),
                    Default::default(),
                    false,
                ),
                is_peer: false,
            }),
        ),
        "agentid" => (
            agentid::mint(claims, &key).map(hex::encode),
            Box::new(agentid::Agents::new(vec![public], false)),
        ),
        "joy" => {
            let delegated_by = "mara".into();
            let ai_member = claims.subject.clone();
            let delegation = joy::Delegation {
                delegated_by,
                ai_member,
                delegator_key: public.clone(),
                binding_key: public,
            };
            (joy::mint(claims, &key, &key), Box::new(joy::Delegations(vec![delegation])))
        }
        "continuity" => (
            continuity::mint(claims, &SECRET),
            Box::new(continuity::Secrets {
                signer: "secret".into(),
                secrets: vec![Secret::new(SECRET.into())],
            }),
        ),
        "agentwrit" => (
            agentwrit::mint(claims, agentwrit::Extras::default(), &key),
            Box::new(agentwrit::Broker {
                iss: Some("broker".into()),
                others: Vec::new(),
                keys,
                scope_claim: None,
            }),
        ),
        _ => {
            let signer = jwt::Signer {
                key: EncodingKey::from_secret(&SECRET).unwrap(),
                algorithm: Algorithm::HS256,
                kid: None,
            };
            let claims = Claims { issued_by: Some("provider".into()), ..claims.clone() };
            let provider = jwt::Provider {
                iss: iss::Iss(vec!["provider".into()]),
                allow_missing_iss: false,
                keys,
                names: Default::default(),
                token_types: Vec::new(),
            };
            (jwt::mint(&claims, serde_json::Map::new(), &signer), Box::new(provider))
        }
    };
    let issuer = Issuer {
        name: "test".into(),
        id_in_fleet: None,
        names_with_same_id: Default::default(),
        format,
        verifier,
        audiences: vec!["api".into()],
        allow_missing_audience: format.resumes_session,
        allow_bearer_tokens: true,
        oauth: None,
        single_use: false,
        max_ttl: format.default_max_ttl,
        clock_skew: Duration::ZERO,
        community: None,
        peer: None,
        require_signature: false,
        member_calls: None,
    };
    (token.unwrap(), Arc::new(issuer))
}

fn verify(issuer: &Arc<Issuer>, token: &str) -> Option<Claims> {
    issuer.verify(token, Moment::from_seconds(NOW)).ok().map(|grant| grant.claims().clone())
}

#[test]
fn what_is_minted_verifies_under_its_own_format_and_no_other() {
    crate::support::seeded::check(48, any_claims(), |claims| {
        let all: Vec<_> = FORMATS.iter().map(|format| minted(format, &claims)).collect();
        for (token, issuer) in &all {
            let verified = verify(issuer, token).unwrap_or_else(|| panic!("{token}"));
            assert!(issuer.format.fits(token));
            assert_eq!(
                (&verified.subject, verified.expires_at),
                (&claims.subject, claims.expires_at)
            );
            if !issuer.format.resumes_session {
                assert_eq!((&verified.id, &verified.scopes), (&claims.id, &claims.scopes));
            }
            let bare = token.trim_start_matches("hntoken://v1/");
            for (_, other) in all.iter().filter(|(_, other)| !Arc::ptr_eq(other, issuer)) {
                for disguise in [token.clone(), bare.to_owned(), format!("hntoken://v1/{bare}")] {
                    assert_eq!(
                        verify(other, &disguise),
                        None,
                        "{} took {disguise}",
                        other.format.name
                    );
                }
            }
        }
    });
}

/// The token with one bit changed, below its text encoding.
fn with_bit_flipped(
    format: &Format,
    token: &str,
    position: prop::sample::Index,
    bit: u8,
) -> String {
    let flip = |mut bytes: Vec<u8>, length: usize| {
        bytes[position.index(length)] ^= 1 << bit;
        bytes
    };
    let flip_any = |bytes: Vec<u8>| flip(bytes.clone(), bytes.len());
    match format.name {
        "agentid" => hex::encode(flip_any(hex::decode(token).unwrap())),
        "joy" => {
            let json = BASE64_STANDARD.decode(&token[6..]).unwrap();
            let signed_length =
                str::from_utf8(&json).unwrap().rfind(r#","delegator_signature""#).unwrap();
            format!("joy_t_{}", BASE64_STANDARD.encode(flip(json, signed_length)))
        }
        _ => {
            let (prefix, compact) = token.split_at(if format.name == "hearthnet" { 13 } else { 0 });
            let parts: Vec<_> = compact
                .split('.')
                .map(|part| BASE64_URL_SAFE_NO_PAD.decode(part).unwrap())
                .collect();
            let mut flipped = flip_any(parts.concat()).into_iter();
            let encode = |part: &Vec<u8>| {
                BASE64_URL_SAFE_NO_PAD.encode(flipped.by_ref().take(part.len()).collect::<Vec<_>>())
            };
            format!("{prefix}{}", parts.iter().map(encode).collect::<Vec<_>>().join("."))
        }
    }
}

#[test]
fn no_change_to_signed_bytes_is_accepted() {
    let flips = prop::collection::vec((any::<prop::sample::Index>(), 0..8u8), 40);
    crate::support::seeded::check(16, (any_claims(), flips), |(claims, flips)| {
        for format in FORMATS {
            let (token, issuer) = minted(format, &claims);
            for &(position, bit) in &flips {
                let changed = with_bit_flipped(format, &token, position, bit);
                // Joy signs the claims written afresh, so `z` for `Z` changes no signed byte.
                let same_statement = verify(&issuer, &token).filter(|_| format.name == "joy");
                assert!(
                    verify(&issuer, &changed).is_none_or(|it| Some(it) == same_statement),
                    "{changed}"
                );
            }
        }
    });
}

#[test]
fn no_truncated_token_is_accepted() {
    crate::support::seeded::check(2, any_claims(), |claims| {
        for format in FORMATS {
            let (token, issuer) = minted(format, &claims);
            for length in 0..token.len() {
                assert_eq!(verify(&issuer, &token[..length]), None, "{}", &token[..length]);
            }
        }
    });
}
