//! The fleet: every pool, job and VM. This file applies events. Its siblings are the commands, which
//! ask a pool's planners what to do, and turn the plans into events.

mod adopt;
mod advice;
mod assign;
mod chores;
mod costs;
mod failures;
mod health;
mod history;
mod hold;
mod ideal_cloud;
mod job_table;
mod leases;
mod lifecycle;
mod moves;
mod operate;
mod place;
mod prices;
mod queue;
mod read;
mod ready;
mod records;
mod set_back;
mod shared_ports;
mod snapshot;
mod strays;
mod teams;

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

pub use adopt::{ADOPTIONS_LABEL, HOLDER_LABEL};
pub use history::Retention;
pub use leases::Leases;
pub use place::Released;
pub use read::Ownership;
pub use snapshot::{Item, Snapshot};

use crate::costs::Meter;
use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::pool::jobs::SharedJob;
use crate::pool::vms::Host;
use crate::pool::{Pool, PoolRecord, View};
use crate::port_table::PortTable;
use crate::{
    Change, Epoch, Event, Inconsistent, Job, MoveEvent, Name, PoolChange, Timestamp, Vm, VmId,
    VmView,
};
use chores::Allowance;
use history::History;
use job_table::JobTable;
use records::Records;
use teams::Teams;

/// The state machine that holds every pool, job and VM.
///
/// Each command takes the current time, which must never go back, and leaves its events for [`Fleet::drain_events`].
#[derive(Debug, Default)]
pub struct Fleet {
    id: Name,
    revision: u64,
    /// The time of the last event.
    time: Timestamp,
    /// The number of the last VM opened.
    last_vm: u64,
    /// The first VM of each epoch that opened any, oldest first.
    epochs: VecDeque<VmId>,
    pools: Vec<Pool>,
    history: History,
    records: Records,
    /// The ports of the daemon's own machine, which all `local` VMs share.
    shared_ports: PortTable,
    meter: Meter,
    // The fields below are not stored.
    teams: Teams,
    /// The live jobs by id. This is filled when it is first needed, so that a replay does not have to update it.
    by_id: OnceLock<JobTable<SharedJob>>,
    epoch: Epoch,
    leases: Leases,
    allowance: Allowance,
    events: Vec<Event>,
}

/// How many epochs the fleet remembers. A leftover VM from an older epoch is reported, but not stopped.
const MAX_EPOCHS: usize = 1024;

impl Fleet {
    /// An empty fleet, ready for stored events or for [`Fleet::begin`].
    pub fn new(retention: Retention) -> Self {
        Self { history: History::new(retention), ..Self::default() }
    }

    /// Starts a run of commands. `new_id` becomes the fleet's id if the fleet has no history. Every lease starts a full
    /// term, since callers could not renew while no daemon was serving.
    pub fn begin(&mut self, new_id: &str, epoch: Epoch, now: Timestamp) {
        self.epoch = epoch;
        self.restart_leases(now);
        self.views().for_each(|pool| pool.vms.fill_indexes());
        self.jobs_by_id();
        // The last run may have ended before a shutdown had reached every VM and job.
        for pool in 0..self.pools.len() {
            if self.view(pool, now).activity.is_shut_down() {
                self.wind_down(pool, self.view(pool, now).activity.is_forced());
            }
        }
        if self.id.is_empty() {
            self.emit(Change::Founded(new_id.into()), now);
        }
    }

    /// The events that commands have decided since the last call. They are already applied.
    pub fn drain_events(&mut self) -> std::vec::Drain<'_, Event> {
        self.events.drain(..)
    }

    /// Applies a stored event. This makes no decision, so a change of policy cannot move a job during recovery.
    pub fn apply(&mut self, event: &Event) -> Result<(), Inconsistent> {
        let (revision, expected) = (event.revision, self.next_revision(&event.change));
        ensure!(revision == expected, "revision {revision} stands where {expected} should");
        (self.revision, self.time) = (revision, event.time);
        self.apply_with_costs(&event.change).map_err(|why| {
            inconsistent!("the event at revision {revision} cannot follow those before it: {why}")
        })
    }

    fn next_revision(&self, change: &Change) -> u64 {
        self.revision.saturating_add(change.is_public().into())
    }

    fn emit(&mut self, change: Change, now: Timestamp) {
        let event = Event { revision: self.next_revision(&change), time: now, change };
        self.apply(&event).expect("a decided event applies");
        self.events.push(event);
    }

    fn emit_pool(&mut self, pool: usize, change: PoolChange, now: Timestamp) {
        self.emit(Change::Pool(self.pools[pool].spec().name.clone(), change), now);
    }

    /// Records a change to a VM that watchers are not told of.
    fn emit_quietly(&mut self, vm: Vm, now: Timestamp) {
        self.emit(Change::Launch(Arc::new(vm)), now);
    }

    fn apply_change(&mut self, change: &Change) -> Checked {
        let now = self.time;
        match change {
            Change::Job(_, job) | Change::Pool(_, PoolChange::Adopted(job, _)) => {
                self.apply_job(job)?
            }
            Change::Vm(_, VmView { vm, .. }) | Change::Launch(vm) => self.apply_vm(vm)?,
            Change::Pool(_, PoolChange::Recorded(record)) => self.records.put(record.clone()),
            Change::Pool(_, PoolChange::Erased(layer, group)) => self.records.erase(*layer, *group),
            Change::Pool(_, PoolChange::Metered(settings)) => self.apply_metered(settings),
            Change::Pool(name, PoolChange::SetBack(stored)) => {
                self.apply_set_back(name, *stored)?
            }
            Change::Pool(_, PoolChange::Move(event, moving)) => {
                self.pool_mut(&moving.job.spec.pool)?.apply_move(*event, moving, now)?;
                if *event == MoveEvent::Confirmed {
                    self.apply_job(&Arc::new(moving.arrived()))?;
                }
            }
            Change::Pool(name, change) => {
                if let (PoolChange::Configured(spec), None) = (change, self.pool_named(name)) {
                    let at = self.pools.partition_point(|pool| pool.spec().name < *name);
                    self.pools.insert(at, Pool::new(PoolRecord::new(spec.clone(), now))?);
                }
                self.pool_mut(name)?.apply_change(change, now)?;
                if *change == PoolChange::Removed {
                    self.pools.retain(|pool| pool.spec().name != *name);
                }
            }
            Change::Founded(id) => self.id = id.clone(),
        }
        Ok(())
    }

    fn apply_job(&mut self, job: &Arc<Job>) -> Checked {
        let (revision, now) = (self.revision, self.time);
        let (shared, old) = self.pool_mut(&job.spec.pool)?.apply_job(job, revision, now)?;
        self.meter_job(old.as_ref(), job);
        if !job.spec.team().is_empty() {
            self.note_team(job.spec.team());
        }
        self.record_job(job, shared);
        Ok(())
    }

    /// Updates the job's lease, the table of ids and the history. `shared` is the job's compact form, or `None` if the
    /// job has ended.
    fn record_job(&mut self, job: &Arc<Job>, shared: Option<SharedJob>) {
        self.leases.record(job, self.time);
        match (self.by_id.get_mut(), shared) {
            (Some(by_id), Some(shared)) => _ = by_id.insert(shared),
            (Some(by_id), None) => _ = by_id.remove(job),
            (None, _) => {}
        }
        if !job.state.is_live() {
            self.history.add_job(job);
        }
    }

    fn jobs_by_id(&self) -> &JobTable<SharedJob> {
        self.by_id.get_or_init(|| {
            let mut by_id = JobTable::with_capacity(self.views().map(|it| it.jobs.len()).sum());
            let jobs = self.views().flat_map(|pool| pool.jobs.iter());
            jobs.for_each(|(_, job)| _ = by_id.insert(job.clone()));
            by_id
        })
    }

    fn apply_vm(&mut self, vm: &Arc<Vm>) -> Checked {
        let (revision, now) = (self.revision, self.time);
        self.pool_mut(&vm.pool)?.apply_vm(vm, revision, now)?;
        if vm.id.number > self.last_vm {
            self.last_vm = vm.id.number;
            if self.epochs.back().is_none_or(|first| first.epoch != vm.id.epoch) {
                self.epochs.push_back(vm.id);
                self.epochs.drain(..self.epochs.len().saturating_sub(MAX_EPOCHS));
            }
        }
        if vm.state.has_ended() {
            self.history.add_vm(vm);
        }
        Ok(())
    }

    /// A read-only view of one pool, for a planner. `pool` is an index into `pools`.
    fn view(&self, pool: usize, now: Timestamp) -> View<'_> {
        self.pools[pool].view(now)
    }

    /// A read-only view of every pool, at the time of the last event.
    fn views(&self) -> impl Iterator<Item = View<'_>> {
        self.pools.iter().map(|pool| pool.view(self.time))
    }

    fn pool_named(&self, name: &Name) -> Option<usize> {
        self.pools.iter().position(|pool| pool.spec().name == *name)
    }

    fn pool_mut(&mut self, name: &Name) -> Checked<&mut Pool> {
        let pool = self.pools.iter_mut().find(|pool| pool.spec().name == *name);
        pool.ok_or_else(|| inconsistent!("there is no pool {name:?}"))
    }

    /// A VM that is known not to have ended, with its jobs.
    fn host(&self, pool: usize, id: VmId) -> &Host {
        &self.view(pool, self.time).vms[id]
    }

    /// The pool index and the record of a VM that has not ended.
    fn find_vm(&self, id: VmId) -> Option<(usize, Arc<Vm>)> {
        self.views().enumerate().find_map(|(at, pool)| Some((at, pool.vms.get(id)?.vm().clone())))
    }
}
