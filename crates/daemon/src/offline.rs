//! Work on a store that no daemon is serving: checking it, and filling it from a backup.

use std::path::PathBuf;
use std::sync::Arc;

use fleetfit_core::{Fleet, Snapshot};
use fleetfit_store::{Error, Journal, Key, Recovered, SledStore, Store};
use fleetfit_tasks::{Books, held_after_restore};

use crate::Clock;
use crate::config::Config;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OfflineError {
    #[error("{0} has no fleet in it")]
    Empty(String),
    #[error("{0} already has data; restore into an empty one, or pass --force to replace it")]
    Occupied(String),
    #[error("{0} {1}")]
    Store(String, Error),
    #[error(transparent)]
    Config(#[from] crate::config::ConfigError),
}

/// Recovers the fleet as a daemon would, checks its invariants, and reads all of its history.
pub async fn verify(config: &Config) -> Result<Fleet, OfflineError> {
    let blame = |cause| OfflineError::Store(config.store_name(), cause);
    let store: Arc<dyn Store> = match &config.etcd {
        #[cfg(feature = "etcd")]
        Some(etcd) => crate::etcd::cluster(config, etcd)?.view().await.map_err(blame)?.store,
        _ if SledStore::exists(&config.data_dir) => {
            Arc::new(SledStore::open(&config.data_dir).map_err(blame)?)
        }
        _ => return Err(OfflineError::Empty(config.store_name())),
    };
    let recovered = Recovered::read(store, config.engine.retention).await.map_err(blame)?;
    recovered.verify().await.map_err(blame)?;
    crate::engine::Layers::read(&recovered.fleet)
        .map_err(|problem| blame(Error::Damaged(problem)))?;
    if recovered.fleet.id().is_empty() {
        Err(OfflineError::Empty(config.store_name()))
    } else {
        Ok(recovered.fleet)
    }
}

/// Whether a fleet, such as one from a backup, keeps any task.
pub fn has_tasks(fleet: &Fleet) -> bool {
    Books::read(fleet).is_ok_and(|books| books.readings().counts.total() > 0)
}

/// Checks the settings of tasks and servers that refer to something outside the settings: secrets, their key, files,
/// and the kind of store.
pub fn check_task_settings(config: &Config) -> Result<(), crate::config::ConfigError> {
    crate::server::open_for_tasks(config)?;
    crate::server::check_for_tasks(config)?;
    fleetfit_servers::Prepared::all(config).map(drop)
}

/// Fills the store with `fleet`, and puts a hold on its VMs and its tasks.
///
/// A store that has data is refused without `force`. With it, a local store is moved aside and its new path is
/// returned, while a store in etcd is deleted.
pub async fn restore(
    config: &Config,
    fleet: &Fleet,
    force: bool,
) -> Result<Option<PathBuf>, OfflineError> {
    fill(config, held_after_restore(fleet), force).await
}

/// Like [`restore`], but with no hold. That is safe only if no job was placed or moved after the backup.
pub async fn restore_without_hold(
    config: &Config,
    fleet: &Fleet,
    force: bool,
) -> Result<Option<PathBuf>, OfflineError> {
    fill(config, fleet.snapshot(), force).await
}

async fn fill(
    config: &Config,
    snapshot: Snapshot,
    force: bool,
) -> Result<Option<PathBuf>, OfflineError> {
    let blame = |cause| OfflineError::Store(config.store_name(), cause);
    let fill = async |store: Arc<dyn Store>| {
        if !force && !store.scan(Key::ALL, 0).await.map_err(blame)?.is_empty() {
            return Err(OfflineError::Occupied(config.store_name()));
        }
        store.delete(Key::ALL).await.map_err(blame)?;
        Journal::mark_restored(&*store, Clock::system().now()).await.map_err(blame)?;
        Journal::seed(store, snapshot).await.map_err(blame)
    };
    #[cfg(feature = "etcd")]
    if let Some(etcd) = &config.etcd {
        // Holding the leadership keeps every replica out, and fences these writes like any others.
        let won = crate::etcd::cluster(config, etcd)?.campaign("").await.map_err(blame)?;
        let store = won.ok_or_else(|| blame(Error::InUse))?;
        let filled = fill(store.clone()).await;
        store.resign().await;
        return filled.map(|()| None);
    }
    let set_aside = match SledStore::exists(&config.data_dir) {
        true if force => Some(SledStore::set_aside(&config.data_dir).map_err(blame)?),
        true => return Err(OfflineError::Occupied(config.store_name())),
        false => None,
    };
    fill(Arc::new(SledStore::open(&config.data_dir).map_err(blame)?)).await.map(|()| set_aside)
}
