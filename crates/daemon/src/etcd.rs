//! Turns the settings into connection options: for etcd, and for a standby's connection to the leader.

use std::sync::Arc;

use fleetfit_store::etcd::{Certificate, Cluster, ConnectOptions, Identity, TlsOptions};

use crate::config::credentials::{EtcdLogin, Tls};
use crate::config::{Config, ConfigError, EtcdConfig};

/// Makes the handle to etcd. This reads the certificates and the password, but does not contact etcd.
pub(crate) fn cluster(config: &Config, etcd: &EtcdConfig) -> Result<Arc<Cluster>, ConfigError> {
    Ok(Cluster::new(&etcd.endpoints, options(config, etcd)?, &etcd.prefix, etcd.lease))
}

pub(crate) fn options(config: &Config, etcd: &EtcdConfig) -> Result<ConnectOptions, ConfigError> {
    let login = EtcdLogin::read(config, etcd)?;
    let mut options = ConnectOptions::new();
    if let Some((user, password)) = login.user {
        options = options.with_user(user, password);
    }
    if login.uses_tls {
        options = options.with_tls(client_tls(&login.authorities, &login.identity));
    }
    Ok(options)
}

pub(crate) fn to_leader(tls: &Tls) -> TlsOptions {
    client_tls(&tls.peer_authorities, &tls.identity)
}

fn client_tls(authorities: &Option<String>, identity: &Option<(String, String)>) -> TlsOptions {
    let tls = match authorities {
        Some(pem) => TlsOptions::new().ca_certificate(Certificate::from_pem(pem)),
        None => TlsOptions::new().with_enabled_roots(),
    };
    match identity {
        Some((certificate, key)) => tls.identity(Identity::from_pem(certificate, key)),
        None => tls,
    }
}
