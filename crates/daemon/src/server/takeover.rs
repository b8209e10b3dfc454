//! Chooses which pool settings a replica uses when it takes the lead. Its own may be older than the fleet's, or
//! unusable.

use fleetfit_core::{Fleet, Launching, PoolSpec};
use parking_lot::Mutex;

use crate::config::{Config, PoolConfig};

/// How many earlier versions of the settings are kept. They are needed for their providers, which the store does not
/// hold.
const KEPT: usize = 16;

#[derive(Default)]
pub(super) struct Takeover {
    /// The fleet's pools as they were when this replica read its settings. `None` until it has next read the fleet.
    baseline: Mutex<Option<Vec<PoolSpec>>>,
    /// Earlier versions of this replica's pool settings, newest first.
    earlier: Mutex<Vec<Vec<PoolConfig>>>,
}

impl Takeover {
    /// Records that a standby has reloaded its settings. `old` are the pools that it had before.
    pub(super) fn reloaded(&self, old: Vec<PoolConfig>) {
        let mut earlier = self.earlier.lock();
        earlier.retain(|pools| *pools != old);
        earlier.insert(0, old);
        earlier.truncate(KEPT);
        *self.baseline.lock() = None;
    }

    pub(super) fn looked(&self, fleet: &Fleet) {
        self.baseline.lock().get_or_insert_with(|| committed(fleet));
    }

    /// Records that a term has ended, in which these were the fleet's pools.
    pub(super) fn led_with(&self, pools: &[PoolConfig]) {
        *self.baseline.lock() = Some(pools.iter().map(|pool| as_in_settings(&pool.spec)).collect());
    }

    /// If this replica's own pool settings are stale or unusable, returns the pools that were last committed, and the
    /// reason. A pool whose provider settings this replica has never read is left out.
    ///
    /// Returns `None` if the replica should use its own settings. That is also so if it can use none of the providers
    /// that it knows for a committed pool.
    pub(super) async fn instead_of_own(
        &self,
        config: &Config,
        fleet: &Fleet,
    ) -> Option<(Vec<PoolConfig>, String)> {
        let (own, committed) = (&config.pools, committed(fleet));
        let specs: Vec<_> = own.iter().map(|pool| pool.spec.clone()).collect();
        let is_stale = self.baseline.lock().as_ref() != Some(&committed) && specs != committed;
        let mut problem = fleet.check_pools(&specs).err().map(|refusal| refusal.message);
        for pool in own {
            problem =
                problem.or(pool.provider.connect(&pool.spec.name, &config.data_dir).await.err());
        }
        let why = problem
            .or(is_stale.then(|| "the fleet's pools have changed since it read them".into()))?;

        let earlier = self.earlier.lock().concat();
        let (mut pools, is_new) = (Vec::new(), committed.is_empty());
        for spec in committed {
            let alike = own.iter().chain(&earlier).filter(|pool| {
                (&pool.spec.name, &pool.spec.provider, &pool.spec.launching)
                    == (&spec.name, &spec.provider, &spec.launching)
            });
            // Prefer the provider from the very settings that were committed, if this replica has read those.
            let (same, others): (Vec<_>, Vec<_>) = alike.partition(|pool| pool.spec == spec);
            if same.is_empty() && others.is_empty() {
                continue;
            }
            let mut usable = None;
            for pool in same.into_iter().chain(others) {
                if usable.is_none()
                    && pool.provider.connect(&spec.name, &config.data_dir).await.is_ok()
                {
                    usable = Some(pool);
                }
            }
            let mut pool = usable?.clone();
            pool.spec = spec;
            pools.push(pool);
        }
        (!is_new).then_some((pools, why))
    }
}

fn committed(fleet: &Fleet) -> Vec<PoolSpec> {
    fleet.pools(fleet.time()).iter().map(|pool| as_in_settings(&pool.settings)).collect()
}

/// A pool's spec as the settings give it, without what a leader adds from the provider.
fn as_in_settings(spec: &PoolSpec) -> PoolSpec {
    let mut launching = Launching::default();
    launching.account = spec.launching.account.clone();
    PoolSpec { launching, ..spec.clone() }
}

#[cfg(test)]
mod tests {
    use fleetfit_core::{Epoch, Price, Timestamp};

    use super::*;
    use crate::config::Flags;

    #[tokio::test]
    async fn a_new_price_does_not_make_a_standbys_settings_stale_and_new_settings_do() {
        let dir = tempfile::tempdir().unwrap();
        let mut flags = Flags::default();
        flags.data_dir = Some(dir.path().into());
        flags.text = "[[pools.default.vm_types]]\nname = 'a'\ncapacity.cpu = 1\nspot = true\nprice_per_hour = 1";
        let own = Config::load_with(&flags, std::iter::empty()).unwrap();
        let leaders = |most| [PoolSpec { max_vms: Some(most), ..own.pools[0].spec.clone() }];
        let (mut fleet, takeover, now) =
            (Fleet::default(), Takeover::default(), Timestamp::from_secs(1));
        fleet.begin("fleet", Epoch(0), now);
        fleet.configure(&leaders(1), now).unwrap();
        takeover.looked(&fleet);

        let prices = [("a".into(), Price::per_hour(0.5).unwrap())].into();
        fleet.set_spot_prices(&"default".into(), &prices, now);
        assert!(takeover.instead_of_own(&own, &fleet).await.is_none());
        fleet.configure(&leaders(2), now).unwrap();
        assert!(takeover.instead_of_own(&own, &fleet).await.is_some());
    }
}
