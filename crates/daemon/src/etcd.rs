//! From the `[store]` settings to a connection.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use fleetfit_store::etcd::{Certificate, Cluster, ConnectOptions, Identity, TlsOptions};

use crate::config::{Config, ConfigError, EtcdConfig, read_text};
use crate::read_secret;

/// Reads the certificates and the password, and makes no call.
pub(crate) fn cluster(config: &Config, etcd: &EtcdConfig) -> Result<Arc<Cluster>, ConfigError> {
    Ok(Cluster::new(&etcd.endpoints, options(config, etcd)?, &etcd.prefix, etcd.lease))
}

pub(crate) fn options(config: &Config, etcd: &EtcdConfig) -> Result<ConnectOptions, ConfigError> {
    let read = |key: &str, file: &Path| {
        read_text(file)
            .map_err(|cause| config.blame(key, &format!("is {}: {cause}", file.display())))
    };
    let mut options = ConnectOptions::new();
    if let Some(user) = &etcd.user {
        let password = read_secret(etcd.password_file.as_deref(), etcd.password_env.as_deref());
        options = options
            .with_user(user, password.map_err(|cause| config.blame("store.password", &cause))?);
    }
    if etcd.ca_file.is_some()
        || etcd.identity.is_some()
        || etcd.endpoints.iter().any(|url| url.starts_with("https:"))
    {
        let mut tls = match &etcd.ca_file {
            Some(file) => TlsOptions::new()
                .ca_certificate(Certificate::from_pem(read("store.ca_file", file)?)),
            None => TlsOptions::new().with_enabled_roots(),
        };
        if let Some((certificate, key)) = &etcd.identity {
            tls = tls.identity(Identity::from_pem(
                read("store.cert_file", certificate)?,
                read("store.key_file", key)?,
            ));
        }
        options = options.with_tls(tls);
    }
    Ok(options)
}

/// The URL at which other replicas reach this one, which listens on `bound`.
pub(crate) fn advertised(
    config: &Config,
    etcd: &EtcdConfig,
    bound: SocketAddr,
) -> Result<String, ConfigError> {
    let own = (!bound.ip().is_unspecified()).then(|| bound.to_string());
    let problem = "must give this replica's address, as the others reach it, since it listens on every interface";
    let address =
        etcd.advertise.clone().or(own).ok_or_else(|| config.blame("store.advertise", problem))?;
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    Ok(if address.contains("://") { address } else { format!("{scheme}://{address}") })
}
