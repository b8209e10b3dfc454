//! Certificates, for the daemon's listeners and for its calls to other replicas.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{RootCertStore, ServerConfig, crypto};

use crate::{TlsConfig, read_text};

pub struct Tls {
    pub acceptor: TlsAcceptor,
    verifier: Arc<dyn ClientCertVerifier>,
    /// The certificate authorities that sign other replicas' certificates, in PEM form. `None` means the system's.
    pub peer_authorities: Option<String>,
    /// The certificate and key that a standby presents to the leader, in PEM form. `None` if client
    /// certificates are not required.
    pub identity: Option<(String, String)>,
}

/// A key of the settings, and what is wrong with it. Together they form a sentence.
type Problem = (&'static str, String);

impl Tls {
    pub(super) fn load(config: &TlsConfig) -> Result<Self, Problem> {
        let (chain_pem, chain) = certificates("tls.cert_file", &config.cert_file)?;
        let (key_pem, key) = private_key("tls.key_file", &config.key_file)?;
        let provider = cryptography();
        let identity = config.client_ca_file.is_some().then_some((chain_pem, key_pem));
        let verifier = match &config.client_ca_file {
            None => WebPkiClientVerifier::no_client_auth(),
            Some(file) => {
                let mut roots = RootCertStore::empty();
                roots.add_parsable_certificates(certificates("tls.client_ca_file", file)?.1);
                // A caller with no certificate may complete the handshake, so that it can call the health check.
                let verifier =
                    WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
                verifier
                    .allow_unauthenticated()
                    .build()
                    .map_err(|cause| ("tls.client_ca_file", format!("is unusable: {cause}")))?
            }
        };
        let peer_authorities = match config.peer_ca_file.as_ref().or(config.client_ca_file.as_ref())
        {
            Some(file) => Some(certificates("tls.peer_ca_file", file)?.0),
            None => None,
        };

        let server =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let server = server.and_then(|server| {
            server.with_client_cert_verifier(verifier.clone()).with_single_cert(chain, key)
        });
        let mut server = server.map_err(|cause| {
            ("tls.key_file", format!("does not go with the certificate: {cause}"))
        })?;
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Ok(Self { acceptor: Arc::new(server).into(), verifier, peer_authorities, identity })
    }

    /// Whether a new handshake would accept this client's certificate chain.
    pub fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        let Some((own, rest)) = chain.split_first() else { return false };
        self.verifier.offer_client_auth()
            && self.verifier.verify_client_cert(own, rest, UnixTime::now()).is_ok()
    }
}

/// Reads a client's certificate and key in PEM form, and checks that they match. `keys` names their settings.
pub(super) fn identity(
    keys: [&'static str; 2],
    certificate: &Path,
    key: &Path,
) -> Result<(String, String), Problem> {
    let ((chain_pem, chain), (key_pem, key)) =
        (certificates(keys[0], certificate)?, private_key(keys[1], key)?);
    CertifiedKey::from_der(chain, key, &cryptography())
        .map_err(|cause| (keys[1], format!("does not go with the certificate: {cause}")))?;
    Ok((chain_pem, key_pem))
}

#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds far faster than aws-lc"
)]
fn cryptography() -> Arc<crypto::CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn private_key(
    key: &'static str,
    file: &Path,
) -> Result<(String, PrivateKeyDer<'static>), Problem> {
    let pem = read(key, file)?;
    // The parser's own error is dropped, because it can quote the secret file.
    let parsed = PrivateKeyDer::from_pem_slice(pem.as_bytes());
    Ok((pem, parsed.map_err(|_| (key, "has no unencrypted private key in PEM form".into()))?))
}

fn read(key: &'static str, file: &Path) -> Result<String, Problem> {
    read_text(file).map_err(|cause| (key, format!("is {}: {cause}", file.display())))
}

pub(super) fn certificates(
    key: &'static str,
    file: &Path,
) -> Result<(String, Vec<CertificateDer<'static>>), Problem> {
    let pem = read(key, file)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok((pem, chain)),
        _ => Err((key, format!("is {}, which has no certificate in PEM form", file.display()))),
    }
}
