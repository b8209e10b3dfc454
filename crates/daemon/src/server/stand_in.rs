//! A placeholder provider, for a pool that the fleet has but this replica's settings lack. Every call fails, so until a
//! reload the pool keeps its jobs, VMs and limits, and nothing is launched or given up.

use std::sync::Arc;

use fleetfit_core::{Name, PoolSpec};
use fleetfit_provider::{ErrorKind, Instance, LaunchRequest, Provider, Result, Scope, Tuning};

use crate::PoolRuntime;

struct StandIn(PoolSpec);

/// A runtime with the placeholder provider. `spec` is the pool's spec as it was committed.
pub(super) fn runtime(spec: PoolSpec) -> PoolRuntime {
    let mut tuning = Tuning::default();
    tuning.capacity_retry = spec.launching.retry;
    tuning.start_timeout = spec.launching.boot_time;
    PoolRuntime { provider: Arc::new(StandIn(spec.clone())), spec, tuning }
}

fn refuse<T>() -> Result<T> {
    Err(ErrorKind::Invalid
        .error("the leader's settings lack this pool's provider; add it, and reload"))
}

#[tonic::async_trait]
impl Provider for StandIn {
    async fn identify(&self, _expected: Option<&Name>) -> Result<Option<Name>> {
        refuse()
    }

    async fn launch(&self, _request: &LaunchRequest) -> Result<Instance> {
        refuse()
    }

    async fn list(&self, _scope: &Scope) -> Result<Vec<Instance>> {
        refuse()
    }

    async fn terminate(&self, _scope: &Scope, _vm_id: &str, _provider_id: &str) -> Result<()> {
        refuse()
    }

    fn zones(&self) -> Vec<Name> {
        self.0.launching.zones.clone()
    }

    fn launch_settings(&self) -> u64 {
        self.0.launching.settings
    }
}
