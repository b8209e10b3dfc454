//! Wrappers of the store and the cloud for one run of the daemon. They add delays, check each call, and can kill the
//! daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{Fleet, Name, Ownership, Price, Retention, Vm, VmId, VmState, VmType};
use fleetfit_provider::mock::Mock;
use fleetfit_provider::{
    self as provider, Instance, LaunchRequest, Notice, Provider, Scope, Sighting,
};
use fleetfit_servers::Roster;
use fleetfit_store::{self as store, Key, MemoryStore, Recovered, Store};
use fleetfit_tasks::Books;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

/// What outlives a crash.
pub(crate) struct Outside {
    pub(crate) store: Arc<MemoryStore>,
    pub(crate) cloud: Arc<Mock>,
    /// The fleet as it is on disk, which is all that the daemon may act on.
    pub(crate) durable: tokio::sync::Mutex<Recovered>,
    pub(crate) record: Mutex<Record>,
}

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) launches: Vec<(Instant, LaunchRequest)>,
    /// By VM id.
    prices: BTreeMap<Name, f64>,
    /// What the market asks for the type `spot`.
    pub(crate) spot_price: Option<Price>,
    /// Provider ids.
    pub(crate) terminations: Vec<Name>,
    /// Promises that the daemon has broken.
    pub(crate) violations: Vec<String>,
    /// The next launches take this long to reach the cloud, whatever becomes of their caller.
    pub(crate) slow_launches: Vec<Duration>,
    /// Every termination takes this long to reach the cloud.
    pub(crate) slow_terminations: Duration,
    /// The next write takes this long.
    pub(crate) slow_write: Duration,
    /// The cloud hides VMs and cannot be asked by id, so a running VM may fairly be reported lost.
    pub(crate) has_blind_spots: bool,
    /// When such a cloud last began to hide something.
    pub(crate) blinded: Option<Instant>,
    /// Instances that were hidden just as they were terminated, which looks the same as being gone.
    pub(crate) vanished: BTreeSet<Name>,
    /// Every instance in the cloud must be on the books. That cannot hold if launches arrive late.
    pub(crate) audited: bool,
    /// There are too many tasks to read them all after each commit.
    pub(crate) skips_tasks: bool,
    /// There are too many commits to check the fleet after each.
    pub(crate) skips_checks: bool,
    /// The serials of the jobs that each task has had.
    pub(crate) task_jobs: BTreeMap<Name, BTreeSet<u64>>,
    /// The account that the daemon's credentials are of.
    pub(crate) account: Option<Name>,
    /// VMs that are ready on disk.
    ready: Vec<(VmId, Name)>,
}

impl Record {
    fn note_termination(&mut self, provider_id: &str) {
        self.terminations.push(provider_id.into());
        if self.blinded.is_some_and(|at| at.elapsed() < Duration::from_secs(10)) {
            self.vanished.insert(provider_id.into());
        }
    }
}

impl Outside {
    pub(crate) async fn new(store: Arc<MemoryStore>, cloud: Arc<Mock>) -> Arc<Self> {
        let durable = Recovered::read(store.clone(), Retention::default()).await.unwrap().into();
        Arc::new(Self { store, cloud, durable, record: Mutex::default() })
    }

    pub(crate) fn violation(&self, what: String) {
        self.record.lock().violations.push(what);
    }

    /// What really runs, with the price an hour of each.
    pub(crate) fn bill(&self) -> Vec<(Instance, f64)> {
        let record = self.record.lock();
        let price = |instance: &Instance| record.prices[&instance.vm_id];
        self.cloud.instances().into_iter().map(|vm| (vm.clone(), price(&vm))).collect()
    }

    /// Holds the fleet's books and limits against what really runs.
    fn audit(&self, fleet: &Fleet) {
        let Some(pool) = fleet.pools(fleet.time()).pop().filter(|_| self.record.lock().audited)
        else {
            return;
        };
        let mut bill = self.bill();
        bill.retain(|(instance, _)| !self.record.lock().vanished.contains(&instance.provider_id));
        let (count, price) = (bill.len() as u64, bill.iter().map(|(_, price)| price).sum::<f64>());
        if pool.spec.max_vms.is_some_and(|limit| count > limit)
            || pool.spec.max_price.is_some_and(|limit| price > limit.as_f64() + 1e-9)
        {
            self.violation(format!("{count} instances really run, at {price}, past a limit"));
        }
        if count > pool.vms {
            self.violation(format!("{count} instances really run, and {} are shown", pool.vms));
        }
    }

    fn check_durable(&self, fleet: &Fleet) {
        if let Err(broken) = fleet.verify() {
            self.violation(broken.to_string());
        }
        // A task and its job change in one commit, so no commit may leave them at odds.
        let read = || Roster::read(fleet, &mut Books::read(fleet)?);
        if !self.record.lock().skips_tasks
            && let Err(broken) = read()
        {
            self.violation(broken);
        }
        for job in fleet.list_jobs(&Name::default(), None, 0, usize::MAX).unwrap_or_default() {
            if let Some(task) = job.spec.labels.get("fleetfit/task") {
                self.record.lock().task_jobs.entry(task.clone()).or_default().insert(job.serial);
            }
        }
        let was_ready = std::mem::take(&mut self.record.lock().ready);
        for (id, provider_id) in was_ready {
            let lost = fleet.vm(id).is_ok_and(|view| view.vm.state == VmState::Lost)
                && !self.record.lock().has_blind_spots;
            if lost && self.cloud.instances().iter().any(|vm| vm.provider_id == provider_id) {
                self.violation(format!("{id} was reported lost while it ran"));
            }
        }
        self.audit(fleet);
        for pool in fleet.pools(fleet.time()) {
            let vms = fleet.vm_records(&pool.spec.name);
            let price: f64 = vms.iter().map(|vm| vm.vm_type.price.as_f64()).sum();
            let over_price = pool.spec.max_price.is_some_and(|limit| price > limit.as_f64() + 1e-9);
            if over_price || pool.spec.max_vms.is_some_and(|limit| vms.len() as u64 > limit) {
                self.violation(format!("{} VMs at {price} pass a limit", vms.len()));
            }
            let ready = vms.iter().filter(|vm| vm.state == VmState::Ready);
            self.record
                .lock()
                .ready
                .extend(ready.map(|vm| (vm.id, vm.provider_id().unwrap().clone())));
        }
    }
}

type Fuse = Box<dyn FnMut(&str) -> bool + Send>;

/// One run's view. Each call is two steps, before and after its effect.
pub(crate) struct Harness {
    outside: Arc<Outside>,
    /// The run crashes at the first step that this accepts.
    pub(crate) crash_at: Mutex<Fuse>,
    pub(crate) crashed: CancellationToken,
}

impl Harness {
    pub(crate) fn new(outside: Arc<Outside>) -> Arc<Self> {
        Arc::new(Self {
            outside,
            crash_at: Mutex::new(Box::new(|_| false)),
            crashed: CancellationToken::new(),
        })
    }

    pub(crate) async fn step(&self, name: &str) {
        sleep(Duration::from_millis(1)).await;
        if self.crashed.is_cancelled() || (self.crash_at.lock())(name) {
            self.crashed.cancel();
            std::future::pending::<()>().await;
        }
    }
}

#[async_trait::async_trait]
impl Store for Harness {
    async fn put(&self, key: Key, value: Vec<u8>) -> store::Result<()> {
        let delay = std::mem::take(&mut self.outside.record.lock().slow_write);
        sleep(delay).await;
        self.step("before put").await;
        self.outside.store.put(key, value).await?;
        let mut durable = self.outside.durable.lock().await;
        durable.catch_up().await?;
        if !self.outside.record.lock().skips_checks {
            self.outside.check_durable(&durable.fleet);
        }
        drop(durable);
        self.step("after put").await;
        Ok(())
    }

    async fn scan(&self, range: Range<Key>, bytes: usize) -> store::Result<Vec<(Key, Vec<u8>)>> {
        self.outside.store.scan(range, bytes).await
    }

    async fn delete(&self, range: Range<Key>) -> store::Result<()> {
        self.step("before delete").await;
        self.outside.store.delete(range).await
    }
}

#[async_trait::async_trait]
impl Provider for Harness {
    async fn launch(&self, request: &LaunchRequest) -> provider::Result<Instance> {
        let id = request.vm_id;
        if !self
            .outside
            .durable
            .lock()
            .await
            .fleet
            .vm(id)
            .is_ok_and(|view| view.vm.attempt.is_some())
        {
            self.outside.violation(format!("{id} was launched before that was stored"));
        }
        self.step("before launch").await;
        let delay = {
            let mut record = self.outside.record.lock();
            record.launches.push((Instant::now(), request.clone()));
            record.prices.insert(id.to_string().into(), request.vm_type.price.as_f64());
            record.slow_launches.pop().unwrap_or_default()
        };
        let (cloud, request) = (self.outside.cloud.clone(), request.clone());
        let in_flight = tokio::spawn(async move {
            sleep(delay).await;
            cloud.launch(&request).await
        });
        let result = in_flight.await.unwrap();
        self.outside.audit(&self.outside.durable.lock().await.fleet);
        self.step("after launch").await;
        result
    }

    async fn list(&self, scope: &Scope) -> provider::Result<Vec<Instance>> {
        let result = self.outside.cloud.list(scope).await;
        self.step("after list").await;
        result
    }

    async fn terminate(
        &self,
        scope: &Scope,
        vm_id: &str,
        provider_id: &str,
    ) -> provider::Result<()> {
        let delay = self.outside.record.lock().slow_terminations;
        sleep(delay).await;
        self.step("before terminate").await;
        if let Ownership::Live(vm) =
            self.outside.durable.lock().await.fleet.ownership(vm_id.parse().unwrap())
            && vm.state.is_open()
            && vm.provider_id().is_none_or(|own| own == provider_id)
        {
            self.outside.violation(format!("{vm_id} was terminated while it was open"));
        }
        self.outside.record.lock().note_termination(provider_id);
        let result = self.outside.cloud.terminate(scope, vm_id, provider_id).await;
        self.step("after terminate").await;
        result
    }

    fn zones(&self) -> Vec<Name> {
        self.outside.cloud.zones()
    }

    fn is_idempotent(&self) -> bool {
        self.outside.cloud.is_idempotent()
    }

    async fn find(&self, scope: &Scope, vm: &str, id: &str) -> provider::Result<Sighting> {
        self.outside.cloud.find(scope, vm, id).await
    }

    async fn can_find(&self) -> bool {
        self.outside.cloud.can_find().await
    }

    fn may_terminate(&self) -> bool {
        self.outside.cloud.may_terminate()
    }

    async fn notices(&self, scope: &Scope, vms: &[Arc<Vm>]) -> provider::Result<Vec<Notice>> {
        self.outside.cloud.notices(scope, vms).await
    }

    async fn identify(&self, _expected: Option<&Name>) -> provider::Result<Option<Name>> {
        Ok(self.outside.record.lock().account.clone())
    }

    async fn spot_prices(&self, _: &[Arc<VmType>]) -> provider::Result<BTreeMap<Name, Price>> {
        Ok(self.outside.record.lock().spot_price.iter().map(|it| ("spot".into(), *it)).collect())
    }

    async fn probe(&self, address: &str, port: u16) -> Result<(), String> {
        self.outside.cloud.probe(address, port).await
    }
}
