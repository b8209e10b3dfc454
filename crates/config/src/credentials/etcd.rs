//! What a replica shows etcd.

use std::path::Path;

use super::read_secret;
use crate::{Config, ConfigError, EtcdConfig, read_text};

#[non_exhaustive]
pub struct EtcdLogin {
    /// A name and its password.
    pub user: Option<(String, String)>,
    pub uses_tls: bool,
    /// In PEM form. `None` means the system's.
    pub authorities: Option<String>,
    /// A certificate and its key, in PEM form.
    pub identity: Option<(String, String)>,
}

impl EtcdLogin {
    pub fn read(config: &Config, etcd: &EtcdConfig) -> Result<Self, ConfigError> {
        let read = |key: &str, file: &Path| {
            read_text(file)
                .map_err(|cause| config.blame(key, &format!("is {}: {cause}", file.display())))
        };
        let password = || {
            read_secret(etcd.password_file.as_deref(), etcd.password_env.as_deref())
                .map_err(|cause| config.blame("store.password", &cause))
        };
        let user = etcd.user.clone().map(|user| Ok((user, password()?))).transpose()?;
        let authorities =
            etcd.ca_file.as_ref().map(|file| read("store.ca_file", file)).transpose()?;
        let identity = match &etcd.identity {
            Some((certificate, key)) => {
                Some((read("store.cert_file", certificate)?, read("store.key_file", key)?))
            }
            None => None,
        };
        let uses_tls = authorities.is_some()
            || identity.is_some()
            || etcd.endpoints.iter().any(|url| url.starts_with("https:"));
        Ok(Self { user, uses_tls, authorities, identity })
    }
}
