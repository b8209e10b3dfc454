//! The little that the daemon reads from certificates. Verifying them is rustls's work.

use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use crate::config::{Config, read_text};

pub(super) fn subject(der: &CertificateDer<'_>) -> Option<String> {
    Some(Certificate::from_der(der).ok()?.tbs_certificate().subject().to_string())
}

/// Each setting that names a file of certificates, and when the first of them expires, in Unix seconds.
pub(super) fn expiries(config: &Config) -> Vec<(&'static str, u64)> {
    let (tls, etcd) = (config.tls.as_ref(), config.etcd.as_ref());
    let files = [
        ("tls.cert_file", tls.map(|tls| &tls.cert_file)),
        ("tls.client_ca_file", tls.and_then(|tls| tls.client_ca_file.as_ref())),
        ("tls.peer_ca_file", tls.and_then(|tls| tls.peer_ca_file.as_ref())),
        ("store.ca_file", etcd.and_then(|etcd| etcd.ca_file.as_ref())),
        ("store.cert_file", etcd.and_then(|etcd| Some(&etcd.identity.as_ref()?.0))),
    ];
    let expiry = |der: CertificateDer<'_>| {
        let certificate = Certificate::from_der(&der).ok()?;
        Some(certificate.tbs_certificate().validity().not_after.to_unix_duration().as_secs())
    };
    let first = |pem: String| {
        CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().filter_map(expiry).min()
    };
    files
        .into_iter()
        .filter_map(|(key, file)| Some((key, first(read_text(file?).ok()?)?)))
        .collect()
}
