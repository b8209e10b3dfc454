//! The daemon's settings. Flags override `FLEETFIT_*` variables, which override a TOML file, which
//! overrides the defaults.
//!
//! ```
//! let mut flags = fleetfit_config::Flags::default();
//! flags.text = "pools.default.max_vms = 3";
//! let variables = [("FLEETFIT_POOLS__DEFAULT__MAX_VMS".into(), "5".into())];
//! let config = fleetfit_config::Config::load_with(&flags, variables.into_iter())?;
//! assert_eq!(config.pools[0].spec.max_vms, Some(5));
//! # Ok::<_, fleetfit_config::ConfigError>(())
//! ```

mod access;
pub mod credentials;
mod engine;
pub mod fleet_id;
mod lifetime;
mod pool;
mod private;
mod provider;
mod registry;
mod servers;
mod source;
mod ssh;
mod store;
mod tasks;
mod teams;
mod tes;
mod values;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{CostSettings, Name, PoolSpec, Resources, Retention, TeamSpec};
use fleetfit_provider::{Provider, Scope, Tuning};
use serde::Deserialize;

pub use access::{AuthConfig, Role, TlsConfig, TokenConfig};
use credentials::{Credentials, EtcdLogin};
pub use engine::EngineSettings;
pub use fleetfit_text::read_text;
use pool::PoolTable;
pub use pool::Sizing;
pub use provider::ProviderConfig;
pub use registry::RegistryConfig;
pub use servers::{ReadyWhen, SecretSource, ServerAddress, ServerConfig};
use source::Source;
pub use ssh::SshConfig;
pub use store::EtcdConfig;
pub use tasks::{Bucket, TaskSettings, TaskStore};
pub use tes::TesSettings;

/// The data directory, if neither a flag nor the settings name one.
pub const DEFAULT_DATA_DIR: &str = "fleetfit-data";
use values::{Count, Span, Text};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    pub listen: SocketAddr,
    /// The address of the HTTP port. `None` means the default address, if that is free.
    pub http_listen: Option<SocketAddr>,
    pub data_dir: PathBuf,
    /// The settings of the etcd store. `None` keeps the state in sled, in `data_dir`.
    pub etcd: Option<EtcdConfig>,
    pub log_format: LogFormat,
    pub engine: EngineSettings,
    pub limits: NetworkLimits,
    pub tls: Option<TlsConfig>,
    pub auth: AuthConfig,
    pub pools: Vec<PoolConfig>,
    pub tasks: TaskSettings,
    pub servers: Vec<ServerConfig>,
    /// The settings of the Task Execution Service API. `None` if the HTTP port does not serve that API.
    pub tes: Option<TesSettings>,
    pub teams: BTreeMap<Name, TeamSpec>,
    pub costs: CostSettings,
    /// Where each setting came from, for errors that are found only when the setting is used.
    origin: source::Origin,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct NetworkLimits {
    /// The most connections at once. The gRPC port and the HTTP port each have this limit.
    pub max_connections: u32,
    /// The most concurrent calls on one connection.
    pub max_streams: u32,
    pub max_watchers: u32,
    /// A connection with no call for this long is closed.
    pub idle_timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PoolConfig {
    pub spec: PoolSpec,
    pub provider: ProviderConfig,
    pub tuning: Tuning,
    /// How callers log in to the pool's VMs. `None` if they may not.
    pub ssh: Option<SshConfig>,
    pub registry: Option<RegistryConfig>,
    pub sizing: Sizing,
    options: provider::Options,
}

/// The settings that were given on the command line.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Flags {
    pub file: Option<PathBuf>,
    /// Settings in TOML, which are used if there is no `file`.
    pub text: &'static str,
    pub listen: Option<SocketAddr>,
    pub http_listen: Option<SocketAddr>,
    pub data_dir: Option<PathBuf>,
    /// Replaces the capacity of the default pool's one VM type.
    pub capacity: Option<Resources>,
    /// See [`EngineSettings::trust_clock`].
    pub trust_clock: bool,
}

/// A mistake in the settings. The message names the key, and the file or variable that set it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Text<SocketAddr>>,
    http_listen: Option<Text<SocketAddr>>,
    tls: Option<TlsConfig>,
    #[serde(default)]
    auth: AuthConfig,
    #[serde(default)]
    store: store::StoreTable,
    #[serde(default)]
    log_format: LogFormat,
    data_dir: Option<PathBuf>,
    #[serde(default)]
    limits: LimitsTable,
    #[serde(default)]
    history: HistoryTable,
    #[serde(default)]
    pools: BTreeMap<String, PoolTable>,
    #[serde(default)]
    tasks: tasks::TasksTable,
    #[serde(default)]
    servers: BTreeMap<String, servers::ServerTable>,
    tes: Option<tes::TesTable>,
    #[serde(default)]
    teams: BTreeMap<String, teams::TeamTable>,
    #[serde(default)]
    costs: teams::CostsTable,
}

/// The top-level keys of [`File`]. Any other `FLEETFIT_*` variable is ignored. It may belong to the client commands, or
/// to Kubernetes, which sets `FLEETFIT_PORT` for a service called `fleetfit`.
const SECTIONS: &[&str] = &[
    "listen",
    "http_listen",
    "tls",
    "auth",
    "store",
    "log_format",
    "data_dir",
    "limits",
    "history",
    "pools",
    "tasks",
    "servers",
    "tes",
    "teams",
    "costs",
];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LimitsTable {
    max_pending: Option<Count<1000>>,
    max_watchers: Option<Count<1>>,
    max_connections: Option<Count<1>>,
    max_streams: Option<Count<1>>,
    idle_timeout: Option<Span>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct HistoryTable {
    events: Option<Count<1>>,
    ended_jobs: Option<Count<1>>,
    ended_vms: Option<Count<1>>,
    snapshot_every: Option<Count<1>>,
}

/// A key and what is wrong with it. Together they form a sentence, as in `lease` and "must be at least 2s".
struct Problem(String, String);

impl Problem {
    fn new(key: impl Into<String>, problem: impl ToString) -> Self {
        Self(key.into(), problem.to_string())
    }

    /// Splits a message whose first word is the key.
    fn of_message(message: String) -> Self {
        let (key, problem) = message.split_once(' ').unwrap_or(("", &message));
        Self::new(key, problem)
    }

    fn within(self, table: &str) -> Self {
        Self(if self.0.is_empty() { table.into() } else { format!("{table}.{}", self.0) }, self.1)
    }
}

impl Config {
    /// Reads the settings, with the process's environment.
    pub fn load(flags: &Flags) -> Result<Self, ConfigError> {
        Self::load_with(flags, Self::environment())
    }

    /// The process's environment variables, except any that are not valid Unicode.
    pub fn environment() -> impl Iterator<Item = (String, String)> {
        std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
    }

    pub fn load_with(
        flags: &Flags,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, ConfigError> {
        let Source { value, origin } =
            Source::read(flags.file.as_deref(), flags.text, environment)?;
        let config =
            values::parse(value).and_then(|file| Self::resolve(file, flags, origin.clone()));
        config.map_err(|problem| origin.blame(problem))
    }

    /// Checks that the tokens and certificates can be read, as the daemon does when it starts.
    pub fn check_access(&self) -> Result<(), ConfigError> {
        if let Some(etcd) = &self.etcd {
            EtcdLogin::read(self, etcd)?;
            etcd.advertised(self, self.listen)?;
        }
        Credentials::read(self).map(drop)
    }

    /// The settings after a reload: those that a reload can change come from `new`, and the rest stay as they are.
    pub fn reloaded(&self, new: &Self) -> Self {
        let Self { pools, servers, teams, tls, auth, .. } = new.clone();
        let mut config = Self { pools, servers, teams, tls, auth, ..self.clone() };
        if let Some((old, new)) = config.etcd.as_mut().zip(new.etcd.clone()) {
            let EtcdConfig { endpoints, prefix, lease, advertise, .. } = old.clone();
            *old = EtcdConfig { endpoints, prefix, lease, advertise, ..new };
        }
        config
    }

    /// Makes an error that says where `key` was set. `problem` completes a sentence that starts with the key, as in
    /// "must be at least 1s".
    pub fn blame(&self, key: &str, problem: &str) -> ConfigError {
        self.origin.blame(Problem::new(key, problem))
    }

    /// Names the store for a message, as in "the etcd prefix /fleetfit".
    pub fn store_name(&self) -> String {
        match &self.etcd {
            Some(etcd) => format!("the etcd prefix {}", etcd.prefix),
            None => format!("the data directory {}", self.data_dir.display()),
        }
    }

    fn resolve(mut file: File, flags: &Flags, origin: source::Origin) -> Result<Self, Problem> {
        if file.pools.is_empty() {
            file.pools.insert("default".into(), PoolTable::default());
        }
        if let Some(capacity) = &flags.capacity {
            let only = file.pools.len() == 1;
            let mut pools = file.pools.iter_mut().filter(|(name, _)| only || *name == "default");
            if !pools.next().is_some_and(|(_, pool)| pool.set_capacity(capacity)) {
                return Err(Problem::new(
                    "pools",
                    "must have a default pool with one VM type for --capacity to replace",
                ));
            }
        }
        let resolve = |(name, pool): (String, PoolTable)| {
            pool.resolve(&name)
                .map_err(|problem| problem.within(&format!("pools.{}", name.escape_debug())))
        };
        let pools = file.pools.into_iter().map(resolve).collect::<Result<Vec<_>, _>>()?;
        let servers = file.servers.into_iter().map(|(name, table)| {
            let within = |it: Problem| it.within(&format!("servers.{}", name.escape_debug()));
            table.resolve(&name, &pools).map_err(within)
        });
        let servers = servers.collect::<Result<Vec<_>, _>>()?;
        let (mut teams, mut places) = (BTreeMap::new(), BTreeMap::new());
        for (name, table) in file.teams {
            let within = |it: Problem| it.within(&format!("teams.{}", name.escape_debug()));
            teams.insert(Name::from(&name), table.resolve(&name, &pools).map_err(within)?);
            places.extend(table.tes.map(|own| (name.into(), own)));
        }
        teams::check_members(&teams, &file.auth, &servers)?;
        // Giving any team folders or buckets turns TES on, even with no `[tes]` table.
        let tes = file.tes.or_else(|| (!places.is_empty()).then(Default::default));
        access::validate(file.tls.as_ref(), &file.auth)?;
        let idle_timeout = file.limits.idle_timeout.map_or(Duration::from_secs(300), |span| span.0);
        if idle_timeout < Duration::from_secs(1) {
            return Err(Problem::new("limits.idle_timeout", "must be at least 1s"));
        }
        let (usual, history) = (EngineSettings::default(), file.history);
        Ok(Self {
            listen: flags
                .listen
                .or(file.listen.map(|text| text.0))
                .unwrap_or(([127, 0, 0, 1], 50051).into()),
            data_dir: flags.data_dir.clone().or(file.data_dir).unwrap_or(DEFAULT_DATA_DIR.into()),
            engine: EngineSettings {
                max_pending: file.limits.max_pending.map_or(usual.max_pending, |count| count.0),
                history: history.events.map_or(usual.history, |count| count.0.into()),
                snapshot_every: history
                    .snapshot_every
                    .map_or(usual.snapshot_every, |count| count.0.into()),
                trust_clock: flags.trust_clock,
                retention: Retention {
                    jobs: history.ended_jobs.map_or(usual.retention.jobs, |count| count.0 as usize),
                    vms: history.ended_vms.map_or(usual.retention.vms, |count| count.0 as usize),
                },
            },
            limits: NetworkLimits {
                max_connections: file.limits.max_connections.map_or(1024, |count| count.0),
                max_streams: file.limits.max_streams.map_or(4096, |count| count.0),
                max_watchers: file.limits.max_watchers.map_or(1024, |count| count.0),
                idle_timeout,
            },
            http_listen: flags.http_listen.or(file.http_listen.map(|text| text.0)),
            etcd: file.store.resolve().map_err(|problem| problem.within("store"))?,
            log_format: file.log_format,
            tls: file.tls,
            auth: file.auth,
            tasks: file.tasks.resolve().map_err(|problem| problem.within("tasks"))?,
            tes: tes.map(|table| table.resolve(places)).transpose()?,
            costs: file.costs.resolve().map_err(|problem| problem.within("costs"))?,
            teams,
            origin,
            pools,
            servers,
        })
    }
}

impl PoolConfig {
    /// Like [`ProviderConfig::connect`], but also applies the pool's SSH access, VM lifetime and other options.
    pub async fn connect(&self, data_dir: &Path) -> Result<Arc<dyn Provider>, String> {
        let ssh = self.ssh.as_ref().map(SshConfig::read).transpose()?;
        self.provider
            .connect_with(
                &self.spec.name,
                data_dir,
                &self.options,
                ssh,
                self.spec.launching.lifetime,
            )
            .await
    }

    /// Like [`PoolConfig::connect`], for a caller that launches nothing. SSH access is left out, so its
    /// secret need not be readable.
    pub async fn connect_to_look(&self) -> Result<Arc<dyn Provider>, String> {
        self.provider.connect_with(&self.spec.name, Path::new("."), &self.options, None, None).await
    }

    /// Whether both pools would create their provider with the same settings.
    pub fn connects_like(&self, other: &Self) -> bool {
        (&self.provider, &self.options, &self.ssh) == (&other.provider, &other.options, &other.ssh)
            && self.spec.launching.lifetime == other.spec.launching.lifetime
    }

    /// Asks the provider whether it could run this pool. This changes nothing, so it is safe while a daemon is running.
    /// It uses the id of the fleet that last ran in `data_dir`, if there is one.
    pub async fn check(&self, data_dir: &Path) -> Result<(), String> {
        self.check_and_warn(None, data_dir).await.map(drop)
    }

    /// Like [`PoolConfig::check`], but for a given fleet, because a cloud's permissions can depend on the fleet's id.
    pub async fn check_as(&self, fleet_id: &str, data_dir: &Path) -> Result<(), String> {
        self.check_and_warn(Some(fleet_id), data_dir).await.map(drop)
    }

    /// Like [`PoolConfig::check`] or, with a `fleet_id`, [`PoolConfig::check_as`]. On success it returns a warning if
    /// the credentials will expire.
    pub async fn check_and_warn(
        &self,
        fleet_id: Option<&str>,
        data_dir: &Path,
    ) -> Result<Option<String>, String> {
        let known = fleet_id.map(Name::from).or_else(|| fleet_id::read(data_dir));
        let scope = Scope {
            fleet_id: known.clone().unwrap_or("ff-check".into()),
            pool: self.spec.name.clone(),
        };
        let provider = self.connect(data_dir).await?;
        let limit = self.tuning.call_timeout * self.spec.vm_types.len() as u32;
        match tokio::time::timeout(limit, provider.check(&scope, &self.spec.vm_types)).await {
            Ok(Ok(())) => Ok(provider.expiry().map(|it| it.to_string())),
            Ok(Err(error))
                if known.is_none() && error.message.contains("UnauthorizedOperation") =>
            {
                Err(format!(
                    "{error} (if the policy is confined to one fleet, pass its id as --fleet-id)"
                ))
            }
            Ok(Err(error)) => Err(error.message),
            Err(_) => Err(format!("the provider did not answer within {limit:?}")),
        }
    }
}
