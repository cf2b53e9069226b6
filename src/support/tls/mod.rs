//! rustls set-up.

mod any_client;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::WantsClientCert;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use self::any_client::AnyClient;
use super::files::watch::{self, FileVersions};
use super::files::{self};

pub const MISMATCH: &str = "the key is not that of the first certificate in `cert_file`";

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClientCertificate {
    Required,
    Optional,
}

/// With `clients`, a client's certificate must be from one of them, and is required unless `wanted`
/// says otherwise.
pub fn server(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    clients: Option<RootCertStore>,
    wanted: Option<ClientCertificate>,
) -> anyhow::Result<ServerConfig> {
    let provider = Arc::new(default_provider());
    let is_required = wanted != Some(ClientCertificate::Optional);
    let verifier = match clients {
        Some(roots) => {
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            if is_required { builder } else { builder.allow_unauthenticated() }.build()?
        }
        None if wanted.is_some() => Arc::new(AnyClient {
            algorithms: provider.signature_verification_algorithms,
            is_required,
        }),
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let builder =
        ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let mut config = builder
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .context(MISMATCH)?;
    config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
    Ok(config)
}

#[derive(Clone, Debug)]
pub struct Files {
    pub chain: PathBuf,
    pub key: PathBuf,
    pub clients: Option<PathBuf>,
}

/// A small server's certificate, read again when its files change.
pub struct Certificate {
    files: Files,
    file_versions: FileVersions,
    acceptor: TlsAcceptor,
}

impl Certificate {
    pub fn load(files: Files) -> anyhow::Result<Self> {
        let (config, file_versions) = watch::files_read_by(|| {
            let clients = files.clients.as_deref().map(|path| roots(Some(path))).transpose()?;
            server(certificates(&files.chain)?, private_key(&files.key)?, clients, None)
        });
        let mut config = config?;
        config.alpn_protocols.retain(|protocol| protocol != b"h2");
        Ok(Self { files, file_versions, acceptor: Arc::new(config).into() })
    }

    pub fn acceptor(&mut self) -> TlsAcceptor {
        let file_versions = self.file_versions.now();
        if file_versions != self.file_versions {
            match Self::load(self.files.clone()) {
                Ok(renewed) => *self = renewed,
                Err(error) => {
                    warn!(
                        error = format!("{error:#}"),
                        "the new certificate is ignored, and the old one stays"
                    );
                    self.file_versions = file_versions;
                }
            }
        }
        self.acceptor.clone()
    }
}

pub fn client(
    roots: RootCertStore,
) -> anyhow::Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let builder = ClientConfig::builder_with_provider(default_provider().into());
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots))
}

/// The authorities in `ca_file`, or else the system's.
pub fn roots(ca_file: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    match ca_file {
        Some(path) => {
            for certificate in certificates(path)? {
                roots
                    .add(certificate)
                    .with_context(|| format!("{} is not usable", path.display()))?;
            }
        }
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            ensure!(
                !roots.is_empty(),
                "this system has no CA certificates; install them or set ca_file"
            );
        }
    }
    Ok(roots)
}

pub fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(files::read_text(path)?.as_bytes());
    key.ok().with_context(|| format!("{} holds no unencrypted PEM private key", path.display()))
}

pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let text = files::read_text(path)?;
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    certificates
        .ok()
        .filter(|certificates| !certificates.is_empty())
        .with_context(|| format!("{} holds no readable PEM certificate", path.display()))
}
