//! The `[store]` table.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use crate::values::Span;
use crate::{Config, ConfigError, Problem};

/// The settings of the etcd cluster in which replicas share their state.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct EtcdConfig {
    pub endpoints: Vec<String>,
    pub prefix: String,
    pub lease: Duration,
    /// The gRPC address at which other replicas reach this one. `None` means the address that it listens on.
    pub advertise: Option<String>,
    pub ca_file: Option<PathBuf>,
    /// The files of the client certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    pub password_env: Option<String>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct StoreTable {
    kind: Option<String>,
    endpoints: Vec<String>,
    prefix: Option<String>,
    lease: Option<Span>,
    advertise: Option<String>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    user: Option<String>,
    password_file: Option<PathBuf>,
    password_env: Option<String>,
}

impl EtcdConfig {
    /// The URL at which other replicas reach this one, which listens on `bound`.
    pub fn advertised(&self, config: &Config, bound: SocketAddr) -> Result<String, ConfigError> {
        let own = (!bound.ip().is_unspecified()).then(|| bound.to_string());
        let problem = "must give this replica's address, as the others reach it, since it listens on every interface";
        let address = self.advertise.clone().or(own);
        let address = address.ok_or_else(|| config.blame("store.advertise", problem))?;
        let scheme = if config.tls.is_some() { "https" } else { "http" };
        Ok(if address.contains("://") { address } else { format!("{scheme}://{address}") })
    }
}

impl StoreTable {
    /// Checks the table, and returns the etcd settings, or `None` for the default store, sled.
    pub(crate) fn resolve(mut self) -> Result<Option<EtcdConfig>, Problem> {
        let require = |holds: bool, key: &str, problem: &str| {
            holds.then_some(()).ok_or_else(|| Problem::new(key, problem))
        };
        match self.kind.take().as_deref() {
            Some("etcd") => {}
            None | Some("sled") if self == Self::default() => return Ok(None),
            _ => return Err(Problem::new("kind", "must be etcd, or sled with no other key")),
        }
        let lease = self.lease.map_or(Duration::from_secs(5), |span| span.0);
        let passwords =
            usize::from(self.password_file.is_some()) + usize::from(self.password_env.is_some());
        let prefix = self.prefix.as_deref().unwrap_or("/fleetfit").trim_end_matches('/');
        let example = r#"needs at least one URL, such as "http://127.0.0.1:2379""#;
        require(!self.endpoints.is_empty(), "endpoints", example)?;
        let is_bare = !self.endpoints.iter().any(|url| url.contains('@'));
        require(is_bare, "endpoints", "must not hold credentials; use user and password_file")?;
        let is_whole = lease >= Duration::from_secs(2) && lease.subsec_nanos() == 0;
        require(is_whole, "lease", "must be whole seconds, and at least 2s")?;
        let is_pair = self.cert_file.is_some() == self.key_file.is_some();
        require(is_pair, "cert_file", "and key_file go together")?;
        let is_pair = passwords == usize::from(self.user.is_some());
        require(is_pair, "user", "goes with either password_file or password_env")?;
        require(!prefix.is_empty(), "prefix", "must not be empty")?;
        require(
            cfg!(feature = "etcd"),
            "kind",
            "is etcd, but this build has no etcd support; install protoc (on Debian: protobuf-compiler and libprotobuf-dev), and build with `cargo install --locked --path . --features etcd`",
        )?;
        Ok(Some(EtcdConfig {
            prefix: prefix.into(),
            endpoints: self.endpoints,
            lease,
            advertise: self.advertise,
            ca_file: self.ca_file,
            identity: self.cert_file.zip(self.key_file),
            user: self.user,
            password_file: self.password_file,
            password_env: self.password_env,
        }))
    }
}
