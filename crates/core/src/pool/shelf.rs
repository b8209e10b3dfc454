//! Open VMs sorted by type and class, and the search across them that policies use.

use std::ops::ControlFlow;
use std::sync::Arc;

use smallvec::SmallVec;

use super::host::Host;
use super::hosts::Hosts;
use super::room::{Room, Shape, Vector};
use crate::index::{FitIndex, covers};
use crate::policy::{Candidates, OpenVm, Policy};
use crate::{Forecast, JobSpec, Timestamp, Vm, VmId};

/// VMs of one shelf that a job shuns, before it gives up on that shelf.
const MOST_SHUNNED: usize = 32;

/// VMs are offered to a job in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct IndexKey {
    pub(super) tier: Tier,
    /// By the policy.
    pub(super) rank: u64,
    /// Its place in line.
    pub(super) turn: u64,
    pub(super) vm: VmId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tier {
    Ready,
    /// Ready and empty, in a pool that keeps empty VMs as headroom.
    KeptEmpty,
    Booting,
    /// For the first job in the queue.
    Saved,
    Doubtful,
}

/// The VMs of one type and class. A selector or a class admits or excludes a whole shelf, so
/// neither slows the search within it.
#[derive(Debug)]
pub(super) struct Shelf {
    pub(super) shape: Arc<Shape>,
    class: u8,
    /// Those that take jobs.
    pub(super) index: FitIndex<IndexKey>,
    /// All that have not ended.
    pub(super) vms: u64,
    /// Jobs of the headroom's size would shun its VMs.
    pub(super) is_dear: bool,
}

impl Shelf {
    pub(super) fn new(vm: &Vm) -> Self {
        let shape = Arc::new(Shape::new(vm.vm_type.clone()));
        Self {
            index: FitIndex::new(&Room::empty(shape.clone()).vector()),
            shape,
            class: vm.class,
            vms: 0,
            is_dear: false,
        }
    }

    pub(super) fn is_for(&self, vm: &Vm) -> bool {
        let own = &self.shape.vm_type;
        self.class == vm.class && (Arc::ptr_eq(own, &vm.vm_type) || *own == vm.vm_type)
    }

    /// Whether a VM of this shelf has room for the job, and breaks none of its rules.
    pub(super) fn fits(&self, host: &Host, job: &JobSpec, policy: &dyn Policy) -> bool {
        self.need(job, policy).is_some_and(|need| covers(&host.room.vector(), &need))
            && job.group().is_none_or(|group| host.admits(group))
    }

    /// What the job needs of a VM here. `None` if it may not use this shelf.
    pub(super) fn need(&self, job: &JobSpec, policy: &dyn Policy) -> Option<Vector> {
        let class = policy.class(&job.resources, &self.shape.usable);
        let allowed = class.is_none_or(|class| class == self.class);
        (allowed && self.shape.vm_type.is_selected_by(job))
            .then(|| self.shape.need(&job.resources))?
    }
}

/// The search for one job's VM.
pub(super) struct Search<'a> {
    pub(super) job: &'a JobSpec,
    pub(super) forecast: Option<Forecast>,
    pub(super) now: Timestamp,
    pub(super) policy: &'a dyn Policy,
    pub(super) shelves: &'a mut [Shelf],
    pub(super) hosts: &'a Hosts,
    pub(super) newest: [Option<VmId>; 2],
    pub(super) shuns: Option<&'a dyn Fn(&Host) -> bool>,
}

impl Candidates for Search<'_> {
    fn now(&self) -> Timestamp {
        self.now
    }

    fn forecast(&self) -> Option<Forecast> {
        self.forecast
    }

    fn vm(&self, id: VmId) -> &dyn OpenVm {
        &self.hosts[&id]
    }

    fn newest(&self) -> Option<VmId> {
        let takes_job = |id: &VmId| {
            let host = self.hosts.get(id).filter(|host| host.takes_jobs())?;
            let shelf = self.shelves.iter().find(|shelf| shelf.is_for(host.vm()))?;
            Some(
                shelf.fits(host, self.job, self.policy)
                    && !self.shuns.is_some_and(|shuns| shuns(host)),
            )
        };
        self.newest.into_iter().flatten().find(|id| takes_job(id) == Some(true))
    }

    fn take(&mut self, most: usize) -> SmallVec<[VmId; 2]> {
        let mut found = SmallVec::<[IndexKey; 4]>::new();
        for shelf in self.shelves.iter_mut() {
            let Some(need) = shelf.need(self.job, self.policy) else { continue };
            let (enough, mut shunned) = (found.len() + most, 0);
            // A VM that comes after those from other shelves would not be taken.
            let end = found.last().copied().filter(|_| found.len() == most);
            shelf.index.search_before(end, &need, |key| {
                if self.shuns.is_some_and(|shuns| shuns(&self.hosts[&key.vm])) {
                    shunned += 1;
                } else if self.job.group().is_none_or(|group| self.hosts[&key.vm].admits(group)) {
                    found.push(key);
                }
                if found.len() < enough && shunned < MOST_SHUNNED {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            });
            found.sort_unstable();
            found.truncate(most);
        }
        found.iter().map(|key| key.vm).collect()
    }
}
