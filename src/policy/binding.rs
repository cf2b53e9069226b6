//! Tokens that are useless when stolen: the request must prove that it holds a key or a certificate.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64URL;
use http::HeaderName;
use http::header::{AUTHORIZATION, HOST};
use http::request::Parts;
use sha2::{Digest, Sha256};

use super::credential::{Credential, has_dpop_scheme};
use super::public_url::PublicUrl;
use super::route::Route;
use super::signature::Nonce;
use super::{dpop, host};
use crate::denial::{Denial, Reason};
use crate::support::text::quoted;
use crate::support::time::Moment;
use crate::trust::Caller;

pub const DPOP: HeaderName = HeaderName::from_static("dpop");

/// A request extension: the client has proved that it holds the certificate with this SHA-256.
#[derive(Clone, Copy)]
pub struct ClientCertificate([u8; 32]);

impl ClientCertificate {
    pub fn of(der: &[u8]) -> Self {
        Self(Sha256::digest(der).into())
    }

    fn thumbprint(self) -> String {
        BASE64URL.encode(self.0)
    }
}

pub(super) struct Request<'a> {
    pub head: &'a Parts,
    pub route: &'a Route,
    pub credential: &'a Credential<'a>,
    pub public_url: Option<&'a PublicUrl>,
}

impl Request<'_> {
    /// Returns the id of a DPoP proof, which may be used once.
    pub fn check(
        &self,
        caller: &Caller,
        now: impl Fn() -> Moment,
    ) -> Result<Option<Nonce>, Denial> {
        let is_in_authorization = self.credential.header == Some(AUTHORIZATION);
        let claims_dpop = is_in_authorization && has_dpop_scheme(&self.head.headers);
        if claims_dpop && !caller.claims().key_bound {
            return Err(unproven("the token is not bound to a key; send it as Bearer", false));
        }
        let Some(binding) = caller.binding_to_prove() else { return Ok(None) };
        if let Some(thumbprint) = &binding.certificate {
            self.check_certificate(thumbprint)?;
        }
        let Some(thumbprint) = &binding.key else { return Ok(None) };
        if is_in_authorization && !claims_dpop {
            let why =
                "the token is bound to a key (cnf); send it with the scheme DPoP, and a proof";
            return Err(unproven(why, true));
        }
        self.check_proof(caller, thumbprint, now()).map(Some)
    }

    fn check_certificate(&self, thumbprint: &str) -> Result<(), Denial> {
        let why = match self.head.extensions.get::<ClientCertificate>() {
            Some(shown) if shown.thumbprint() == thumbprint => return Ok(()),
            Some(shown) => {
                let both = format!(
                    "it names {}, and the one shown is '{}'",
                    quoted(thumbprint),
                    shown.thumbprint()
                );
                return Err(unproven(
                    "the token is bound to another client certificate (cnf)",
                    false,
                )
                .with_mismatch(both));
            }
            None => "the token is bound to a client certificate (cnf), and none was shown",
        };
        Err(unproven(why, false))
    }

    #[inline(never)]
    fn check_proof(
        &self,
        caller: &Caller,
        key_thumbprint: &str,
        now: Moment,
    ) -> Result<Nonce, Denial> {
        let mut proofs = self.head.headers.get_all(DPOP).into_iter();
        let (Some(proof), None) = (proofs.next(), proofs.next()) else {
            return Err(dpop::invalid(
                "the token is bound to a key (cnf), and needs one DPoP header",
            ));
        };
        // Callers choose `Host`, so it cannot say whether a proof was made for another server.
        let public_url = self.public_url.ok_or_else(|| {
            unproven("DPoP proofs cannot be checked here", false)
                .caused_by("`public_url` is not set")
        })?;
        let host = self.head.headers.get(HOST).filter(|_| !self.route.hosts.is_empty());
        let of_route =
            host.and_then(|host| public_url.origin_at(&host::canonical(host.as_bytes())?));
        let origins: Vec<_> = [public_url.origin.clone()].into_iter().chain(of_route).collect();
        let expected = dpop::Expected {
            method: &self.head.method,
            origins: &origins,
            path: &format!("{}{}", public_url.path, self.head.uri.path()),
            token: &self.credential.token,
            key_thumbprint,
            clock_skew: caller.issuer().clock_skew,
        };
        dpop::check(proof.as_bytes(), &expected, now)
    }
}

fn unproven(why: &'static str, wants_dpop: bool) -> Denial {
    let mut denial = Reason::TokenInvalid.because(why);
    denial.wants_dpop = wants_dpop;
    denial
}

#[cfg(test)]
mod tests {
    use rustls::pki_types::CertificateDer;
    use rustls::pki_types::pem::PemObject;

    use super::*;

    #[test]
    fn the_example_certificate_of_rfc_8705_has_its_thumbprint() {
        let example = &crate::support::vectors::load("bound_tokens")["rfc8705"];
        let der =
            CertificateDer::from_pem_slice(example["certificate"].as_str().unwrap().as_bytes());
        assert_eq!(ClientCertificate::of(&der.unwrap()).thumbprint(), example["x5t#S256"]);
    }
}
