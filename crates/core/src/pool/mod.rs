//! One pool's VMs and live jobs, and how events change them.

mod choose;
mod explain;
mod forecast;
mod host;
mod hosts;
mod ledger;
mod room;
mod shelf;
mod spec;
mod status;
mod type_cost;
mod upkeep;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub(crate) use choose::Choice;
pub use explain::{Explanation, Verdict};
pub use forecast::Forecast;
pub(crate) use host::{Host, HostRecord};
pub use ledger::Usage;
pub(crate) use shelf::Candidates;
pub use spec::{Headroom, InvalidPool, PoolSpec, TypeRule};
pub use status::PoolStatus;
pub(crate) use upkeep::Chore;

use crate::policy::Policy;
use crate::{Job, JobState, Name, PoolChange, Timestamp, Vm, VmId, VmState};
use forecast::Forecaster;
use host::Filed;
use hosts::Hosts;
use ledger::Ledger;
use shelf::Shelf;

/// The methods that return `Option<()>` give `None` for an event that cannot follow the ones before.
#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) record: PoolRecord,
    /// Live jobs by serial. A snapshot shares this map with the fleet, and so costs no pause.
    pub(crate) jobs: imbl::OrdMap<u64, Arc<Job>>,
    pub(crate) hosts: Hosts,
    /// Stopping VMs that still have jobs, which a limit kept from being placed again.
    pub(crate) stranded: BTreeSet<VmId>,
    policy: Box<dyn Policy>,
    shelves: Vec<Shelf>,
    /// Empty open VMs, by when to consider closing them. Those kept as headroom are at `MAX`.
    reviews: BTreeSet<(Timestamp, VmId)>,
    /// VMs that take jobs, by when they must drain.
    ageing: BTreeSet<(Timestamp, VmId)>,
    /// How many headroom jobs would fit.
    slots: u128,
}

/// The part of a pool that its VMs and jobs do not imply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolRecord {
    pub(crate) spec: Arc<PoolSpec>,
    pub(crate) shut_down: bool,
    ledger: Ledger,
    /// The VM of each class that opened last, whether or not it is still open.
    newest: [Option<VmId>; 2],
    /// VM types that ran out, and when to try each again.
    short: BTreeMap<Name, Timestamp>,
    /// When its last job ended, or else when it was made.
    idle_since: Timestamp,
    /// `None` if a VM has become ready since the last failure.
    failure: Option<Failure>,
    forecaster: Forecaster,
}

/// The latest failure to start a VM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub reason: Name,
    pub at: Timestamp,
    /// Failures in a row, this one included.
    pub count: u64,
}

impl PoolRecord {
    pub(crate) fn new(spec: Arc<PoolSpec>, now: Timestamp) -> Self {
        let (shut_down, ledger, newest, short, failure, forecaster) = Default::default();
        Self { spec, shut_down, ledger, newest, short, idle_since: now, failure, forecaster }
    }
}

impl Pool {
    pub(crate) fn new(record: PoolRecord) -> Option<Self> {
        let policy = record.spec.policy.build().ok()?;
        let (jobs, hosts, stranded, shelves, reviews, ageing, slots) = Default::default();
        Some(Self { record, jobs, hosts, stranded, policy, shelves, reviews, ageing, slots })
    }

    pub(crate) fn spec(&self) -> &PoolSpec {
        &self.record.spec
    }

    pub(crate) fn apply_change(&mut self, change: &PoolChange, now: Timestamp) -> Option<()> {
        self.record.ledger.advance(now);
        match change {
            PoolChange::Configured(spec) => {
                self.policy = spec.policy.build().ok()?;
                self.record.spec = spec.clone();
                self.record.short.clear();
                self.ageing.clear();
                self.types_changed();
                for id in self.hosts.ids() {
                    self.edit(id, |_| Some(()))?;
                    self.track_age(&self.hosts[&id].vm().clone());
                }
            }
            PoolChange::ShutDown => self.record.shut_down = true,
            PoolChange::Resumed => {
                self.record.shut_down = false;
                self.record.idle_since = now;
            }
            PoolChange::Short(vm_type, until) => {
                self.record.short.insert(vm_type.clone(), *until);
            }
            PoolChange::Failed(reason) => {
                let count = self.record.failure.as_ref().map_or(0, |failure| failure.count) + 1;
                self.record.failure = Some(Failure { reason: reason.clone(), at: now, count });
            }
            PoolChange::Removed => return (self.hosts.len() == 0).then_some(()),
        }
        Some(())
    }

    pub(crate) fn apply_job(
        &mut self,
        job: &Arc<Job>,
        revision: u64,
        now: Timestamp,
    ) -> Option<()> {
        self.record.ledger.advance(now);
        let live = job.state.is_live();
        let old = match live {
            true => self.jobs.insert(job.serial, job.clone()),
            false => Some(self.jobs.remove(&job.serial)?),
        };
        match &old {
            None => self.record.ledger.job_began(&job.spec.resources),
            Some(old) if live && old.vm == job.vm => return Some(()),
            // A VM that ended under its jobs is gone before they hear of it.
            Some(old) if self.hosts.get(&old.vm).is_none() => {}
            Some(old) => self.edit(old.vm, |host| {
                host.record.idle_since = now;
                host.remove(old)
            })?,
        }
        if live {
            return self.edit(job.vm, |host| {
                if host.is_spare() {
                    host.record.turn = revision;
                }
                host.record.last_placed = revision;
                host.add(job)
            });
        }
        self.record.ledger.job_ended(&job.spec.resources);
        self.record.idle_since = now;
        // A job that was cut short says nothing about how long such jobs run.
        if self.policy.forecasts() && job.state == JobState::Released && job.reason.is_empty() {
            self.record.forecaster.learn(job, &self.record.spec.policy.class_label, now);
        }
        Some(())
    }

    pub(crate) fn apply_vm(&mut self, vm: &Arc<Vm>, revision: u64, now: Timestamp) -> Option<()> {
        self.record.ledger.advance(now);
        let Some(old) = self.hosts.get(&vm.id).map(|host| host.vm().clone()) else {
            (vm.state == VmState::Starting).then_some(())?;
            *self.record.newest.get_mut(usize::from(vm.class))? = Some(vm.id);
            self.record.ledger.vm_changed(None, vm);
            let shelves = self.shelves.len();
            self.add_host(HostRecord {
                vm: vm.clone(),
                turn: revision,
                last_placed: 0,
                idle_since: now,
            })?;
            if self.shelves.len() > shelves {
                self.types_changed();
            }
            return Some(());
        };
        self.record.ledger.vm_changed(Some(&old), vm);
        if old.state == VmState::Starting && vm.state == VmState::Ready {
            self.record.failure = None;
        }
        self.edit(vm.id, |host| {
            host.set_vm(vm.clone());
            Some(())
        })?;
        self.track_age(vm);
        if vm.state.has_ended() {
            self.hosts.remove(&vm.id);
            let at = self.shelves.iter().position(|shelf| shelf.is_for(vm))?;
            self.shelves[at].vms -= 1;
            if self.shelves[at].vms == 0 {
                self.shelves.remove(at);
                self.types_changed();
            }
        }
        Some(())
    }

    /// Adds an empty host, as it opens or as a snapshot is read.
    pub(crate) fn add_host(&mut self, record: HostRecord) -> Option<()> {
        let vm = record.vm.clone();
        let at = self.shelves.iter().position(|shelf| shelf.is_for(&vm)).unwrap_or_else(|| {
            self.shelves.push(Shelf::new(&vm));
            self.shelves.len() - 1
        });
        self.shelves[at].vms += 1;
        self.hosts.insert(Host::new(record, self.shelves[at].shape.clone()));
        self.track_age(&vm);
        self.edit(vm.id, |_| Some(()))
    }

    /// Adds a live job as a snapshot is read. The totals already count it.
    pub(crate) fn restore_job(&mut self, job: &Arc<Job>) -> Option<()> {
        self.jobs.insert(job.serial, job.clone());
        self.edit(job.vm, |host| host.add(job))
    }

    /// Every change to a host goes through here, which files it again wherever it is listed.
    fn edit(&mut self, id: VmId, change: impl FnOnce(&mut Host) -> Option<()>) -> Option<()> {
        let host = self.hosts.get_mut(&id)?;
        change(host)?;
        let (vm, spec) = (&host.record.vm, &self.record.spec);
        match vm.state == VmState::Stopping && !host.jobs.is_empty() {
            true => self.stranded.insert(id),
            false => self.stranded.remove(&id),
        };
        let headroom = spec.headroom.as_ref().filter(|_| vm.takes_jobs());
        let turn = if host.is_spare() { u64::MAX } else { host.record.turn };
        let filed = Filed {
            key: vm.takes_jobs().then(|| (self.policy.rank(host), turn, id)),
            slots: headroom.map_or(0, |headroom| host.room.slots(&headroom.resources)),
            review: (vm.state.is_open() && host.jobs.is_empty()).then_some(Timestamp::MIN),
        };
        let index = &mut self.shelves.iter_mut().find(|shelf| shelf.is_for(vm))?.index;
        let was = std::mem::replace(&mut host.filed, filed);
        if let Some(key) = was.key.filter(|_| was.key != filed.key) {
            index.remove(key);
        }
        if let Some(key) = filed.key {
            index.set(key, &host.room.vector());
        }
        self.slots = self.slots + u128::from(filed.slots) - u128::from(was.slots);
        if let Some(at) = was.review {
            self.reviews.remove(&(at, id));
        }
        self.reviews.extend(filed.review.map(|at| (at, id)));
        Some(())
    }

    fn track_age(&mut self, vm: &Vm) {
        if let Some(age) = self.spec().max_vm_age {
            let key = (vm.opened + age, vm.id);
            let _ =
                if vm.takes_jobs() { self.ageing.insert(key) } else { self.ageing.remove(&key) };
        }
    }

    fn types_changed(&mut self) {
        let configured = self.record.spec.vm_types.iter().map(|vm_type| vm_type.usable());
        let running = self.shelves.iter().map(|shelf| shelf.shape.usable.clone());
        self.record.ledger.set_types(configured.chain(running));
    }
}
