//! Sets up the layer of tasks: its store, its key for secrets, and its access to each pool's VMs.

use std::sync::Arc;

use fleetfit_core::Name;
use fleetfit_servers::Prepared;
use fleetfit_tasks::{Access, Dialler, Objects, Parts, Sealer, Tasks, open_store};
use fleetfit_tes::Tes;

use crate::config::{Config, ConfigError, Sizing};
use crate::engine::Unavailable;
use crate::{Node, PoolRuntime};

pub(crate) fn open_for_tasks(
    config: &Config,
) -> Result<(Option<Arc<dyn Objects>>, Sealer), ConfigError> {
    let sealer = Sealer::new(config);
    sealer
        .check()
        .map_err(|error| config.blame("tasks.secret_file", &format!("cannot be used: {error}")))?;
    Ok((open_store(config).map_err(|problem| config.blame("tasks.store", &problem))?, sealer))
}

/// Checks the settings that tasks use only later, and that a reload can change.
pub(crate) fn check_for_tasks(config: &Config) -> Result<(), ConfigError> {
    for (pool, registry) in
        config.pools.iter().filter_map(|it| Some((&it.spec.name, it.registry.as_ref()?)))
    {
        let blame = |problem| {
            config
                .blame(&format!("pools.{pool}.registry"), &format!("has a password that {problem}"))
        };
        registry.password().map_err(blame)?;
    }
    Tes::new(config).map(drop)
}

/// Reads the secrets and packs the files of game servers, on another thread.
pub(super) async fn prepare_servers(config: &Config) -> Result<Arc<[Prepared]>, ConfigError> {
    let config = config.clone();
    crate::aside::compute(!config.servers.is_empty(), move || Prepared::all(&config))
        .await
        .map(Into::into)
}

pub(super) fn start(
    node: &mut Node,
    fleet_id: &Name,
    config: &Config,
    pools: &[PoolRuntime],
    tes: Option<&Tes>,
) -> Result<(Tasks, Arc<Dialler>), ConfigError> {
    let reports = node.reports.clone();
    let is_online = move |pool: &Name| {
        reports.lock().get(pool).is_some_and(|it| it.findings().list_failure.is_none())
    };
    let (dialler, (objects, sealer)) =
        (Arc::new(Dialler::new(fleet_id.clone(), is_online)), open_for_tasks(config)?);
    set_pools(&dialler, config, pools);
    let mut parts = Parts::new(config.tasks.clone(), objects, dialler.clone(), sealer);
    parts.storage = tes.map(Tes::storage).cloned().unwrap_or_default();
    Ok((node.start_tasks(fleet_id.clone(), parts), dialler))
}

/// Tells the layer of tasks which pools size by measurement. It fails only if the engine has stopped.
pub(super) async fn set_sizing(node: &Node, config: &Config) -> Result<(), Unavailable> {
    let measured = config.pools.iter().filter(|pool| pool.sizing == Sizing::Measured);
    let specs = Vec::from_iter(measured.map(|pool| pool.spec.clone()));
    node.engine().run(move |turn| turn.books.set_measured_pools(&specs)).await
}

pub(super) fn set_pools(dialler: &Dialler, config: &Config, pools: &[PoolRuntime]) {
    let ways = config.pools.iter().filter_map(|pool| {
        let runtime = pools.iter().find(|it| it.spec.name == pool.spec.name)?;
        Some((pool.spec.name.clone(), Access::new(pool, &runtime.provider)?))
    });
    dialler.set_pools(ways.collect());
}
