//! The daemon's settings: flags over `FLEETFIT_*` variables over a TOML file over the defaults.

mod pool;
mod provider;
mod source;
mod values;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use fleetfit_core::{PoolSpec, Resources, Retention};
use fleetfit_provider::{Scope, Tuning};
use serde::Deserialize;

use crate::{EngineSettings, PoolRuntime};
use pool::PoolTable;
pub use provider::ProviderConfig;
use source::Source;
use values::{Count, Text};

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    pub engine: EngineSettings,
    pub max_watchers: u32,
    pub pools: Vec<PoolConfig>,
}

#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PoolConfig {
    pub spec: PoolSpec,
    pub provider: ProviderConfig,
    pub tuning: Tuning,
}

/// What the command line says.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Flags {
    pub file: Option<PathBuf>,
    pub listen: Option<SocketAddr>,
    pub data_dir: Option<PathBuf>,
    /// Replaces the capacity of the default pool's one VM type.
    pub capacity: Option<Resources>,
}

/// Names the file or variable, and the key.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    listen: Option<Text<SocketAddr>>,
    data_dir: Option<PathBuf>,
    #[serde(default)]
    limits: LimitsTable,
    #[serde(default)]
    history: HistoryTable,
    #[serde(default)]
    pools: BTreeMap<String, PoolTable>,
}

/// The keys of [`File`]. Other `FLEETFIT_*` variables belong to the client commands, or to
/// Kubernetes, which sets `FLEETFIT_PORT` for a service of that name.
const SECTIONS: &[&str] = &["listen", "data_dir", "limits", "history", "pools"];

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct LimitsTable {
    max_pending: Option<Count<1000>>,
    max_watchers: Option<Count<1>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct HistoryTable {
    events: Option<Count<1>>,
    ended_jobs: Option<Count<1>>,
    ended_vms: Option<Count<1>>,
    snapshot_every: Option<Count<1>>,
}

/// A key, and the rest of a sentence about it.
struct Problem(String, String);

impl Problem {
    fn new(key: impl Into<String>, problem: impl ToString) -> Self {
        Self(key.into(), problem.to_string())
    }

    fn within(self, table: &str) -> Self {
        Self(if self.0.is_empty() { table.into() } else { format!("{table}.{}", self.0) }, self.1)
    }
}

impl Config {
    /// Reads the settings, with the process's environment.
    pub fn load(flags: &Flags) -> Result<Self, ConfigError> {
        let text = |text: std::ffi::OsString| text.into_string().ok();
        Self::load_with(
            flags,
            std::env::vars_os().filter_map(|(name, value)| text(name).zip(text(value))),
        )
    }

    pub fn load_with(
        flags: &Flags,
        environment: impl Iterator<Item = (String, String)>,
    ) -> Result<Self, ConfigError> {
        let source = Source::read(flags.file.as_deref(), environment)?;
        let file = values::parse(source.value.clone());
        file.and_then(|file| Self::resolve(file, flags)).map_err(|problem| source.blame(problem))
    }

    fn resolve(mut file: File, flags: &Flags) -> Result<Self, Problem> {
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
        let (usual, history) = (EngineSettings::default(), file.history);
        Ok(Self {
            listen: flags
                .listen
                .or(file.listen.map(|text| text.0))
                .unwrap_or(([127, 0, 0, 1], 50051).into()),
            data_dir: flags.data_dir.clone().or(file.data_dir).unwrap_or("fleetfit-data".into()),
            engine: EngineSettings {
                max_pending: file.limits.max_pending.map_or(usual.max_pending, |count| count.0),
                history: history.events.map_or(usual.history, |count| count.0.into()),
                snapshot_every: history
                    .snapshot_every
                    .map_or(usual.snapshot_every, |count| count.0.into()),
                retention: Retention {
                    jobs: history.ended_jobs.map_or(usual.retention.jobs, |count| count.0 as usize),
                    vms: history.ended_vms.map_or(usual.retention.vms, |count| count.0 as usize),
                },
            },
            max_watchers: file.limits.max_watchers.map_or(1024, |count| count.0),
            pools: file.pools.into_iter().map(resolve).collect::<Result<_, _>>()?,
        })
    }
}

impl PoolConfig {
    /// Makes the pool's provider. Local providers keep their files under `data_dir`.
    pub async fn connect(&self, data_dir: &std::path::Path) -> Result<PoolRuntime, ConfigError> {
        let name = &self.spec.name;
        let provider = self.provider.connect(name, data_dir).await;
        let provider = provider
            .map_err(|cause| ConfigError(format!("the provider of pool \"{name}\": {cause}")))?;
        Ok(PoolRuntime { spec: self.spec.clone(), provider, tuning: self.tuning.clone() })
    }

    /// Asks the provider whether it could run this pool. It changes nothing, so it is safe beside a
    /// running daemon.
    pub async fn check(&self, data_dir: &std::path::Path) -> Result<(), String> {
        if self.provider.is_mock() {
            return Ok(());
        }
        let scope = Scope { fleet_id: "ff-check".into(), pool: self.spec.name.clone() };
        let provider = self.provider.connect(&scope.pool, data_dir).await?;
        let limit = self.tuning.call_timeout * self.spec.vm_types.len() as u32;
        match tokio::time::timeout(limit, provider.check(&scope, &self.spec.vm_types)).await {
            Ok(result) => result.map_err(|error| error.message),
            Err(_) => Err(format!("the provider did not answer within {limit:?}")),
        }
    }
}
