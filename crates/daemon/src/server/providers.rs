//! The pools' providers, kept from one reload to the next.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use fleetfit_core::{Fleet, Name, Vm};
use fleetfit_provider::Provider;
use fleetfit_provider::mock::{Mock, MockSettings};

use crate::PoolRuntime;
use crate::config::{Config, ConfigError, PoolConfig, ProviderConfig};

#[derive(Clone, Default)]
pub(super) struct Providers(BTreeMap<Name, Connected>);

#[derive(Clone)]
struct Connected {
    pool: PoolConfig,
    provider: Arc<dyn Provider>,
    /// The same provider, if it is a mock. A mock holds its own VMs, so a reload changes it and never replaces it.
    mock: Option<Arc<Mock>>,
}

/// The fleet's id, and the recorded VMs of each pool that has no provider yet.
pub(super) struct OnRecord(Name, BTreeMap<Name, Vec<Arc<Vm>>>);

impl Providers {
    /// Opens the mock providers whose files exist and are readable. A large file is slow to read, so this can run while
    /// the fleet is being recovered. This function blocks.
    pub(super) fn mocks_on_file(config: &Config) -> Self {
        let open = |pool: &PoolConfig| {
            let ProviderConfig::Mock(settings) = &pool.provider else { return None };
            let path = Some(mock_file(config, &pool.spec.name)).filter(|path| path.exists())?;
            let mock = Arc::new(Mock::open(settings.clone(), &path).ok()?);
            let connected =
                Connected { pool: pool.clone(), provider: mock.clone(), mock: Some(mock) };
            Some((pool.spec.name.clone(), connected))
        };
        Self(config.pools.iter().filter_map(open).collect())
    }

    pub(super) fn on_record(&self, fleet: &Fleet) -> OnRecord {
        let pools = fleet.pools(fleet.time()).into_iter().map(|pool| pool.spec.name.clone());
        let new = pools.filter(|name| !self.0.contains_key(name));
        OnRecord(
            fleet.id().clone(),
            new.map(|name| (name.clone(), fleet.vm_records(&name))).collect(),
        )
    }

    /// Makes the providers for `config`, and reuses the current ones where the settings allow.
    pub(super) async fn connect(
        &self,
        config: &Config,
        on_record: &OnRecord,
    ) -> Result<Self, ConfigError> {
        let mut connected = BTreeMap::new();
        for pool in &config.pools {
            let (name, settings) = (&pool.spec.name, pool.provider.clone());
            let blame = |cause: String| {
                config.blame(&format!("pools.{name}.provider"), &format!("cannot be used: {cause}"))
            };
            let old = self.0.get(name);
            let (provider, mock) = match (old.and_then(|old| old.mock.clone()), &settings) {
                (Some(mock), ProviderConfig::Mock(_)) => {
                    (mock.clone() as Arc<dyn Provider>, Some(mock))
                }
                (None, ProviderConfig::Mock(settings)) => {
                    let mock = Arc::new(
                        open_mock(config, name, settings, on_record)
                            .map_err(|cause| blame(cause.to_string()))?,
                    );
                    (mock.clone() as Arc<dyn Provider>, Some(mock))
                }
                _ => {
                    // Connect even if the settings are unchanged, since they can name a file that has changed, such as
                    // user data.
                    let new = pool.connect(&config.data_dir).await.map_err(blame)?;
                    let same = |old: &&Connected| {
                        old.pool.connects_like(pool)
                            && old.provider.credentials() == new.credentials()
                            && old.provider.launch_settings() == new.launch_settings()
                    };
                    (old.filter(same).map(|old| old.provider.clone()).unwrap_or(new), None)
                }
            };
            connected.insert(name.clone(), Connected { pool: pool.clone(), provider, mock });
        }
        Ok(Self(connected))
    }

    /// A copy without the providers that are tied to an account in which their pools have nothing running. A reload
    /// makes those afresh, which lets their account change.
    pub(super) fn still_tied(&self, fleet: &Fleet) -> Self {
        let pools = fleet.pools(fleet.time());
        let is_free = |name: &Name| {
            pools.iter().any(|pool| pool.spec.name == *name && pool.account.is_some())
                && fleet.account_in_use(name).is_none()
        };
        let in_use = self.0.iter().filter(|(name, _)| !is_free(name));
        Self(in_use.map(|(name, it)| (name.clone(), it.clone())).collect())
    }

    pub(super) fn runtimes(&self, config: &Config) -> Vec<PoolRuntime> {
        let pools =
            config.pools.iter().map(|pool| (pool, self.0[&pool.spec.name].provider.clone()));
        pools
            .map(|(pool, provider)| PoolRuntime {
                spec: pool.spec.clone(),
                provider,
                tuning: pool.tuning.clone(),
            })
            .collect()
    }

    /// Gives the mocks their new settings, once those have been accepted.
    pub(super) fn adopt_settings(&self) {
        for connected in self.0.values() {
            if let (Some(mock), ProviderConfig::Mock(settings)) =
                (&connected.mock, &connected.pool.provider)
            {
                mock.set_settings(settings.clone());
            }
        }
    }
}

/// Opens a pool's mock provider.
///
/// A mock cloud is a local file, which another replica or a restored copy does not have. Its VMs are then taken from
/// the fleet's records, as if it were a real cloud that any host can reach.
fn open_mock(
    config: &Config,
    pool: &Name,
    settings: &MockSettings,
    on_record: &OnRecord,
) -> std::io::Result<Mock> {
    let path = mock_file(config, pool);
    let mut is_new = !path.try_exists()?;
    let mock = if config.etcd.is_some() {
        // Remove a file from when the fleet was on sled. It would be out of date if the fleet moved back.
        Mock::read(settings.clone(), &path)?;
        _ = std::fs::remove_file(&path);
        is_new = true;
        Mock::new(settings.clone())
    } else {
        Mock::open(settings.clone(), &path)?
    };
    if let Some(vms) = on_record.1.get(pool).filter(|_| is_new) {
        mock.adopt(&on_record.0, vms).map_err(std::io::Error::other)?;
    }
    Ok(mock)
}

fn mock_file(config: &Config, pool: &Name) -> PathBuf {
    config.data_dir.join("mock").join(format!("{pool}.jsonl"))
}
