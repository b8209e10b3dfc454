//! The fit index of the VMs that have one type, price and size class.

use std::sync::Arc;

use parking_lot::Mutex;

use super::room::{Room, Shape, Vector};
use crate::index::FitIndex;
use crate::policy::Policy;
use crate::{JobSpec, Vm, VmId};

/// VMs are offered to a job in the order of these keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct IndexKey {
    pub(super) tier: Tier,
    /// The rank that the pool's policy gives the VM.
    pub(super) rank: u64,
    /// Among VMs of equal rank, the one that opened first has the lowest.
    pub(super) order: u64,
    pub(super) vm: VmId,
}

/// A job goes where it can run at once, and only as a last resort to a VM that may never start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tier {
    Ready,
    /// The VM is ready and empty, in a pool that keeps empty VMs as headroom.
    KeptEmpty,
    Booting,
    /// The VM's room is saved for the first job in the queue.
    Saved,
    Doubtful,
}

/// A job's selector or size class admits all of these VMs or none, so neither slows the search among them.
#[derive(Debug)]
pub(super) struct TypeIndex {
    pub(super) shape: Arc<Shape>,
    class: u8,
    /// The free room of the VMs that take jobs.
    ///
    /// A search tidies the index as it goes, which changes no result. The lock lets a planner do that
    /// through a shared reference, and nothing ever waits for it.
    pub(super) rooms: Mutex<FitIndex<IndexKey>>,
    /// How many of these VMs have not ended.
    pub(super) vms: u64,
    /// Whether jobs of the headroom's size avoid this type for its price.
    pub(super) is_expensive: bool,
}

impl TypeIndex {
    pub(super) fn new(vm: &Vm) -> Self {
        let shape = Arc::new(Shape::new(vm.vm_type.clone()));
        let rooms = Mutex::new(FitIndex::new(&Room::empty(shape.clone()).vector()));
        Self { rooms, shape, class: vm.class, vms: 0, is_expensive: false }
    }

    pub(super) fn is_for(&self, vm: &Vm) -> bool {
        let own = &self.shape.vm_type;
        self.class == vm.class && (Arc::ptr_eq(own, &vm.vm_type) || *own == vm.vm_type)
    }

    /// What the job needs of one of these VMs. `None` if it may not use any of them.
    pub(super) fn need(&self, job: &JobSpec, policy: &dyn Policy) -> Option<Vector> {
        let class = policy.class(&job.resources, &self.shape.usable);
        let allowed = class.is_none_or(|class| class == self.class);
        (allowed && self.shape.vm_type.is_selected_by(job))
            .then(|| self.shape.need(&job.resources))?
    }
}
