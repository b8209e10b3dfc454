//! Calls to the provider: bounded in number, paced, and timed out.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::Vm;
use fleetfit_provider::{ErrorKind, Instance, LaunchRequest, Provider, Result, Scope, Tuning};
use parking_lot::Mutex;
use rand::{RngExt, rngs::StdRng};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Report;
use super::pace::Pacer;
use crate::{Metrics, PoolRuntime};

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
pub(super) const MAX_BACKOFF: Duration = Duration::from_secs(60);

pub(super) struct Calls {
    pub(super) scope: Scope,
    pub(super) tuning: Tuning,
    pub(super) provider: Arc<dyn Provider>,
    slots: Semaphore,
    launches: Pacer,
    terminations: Pacer,
    report: Arc<Report>,
    metrics: Arc<Metrics>,
    rng: Mutex<StdRng>,
}

/// Leave to make one launch call.
pub(super) struct LaunchTurn<'a> {
    _slot: SemaphorePermit<'a>,
}

impl Calls {
    pub(super) fn new(
        pool: PoolRuntime,
        scope: Scope,
        report: Arc<Report>,
        metrics: Arc<Metrics>,
        rng: StdRng,
    ) -> Self {
        let PoolRuntime { provider, tuning, .. } = pool;
        let pacer = || Pacer::new(tuning.calls_per_second, tuning.burst);
        let slots = Semaphore::new(tuning.max_concurrent_calls as usize);
        let (launches, terminations, rng) = (pacer(), pacer(), Mutex::new(rng));
        Self { scope, tuning, provider, slots, launches, terminations, report, metrics, rng }
    }

    /// The wait comes before the attempt is recorded, so that a VM that closes meanwhile costs nothing.
    pub(super) async fn launch_turn(&self) -> LaunchTurn<'_> {
        LaunchTurn { _slot: self.turn(&self.launches).await }
    }

    /// Makes the call that the VM's latest attempt records.
    pub(super) async fn launch(&self, _turn: LaunchTurn<'_>, vm: &Vm) -> Result<Instance> {
        let attempt = vm.attempt.as_ref().expect("an attempt is recorded before its call");
        let request = LaunchRequest {
            scope: self.scope.clone(),
            vm_id: vm.id,
            vm_type: vm.vm_type.clone(),
            zone: attempt.zone.clone(),
            token: format!("{}-{}-{}", vm.id, attempt.epoch, attempt.number),
        };
        self.paced(&self.launches, "launch", self.provider.launch(&request)).await
    }

    pub(super) async fn terminate(&self, vm_id: &str, provider_id: &str) -> Result<()> {
        let _slot = self.turn(&self.terminations).await;
        let call = self.provider.terminate(&self.scope, vm_id, provider_id);
        let result = self.paced(&self.terminations, "terminate", call).await;
        self.report.stopped(result.as_ref().err());
        result
    }

    pub(super) async fn list(&self) -> Result<Vec<Instance>> {
        let result = self.timed("list", self.provider.list(&self.scope)).await;
        self.report.listed(result.as_ref().err());
        result
    }

    /// Doubles with each failure in a row. Jitter keeps tasks that failed together from retrying so.
    pub(super) fn backoff(&self, failures: u32) -> Duration {
        let full = FIRST_BACKOFF.saturating_mul(1 << failures.min(16)).min(MAX_BACKOFF);
        full.mul_f64(self.rng.lock().random_range(0.5..=1.0))
    }

    async fn turn(&self, pacer: &Pacer) -> SemaphorePermit<'_> {
        // The slot is taken at the head of the pacer's line, so that calls that waited for slots
        // do not all go at once.
        pacer.admit(self.slots.acquire()).await.expect("the semaphore is never closed")
    }

    async fn paced<T>(
        &self,
        pacer: &Pacer,
        name: &'static str,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = self.timed(name, call).await;
        match &result {
            Err(error) if error.kind == ErrorKind::Throttled => {
                pacer.throttled(|n| self.backoff(n))
            }
            _ => pacer.accepted(),
        }
        result
    }

    async fn timed<T>(
        &self,
        name: &'static str,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let (limit, began) = (self.tuning.call_timeout, tokio::time::Instant::now());
        let result = tokio::time::timeout(limit, call).await.unwrap_or_else(|_| {
            Err(ErrorKind::Unknown
                .error(format!("the {name} call did not return within {limit:?}")))
        });
        self.metrics.provider_call(&self.scope.pool, name, began.elapsed(), result.as_ref().err());
        if let Err(error) = &result {
            tracing::warn!(call = name, kind = ?error.kind, %error, "a provider call failed");
        }
        result
    }
}
