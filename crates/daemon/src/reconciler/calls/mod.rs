//! Calls to the provider: bounded in number, paced, and timed out.

mod pace;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fleetfit_core::{Name, Price, StrayId, Vm, VmType};
use fleetfit_provider::{
    ErrorKind, Instance, LaunchRequest, Notice, Provider, Result, Scope, Sighting, Tuning,
};
use parking_lot::Mutex;
use rand::{RngExt, rngs::StdRng};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Metrics, PoolRuntime};
use pace::Pacer;

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
pub(super) const MAX_BACKOFF: Duration = Duration::from_secs(60);
/// Look-ups by id may run at this many times the rate of launches, since clouds allow many more reads.
const READS_PER_LAUNCH: u32 = 5;

pub(super) struct Calls {
    pub(super) scope: Scope,
    pub(super) tuning: Tuning,
    pub(super) provider: Arc<dyn Provider>,
    /// A lane for each VM type and zone, so that launches that hang hold up only others of the same type and zone.
    launches: Mutex<BTreeMap<(Name, Name), Arc<Lane>>>,
    launch_pacer: Arc<Pacer>,
    terminations: Lane,
    finds: Lane,
    /// Whether the provider has said that it cannot look up an instance by id. `find` then returns without queueing.
    cannot_ask: AtomicBool,
    metrics: Arc<Metrics>,
    rng: Mutex<StdRng>,
}

/// The limits on one kind of call: how many run at once, and how fast they start.
struct Lane {
    slots: Arc<Semaphore>,
    pacer: Arc<Pacer>,
    /// How many of this lane's calls in a row were throttled.
    throttles: AtomicU32,
}

/// Permission to make one launch call.
pub(super) struct LaunchTurn {
    lane: Arc<Lane>,
    _slot: OwnedSemaphorePermit,
}

impl Lane {
    fn new(tuning: &Tuning, pacer: Arc<Pacer>) -> Self {
        let slots = Arc::new(Semaphore::new(tuning.max_concurrent_calls as usize));
        Self { slots, pacer, throttles: 0.into() }
    }

    /// Waits for a free slot, and then for the pacer. In that order, a full lane holds up no other lane that shares the
    /// pacer.
    async fn turn(&self) -> OwnedSemaphorePermit {
        let slot = self.slots.clone().acquire_owned().await.expect("it is never closed");
        self.pacer.admit().await;
        slot
    }
}

impl Calls {
    pub(super) fn new(pool: PoolRuntime, scope: Scope, metrics: Arc<Metrics>, rng: StdRng) -> Self {
        let PoolRuntime { provider, tuning, .. } = pool;
        let pacer = |times: u32| {
            Arc::new(Pacer::new(
                tuning.calls_per_second * f64::from(times),
                tuning.burst.saturating_mul(times),
            ))
        };
        Self {
            launches: Mutex::default(),
            launch_pacer: pacer(1),
            terminations: Lane::new(&tuning, pacer(1)),
            finds: Lane::new(&tuning, pacer(READS_PER_LAUNCH)),
            cannot_ask: false.into(),
            rng: Mutex::new(rng),
            scope,
            tuning,
            provider,
            metrics,
        }
    }

    /// Waits for permission to launch. Call this before the attempt is recorded, so that a VM that closes during the
    /// wait costs nothing.
    pub(super) async fn launch_turn(&self, vm_type: &VmType, zone: &Name) -> LaunchTurn {
        let lane = self.launch_lane(vm_type, zone);
        LaunchTurn { _slot: lane.turn().await, lane }
    }

    /// How many launches in a row were throttled: in the type and zone of this VM's last attempt, or in the whole pool
    /// if that is more.
    pub(super) fn throttles(&self, vm: &Vm) -> u32 {
        let lane = vm.attempt.as_ref().map(|attempt| self.launch_lane(&vm.vm_type, &attempt.zone));
        lane.map_or(0, |lane| lane.throttles.load(Relaxed)).max(self.launch_pacer.throttles())
    }

    fn launch_lane(&self, vm_type: &VmType, zone: &Name) -> Arc<Lane> {
        let new = || Arc::new(Lane::new(&self.tuning, self.launch_pacer.clone()));
        self.launches.lock().entry((vm_type.name.clone(), zone.clone())).or_insert_with(new).clone()
    }

    /// Makes the call that the VM's latest attempt records.
    pub(super) async fn launch(&self, turn: LaunchTurn, vm: &Vm) -> Result<Instance> {
        let attempt = vm.attempt.as_ref().expect("an attempt is recorded before its call");
        let request = LaunchRequest {
            scope: self.scope.clone(),
            vm_id: vm.id,
            vm_type: vm.vm_type.clone(),
            zone: attempt.zone.clone(),
            token: format!("{}-{}-{}", vm.id, attempt.epoch, attempt.number),
        };
        self.paced(&turn.lane, "launch", self.provider.launch(&request)).await
    }

    pub(super) async fn terminate(&self, id: &StrayId) -> Result<()> {
        let _slot = self.terminations.turn().await;
        let call = self.provider.terminate(&self.scope, &id.vm_id, &id.provider_id);
        self.paced(&self.terminations, "terminate", call).await
    }

    pub(super) async fn list(&self) -> Result<Vec<Instance>> {
        self.timed("list", self.provider.list(&self.scope)).await
    }

    pub(super) async fn find(&self, id: &StrayId) -> Result<Sighting> {
        if self.cannot_ask.load(Relaxed) {
            return Ok(Sighting::CannotAsk);
        }
        let _slot = self.finds.turn().await;
        let call = self.provider.find(&self.scope, &id.vm_id, &id.provider_id);
        let sighting = self.paced(&self.finds, "find", call).await?;
        self.cannot_ask.store(sighting == Sighting::CannotAsk, Relaxed);
        Ok(sighting)
    }

    pub(super) async fn can_find(&self) -> bool {
        tokio::time::timeout(self.tuning.call_timeout, self.provider.can_find()).await == Ok(true)
    }

    pub(super) async fn notices(&self, vms: &[Arc<Vm>]) -> Result<Vec<Notice>> {
        self.timed("notices", self.provider.notices(&self.scope, vms)).await
    }

    pub(super) async fn spot_prices(&self, types: &[Arc<VmType>]) -> Result<BTreeMap<Name, Price>> {
        self.timed("spot_prices", self.provider.spot_prices(types)).await
    }

    pub(super) async fn identify(&self, expected: Option<&Name>) -> Result<Option<Name>> {
        self.timed("identify", self.provider.identify(expected)).await
    }

    /// The pause before the next poll, after `failures` failed polls in a row. It is at most `failures` poll intervals,
    /// so one failure costs no extra wait, and a short interval stays short.
    pub(super) fn pause_after(&self, failures: u32) -> Duration {
        let interval = self.tuning.poll_interval;
        self.backoff(failures).min(interval.saturating_mul(failures)).max(interval)
    }

    /// A back-off that doubles with each failure in a row. Jitter keeps tasks that failed together from retrying
    /// together.
    pub(super) fn backoff(&self, failures: u32) -> Duration {
        let full = FIRST_BACKOFF.saturating_mul(1 << failures.min(16)).min(MAX_BACKOFF);
        full.mul_f64(self.rng.lock().random_range(0.5..=1.0))
    }

    async fn paced<T>(
        &self,
        lane: &Lane,
        name: &'static str,
        call: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = self.timed(name, call).await;
        match &result {
            Err(error) if error.kind == ErrorKind::Throttled => {
                lane.throttles.fetch_add(1, Relaxed);
                lane.pacer.throttled(|n| self.backoff(n));
            }
            _ => {
                lane.throttles.store(0, Relaxed);
                lane.pacer.accepted();
            }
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
