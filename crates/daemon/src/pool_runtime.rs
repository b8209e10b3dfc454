//! What the daemon needs in order to run one pool.

use std::sync::Arc;

use fleetfit_core::PoolSpec;
use fleetfit_provider::{Provider, Tuning};

/// A pool's settings, with the provider that they describe.
#[derive(Clone)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct PoolRuntime {
    pub spec: PoolSpec,
    pub provider: Arc<dyn Provider>,
    pub tuning: Tuning,
}

impl PoolRuntime {
    /// The pool's spec, with what the core must know about the provider filled in.
    pub(crate) fn full_spec(&self) -> PoolSpec {
        let (mut spec, tuning) = (self.spec.clone(), &self.tuning);
        spec.launching.zones = self.provider.zones();
        spec.launching.settings = self.provider.launch_settings();
        spec.launching.shares_network = self.provider.local().is_some();
        spec.launching.retry = tuning.capacity_retry;
        spec.launching.boot_time =
            if tuning.starts_at_once { Default::default() } else { tuning.start_timeout };
        spec
    }
}
