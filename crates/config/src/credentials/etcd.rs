//! The credentials that a replica presents to etcd.

use super::{read_secret, tls};
use crate::{Config, ConfigError, EtcdConfig};

#[non_exhaustive]
pub struct EtcdLogin {
    /// The user name and its password.
    pub user: Option<(String, String)>,
    pub uses_tls: bool,
    /// The certificate authorities to trust, in PEM form. `None` means the system's.
    pub authorities: Option<String>,
    /// The client certificate and its key, in PEM form.
    pub identity: Option<(String, String)>,
}

impl EtcdLogin {
    pub fn read(config: &Config, etcd: &EtcdConfig) -> Result<Self, ConfigError> {
        let blame = |(key, problem): (_, String)| config.blame(key, &problem);
        let password = || {
            read_secret(etcd.password_file.as_deref(), etcd.password_env.as_deref())
                .map_err(|cause| config.blame("store.password", &cause))
        };
        let user = etcd.user.clone().map(|user| Ok((user, password()?))).transpose()?;
        let authorities = etcd
            .ca_file
            .as_ref()
            .map(|file| tls::certificates("store.ca_file", file).map(|(pem, _)| pem));
        let identity = etcd.identity.as_ref().map(|(certificate, key)| {
            tls::identity(["store.cert_file", "store.key_file"], certificate, key)
        });
        let (authorities, identity) =
            (authorities.transpose().map_err(blame)?, identity.transpose().map_err(blame)?);
        let uses_tls = authorities.is_some()
            || identity.is_some()
            || etcd.endpoints.iter().any(|url| url.starts_with("https:"));
        Ok(Self { user, uses_tls, authorities, identity })
    }
}
