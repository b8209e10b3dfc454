//! A fleet with a hand-set clock, which checks its invariants after every step.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;

pub(crate) struct Bench {
    pub(crate) fleet: Fleet,
    pub(crate) now: Timestamp,
    /// How long the cloud takes to boot a VM.
    pub(crate) boot: Duration,
    /// Every event so far.
    pub(crate) events: Vec<Event>,
}

pub(crate) fn vm_type(name: &str, capacity: &str) -> VmType {
    VmType::new(name, capacity.parse().unwrap())
}

pub(crate) fn priced(name: &str, capacity: &str, price: f64) -> VmType {
    VmType { price: Price::per_hour(price).unwrap(), ..vm_type(name, capacity) }
}

pub(crate) fn pool(capacity: &str) -> PoolSpec {
    PoolSpec::new("default", [vm_type("only", capacity)])
}

/// The same pool, with VMs that take up to ten minutes to boot.
pub(crate) fn slow(mut spec: PoolSpec) -> PoolSpec {
    spec.launching.boot_time = Duration::from_secs(600);
    spec
}

pub(crate) fn id(id: &str) -> JobId {
    JobId::new(id).unwrap()
}

pub(crate) fn job(name: &str, demand: &str) -> JobSpec {
    JobSpec::new(id(name), demand.parse().unwrap())
}

impl Bench {
    pub(crate) fn new(spec: PoolSpec) -> Self {
        let boot = spec.launching.boot_time.min(Duration::from_secs(1));
        let mut bench = Self {
            fleet: Fleet::default(),
            now: Timestamp::from_secs(1000),
            boot,
            events: Vec::new(),
        };
        bench.step(|fleet, now| fleet.begin("test", Epoch(1), now));
        bench.configure(spec);
        bench
    }

    pub(crate) fn configure(&mut self, spec: PoolSpec) {
        self.step(|fleet, now| fleet.configure(&[spec], now)).unwrap();
    }

    pub(crate) fn step<T>(&mut self, command: impl FnOnce(&mut Fleet, Timestamp) -> T) -> T {
        let result = command(&mut self.fleet, self.now);
        self.events.extend(self.fleet.drain_events());
        self.fleet.verify().unwrap();
        result
    }

    pub(crate) fn try_place(&mut self, spec: JobSpec) -> Result<Arc<Job>, Refusal> {
        self.step(|fleet, now| fleet.place(spec, now))
    }

    /// Returns the number of the job's VM.
    pub(crate) fn place(&mut self, name: &str, demand: &str) -> u64 {
        self.try_place(job(name, demand)).unwrap().vm.number
    }

    pub(crate) fn release(&mut self, name: &str) -> Released {
        self.step(|fleet, now| fleet.release(&id(name), now)).unwrap()
    }

    /// Does what a prompt and faultless cloud would.
    pub(crate) fn cloud(&mut self) {
        for VmView { vm, .. } in self.vms() {
            match vm.state {
                VmState::Stopping => self.step(|fleet, now| fleet.vm_gone(vm.id, "", now)),
                _ => self.boot(vm.id),
            }
        }
    }

    pub(crate) fn boot(&mut self, vm: VmId) {
        self.step(|fleet, now| {
            fleet.begin_launch(vm, Name::default(), now);
            fleet.launch_accepted(vm, format!("i-{}", vm.number).into(), now);
        });
        let starting = self.fleet.vm(vm).unwrap().vm.state == VmState::Starting;
        self.now = self.now + if starting { self.boot } else { Duration::ZERO };
        self.step(|fleet, now| fleet.vm_ready(vm, "host.invalid".into(), now));
    }

    /// Lets time pass, ticking only when the fleet asks to be.
    pub(crate) fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(deadline) = self.fleet.next_deadline(self.now).filter(|at| *at <= end) {
            self.now = self.now.max(deadline);
            self.step(|fleet, now| fleet.tick(now));
        }
        self.now = end;
    }

    pub(crate) fn job(&self, name: &str) -> Arc<Job> {
        self.fleet.job(&id(name)).unwrap()
    }

    pub(crate) fn jobs(&self) -> Vec<Arc<Job>> {
        self.fleet.list_jobs(&"".into(), None, 0, usize::MAX).unwrap()
    }

    pub(crate) fn vms(&self) -> Vec<VmView> {
        self.fleet.list_vms(&Name::default(), 0, usize::MAX).unwrap()
    }

    pub(crate) fn types(&self) -> Vec<Name> {
        self.vms().iter().map(|view| view.vm.vm_type.name.clone()).collect()
    }

    /// Each VM's number and state.
    pub(crate) fn states(&self) -> Vec<(u64, VmState)> {
        self.vms().iter().map(|view| (view.vm.id.number, view.vm.state)).collect()
    }

    pub(crate) fn usage(&self) -> Usage {
        self.fleet.pool(&Name::default(), self.now).unwrap().usage
    }

    /// Swaps in a fleet built from a snapshot, which must equal one built from the events.
    pub(crate) fn restart(&mut self, epoch: u32) {
        let (mut replayed, mut restored) = (Fleet::default(), Fleet::default());
        self.events.iter().for_each(|event| replayed.apply(event).unwrap());
        self.fleet.snapshot().into_items().for_each(|item| restored.restore(item).unwrap());
        assert_eq!(replayed.snapshot(), self.fleet.snapshot());
        assert_eq!(restored.snapshot(), self.fleet.snapshot());
        self.fleet = restored;
        self.step(|fleet, now| fleet.begin("unused", Epoch(epoch), now));
    }
}
