//! The fleet: every pool, job and VM. This file applies events; its siblings decide them.

mod advice;
mod failures;
mod health;
mod history;
mod hold;
mod jobs;
mod leases;
mod lifecycle;
mod moves;
mod operate;
mod place;
mod queue;
mod read;
mod seating;
mod set_back;
mod snapshot;
mod strays;

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

pub use history::Retention;
pub use place::Released;
pub use read::Ownership;
pub use snapshot::{Item, Snapshot};

use crate::pool::{Kept, LiveJobs, Pool, PoolRecord};
use crate::{Change, Epoch, Event, Job, Name, PoolChange, Timestamp, Vm, VmId};
use history::History;
use jobs::JobTable;
use leases::Leases;

/// Commands take the time, which must never go back, and leave their events for
/// [`Fleet::drain_events`].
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
    // The rest is not stored.
    /// Filled when it is first needed, so that a replay need not keep it up.
    by_id: OnceLock<JobTable<Kept>>,
    epoch: Epoch,
    leases: Leases,
    events: Vec<Event>,
}

/// Stored events or a snapshot that contradict themselves.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Inconsistent(String);

/// A leftover VM from before this many epochs is reported, and not stopped.
const MAX_EPOCHS: usize = 1024;

impl Fleet {
    /// An empty fleet, ready for stored events or for [`Fleet::begin`].
    pub fn new(retention: Retention) -> Self {
        Self { history: History::new(retention), ..Self::default() }
    }

    /// Starts a run of commands. `new_id` names the fleet if it has no history. Every lease starts
    /// a full term, since callers could not renew while nothing was serving.
    pub fn begin(&mut self, new_id: &str, epoch: Epoch, now: Timestamp) {
        self.epoch = epoch;
        self.restart_leases(now);
        self.pools.iter_mut().for_each(Pool::index_vms);
        self.jobs_by_id();
        if self.id.is_empty() {
            self.emit(Change::Founded(new_id.into()), now);
        }
    }

    /// The events that commands have decided since the last call. They are already applied.
    pub fn drain_events(&mut self) -> std::vec::Drain<'_, Event> {
        self.events.drain(..)
    }

    /// Applies a stored event. It decides nothing, so no change of policy can move a job.
    pub fn apply(&mut self, event: &Event) -> Result<(), Inconsistent> {
        let (revision, expected) = (event.revision, self.next_revision(&event.change));
        if revision != expected {
            return Err(Inconsistent(format!(
                "revision {revision} stands where {expected} should"
            )));
        }
        (self.revision, self.time) = (revision, event.time);
        self.apply_change(&event.change).ok_or_else(|| {
            Inconsistent(format!("the event at revision {revision} cannot follow those before it"))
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

    fn apply_change(&mut self, change: &Change) -> Option<()> {
        let now = self.time;
        match change {
            Change::Job(_, job) => self.apply_job(job)?,
            Change::Vm(..) | Change::Launch(_) => self.apply_vm(change.vm()?)?,
            Change::Pool(name, PoolChange::SetBack(stored)) => {
                self.apply_set_back(name, *stored)?
            }
            Change::Pool(_, PoolChange::Move(event, moving)) => self.apply_move(*event, moving)?,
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
        Some(())
    }

    fn apply_job(&mut self, job: &Arc<Job>) -> Option<()> {
        let (revision, now) = (self.revision, self.time);
        let pool = self.pool_mut(&job.spec.pool)?;
        let kept = pool.to_keep(job);
        pool.apply_job(job, kept.as_ref(), revision, now)?;
        self.record_job(job, kept);
        Some(())
    }

    /// `kept` is what its pool keeps of it, if it is live.
    fn record_job(&mut self, job: &Arc<Job>, kept: Option<Kept>) {
        self.leases.record(job, self.time);
        match (self.by_id.get_mut(), kept) {
            (Some(by_id), Some(kept)) => _ = by_id.insert(kept),
            (Some(by_id), None) => _ = by_id.remove(job),
            (None, _) => {}
        }
        if !job.state.is_live() {
            self.history.add_job(job);
        }
    }

    fn jobs_by_id(&self) -> &JobTable<Kept> {
        self.by_id.get_or_init(|| {
            let pools = || self.pools.iter().map(|pool| &pool.jobs);
            let mut by_id = JobTable::with_capacity(pools().map(LiveJobs::len).sum());
            pools().flat_map(LiveJobs::iter).for_each(|(_, job)| _ = by_id.insert(job.clone()));
            by_id
        })
    }

    fn apply_vm(&mut self, vm: &Arc<Vm>) -> Option<()> {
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
        Some(())
    }

    fn pool_named(&self, name: &Name) -> Option<usize> {
        self.pools.iter().position(|pool| pool.spec().name == *name)
    }

    fn pool_mut(&mut self, name: &Name) -> Option<&mut Pool> {
        self.pools.iter_mut().find(|pool| pool.spec().name == *name)
    }

    /// The pool and record of a VM that has not ended.
    fn find_vm(&self, id: VmId) -> Option<(usize, Arc<Vm>)> {
        let mut pools = self.pools.iter().enumerate();
        pools.find_map(|(at, pool)| Some((at, pool.hosts.get(&id)?.vm().clone())))
    }
}
