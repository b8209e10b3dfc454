//! Throwaway certificates for 127.0.0.1.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Writes `NAME-ca.pem`, and `NAME.pem` with `NAME.key`, which serve a server or a client.
pub(crate) fn issue(dir: &Path, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, format!("{name} authority"));
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["127.0.0.1".to_owned()])
        .unwrap()
        .signed_by(&key, &authority)
        .unwrap();
    for (suffix, pem) in
        [("-ca.pem", authority.pem()), (".pem", leaf.pem()), (".key", key.serialize_pem())]
    {
        std::fs::write(dir.join(format!("{name}{suffix}")), pem).unwrap();
    }
}
