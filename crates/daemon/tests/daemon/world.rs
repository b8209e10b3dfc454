//! A daemon that can crash and start again, with its store and its cloud.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;
use fleetfit_daemon::{Clock, EngineSettings, Node, PoolRuntime};
use fleetfit_provider::Tuning;
use fleetfit_provider::mock::{Faults, Mock, MockSettings};
use fleetfit_store::{Journal, MemoryStore, Recovered};
use rand::{SeedableRng, rngs::StdRng};

use crate::harness::{Harness, Outside};

pub(crate) struct World {
    pub(crate) outside: Arc<Outside>,
    pub(crate) harness: Arc<Harness>,
    pub(crate) spec: PoolSpec,
    pub(crate) tuning: Tuning,
    pub(crate) settings: EngineSettings,
    pub(crate) clock: Clock,
    pub(crate) rng: StdRng,
    pub(crate) node: Option<Node>,
}

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) async fn wait(seconds: u64) {
    tokio::time::sleep(secs(seconds)).await;
}

pub(crate) fn job(id: &str, cpu: u32) -> JobSpec {
    JobSpec::new(JobId::new(id).unwrap(), format!("cpu={cpu}").parse().unwrap())
}

pub(crate) fn vm_type(name: &str, capacity: &str, price: f64) -> VmType {
    VmType {
        price: Price::per_hour(price).unwrap(),
        ..VmType::new(name, capacity.parse().unwrap())
    }
}

/// VMs take 20 s to start and 10 s to stop.
pub(crate) fn cloud() -> MockSettings {
    MockSettings { start_delay: secs(20), stop_delay: secs(10), ..Default::default() }
}

impl World {
    /// One pool of 4-CPU VMs, with the tuning that a real provider has by default. Not yet started.
    pub(crate) async fn new(cloud: MockSettings) -> Self {
        Self::beside(Outside::new(Arc::default(), Arc::new(Mock::new(cloud))).await, 0)
    }

    pub(crate) fn beside(outside: Arc<Outside>, seed: u64) -> Self {
        Self {
            harness: Harness::new(outside.clone()),
            outside,
            spec: PoolSpec::new("default", [vm_type("small", "cpu=4", 1.0)]),
            tuning: Tuning::default(),
            settings: EngineSettings::default(),
            clock: Clock::starting_at(Timestamp::from_secs(1_800_000_000)),
            rng: StdRng::seed_from_u64(seed),
            node: None,
        }
    }

    pub(crate) async fn started(cloud: MockSettings) -> Self {
        let mut world = Self::new(cloud).await;
        world.restart().await;
        world
    }

    pub(crate) fn crash(&mut self) {
        self.harness.crashed.cancel();
        self.node = None;
        self.harness = Harness::new(self.outside.clone());
    }

    pub(crate) async fn restart(&mut self) {
        self.crash();
        self.start().await;
    }

    /// Never returns if the run crashes while starting.
    pub(crate) async fn start(&mut self) {
        let mut settings = self.settings.clone();
        (settings.snapshot_every, settings.history) = (50, 100);
        let recovered = Recovered::read(self.harness.clone(), settings.retention).await.unwrap();
        let node = Node::start(
            recovered,
            settings,
            self.clock,
            StdRng::from_rng(&mut self.rng),
            Arc::default(),
        )
        .await
        .unwrap();
        self.node = Some(node);
        self.reload().await;
    }

    /// Gives the running daemon `spec` and `tuning`.
    pub(crate) async fn reload(&mut self) {
        let pool = PoolRuntime {
            spec: self.spec.clone(),
            provider: self.harness.clone(),
            tuning: self.tuning.clone(),
        };
        self.node.as_mut().unwrap().configure(&[pool]).await.unwrap();
    }

    /// Replaces the daemon with one that is restored from a backup of this moment. Its VMs are held.
    pub(crate) async fn restore(&mut self) {
        self.crash();
        let backup = Recovered::read(self.outside.store.clone(), Retention::default()).await;
        let (fleet, store) = (backup.unwrap().fleet, Arc::<MemoryStore>::default());
        Journal::seed(store.clone(), fleet.snapshot().with_vms_held()).await.unwrap();
        let outside = Outside::new(store, self.outside.cloud.clone()).await;
        std::mem::swap(&mut *outside.record.lock(), &mut *self.outside.record.lock());
        self.outside = outside;
        self.restart().await;
    }

    pub(crate) fn crash_at(&self, step: &'static str) {
        *self.harness.crash_at.lock() = Box::new(move |name| name == step);
    }

    pub(crate) fn faults(&self, faults: Faults) {
        self.outside.cloud.set_faults(faults);
    }

    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Fleet, Timestamp) -> T + Send + 'static,
    ) -> T {
        self.node
            .as_ref()
            .unwrap()
            .engine()
            .call(1, |turn| work(turn.fleet, turn.now))
            .await
            .unwrap()
    }

    pub(crate) async fn place(&self, id: &str, cpu: u32) -> Arc<Job> {
        let spec = job(id, cpu);
        self.run(|fleet, now| fleet.place(spec, now)).await.unwrap()
    }

    pub(crate) async fn release(&self, id: &str) {
        let id = JobId::new(id).unwrap();
        self.run(move |fleet, now| fleet.release(&id, now)).await.unwrap();
    }

    pub(crate) async fn job(&self, id: &str) -> Arc<Job> {
        let id = JobId::new(id).unwrap();
        self.run(move |fleet, _| fleet.job(&id)).await.unwrap()
    }

    pub(crate) async fn jobs(&self) -> Vec<Arc<Job>> {
        self.run(|fleet, _| fleet.list_jobs(&Name::default(), None, 0, usize::MAX)).await.unwrap()
    }

    pub(crate) async fn vms(&self) -> Vec<Arc<Vm>> {
        self.run(|fleet, _| fleet.vm_records(&"default".into())).await
    }

    pub(crate) async fn status(&self) -> PoolStatus {
        self.run(|fleet, now| fleet.pool(&Name::default(), now)).await.unwrap()
    }

    /// The provider ids of what exists in the cloud.
    pub(crate) fn instances(&self) -> BTreeSet<Name> {
        self.outside.cloud.instances().into_iter().map(|instance| instance.provider_id).collect()
    }

    pub(crate) fn launches(&self) -> usize {
        self.outside.record.lock().launches.len()
    }

    pub(crate) fn terminations(&self) -> usize {
        self.outside.record.lock().terminations.len()
    }

    /// Waits until every job runs, every VM is ready, and the cloud has exactly those VMs.
    pub(crate) async fn try_settle(&self) -> Result<(), String> {
        let mut unsettled = String::new();
        for _ in 0..720 {
            if let Some(violation) = self.outside.record.lock().violations.first() {
                return Err(violation.clone());
            }
            let (jobs, vms) = (self.jobs().await, self.vms().await);
            let ours: BTreeSet<_> = vms.iter().filter_map(|vm| vm.provider_id().cloned()).collect();
            // Running jobs can hold the whole of a limit for ever.
            let busy = |vm: &Arc<Vm>| jobs.iter().any(|job| job.vm == vm.id);
            let limited = self.spec.max_vms.is_some() || self.spec.max_price.is_some();
            let excused =
                |job: &Job| limited && vms.iter().any(busy) && vms.iter().all(|vm| vm.id != job.vm);
            let waiting = jobs.iter().find(|job| job.state != JobState::Running && !excused(job));
            unsettled = match (waiting, vms.iter().find(|vm| vm.state != VmState::Ready)) {
                (Some(job), _) => format!("a job waits for ever: {job:?}"),
                (_, Some(vm)) => format!("a VM never settles: {vm:?}"),
                _ if ours != self.instances() => {
                    format!("the fleet has {ours:?}, and the cloud {:?}", self.instances())
                }
                _ if !self.status().await.strays.is_empty() => "a stray stays on the books".into(),
                _ => return Ok(()),
            };
            wait(5).await;
        }
        Err(unsettled)
    }

    pub(crate) async fn settle(&self) {
        self.try_settle().await.unwrap();
    }
}
