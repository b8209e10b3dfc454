//! The fit index of the VMs that have one type and size class, whatever their prices.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::room::{Room, Shape, Vector};
use super::rooms::Rooms;
use crate::policy::Policy;
use crate::{JobSpec, Price, Vm, VmId, VmType};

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

/// The first part of a VM's key. It sends a job where it can run at once, and only as a last resort to a VM that may
/// never start.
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

/// The VMs of one type and size class. A job's selector and size class allow all of these VMs or none, so neither needs
/// checking during a search among them.
#[derive(Debug)]
pub(super) struct TypeIndex {
    /// The VMs' type, at the lowest price that any of them has.
    pub(super) shape: Arc<Shape>,
    class: u8,
    /// The free room of the VMs that take jobs.
    ///
    /// A search tidies the index as it goes, which changes no result. The lock lets a planner do that
    /// through a shared reference, and nothing ever waits for it.
    pub(super) rooms: Mutex<Rooms>,
    /// How many of these VMs have not ended.
    pub(super) vms: u64,
    /// For each price that these VMs have: the copy of the type that VMs of that price share, and the number of such
    /// VMs.
    prices: BTreeMap<Price, (Arc<VmType>, u64)>,
    /// Whether jobs of the headroom's size avoid this type for its price.
    pub(super) is_expensive: bool,
}

impl TypeIndex {
    pub(super) fn new(vm: &Vm) -> Self {
        let shape = Arc::new(Shape::new(vm.vm_type.clone()));
        let rooms = Mutex::new(Rooms::new(Room::empty(shape.clone()).vector()));
        Self { rooms, shape, class: vm.class, vms: 0, prices: BTreeMap::new(), is_expensive: false }
    }

    /// Counts one more VM, and returns the copy of its type that it should share.
    pub(super) fn count_in(&mut self, vm: &Vm) -> Arc<VmType> {
        let entry = self.prices.entry(vm.vm_type.price).or_insert_with(|| (vm.vm_type.clone(), 0));
        let shared = entry.0.clone();
        entry.1 += 1;
        self.vms += 1;
        self.take_lowest_price();
        shared
    }

    pub(super) fn count_out(&mut self, vm: &Vm) {
        self.vms -= 1;
        if let Some((_, count)) = self.prices.get_mut(&vm.vm_type.price) {
            *count -= 1;
            if *count == 0 {
                self.prices.remove(&vm.vm_type.price);
                self.take_lowest_price();
            }
        }
    }

    fn take_lowest_price(&mut self) {
        let lowest = self.prices.values().next().map(|(vm_type, _)| vm_type);
        if let Some(vm_type) = lowest.filter(|it| it.price != self.shape.vm_type.price) {
            self.shape = Arc::new(Shape::new(vm_type.clone()));
        }
    }

    pub(super) fn is_for(&self, vm: &Vm) -> bool {
        let own = &self.shape.vm_type;
        self.class == vm.class
            && (Arc::ptr_eq(own, &vm.vm_type) || own.is_same_except_price(&vm.vm_type))
    }

    /// What the job needs of one of these VMs. `None` if it may not use any of them.
    pub(super) fn need(&self, job: &JobSpec, policy: &dyn Policy) -> Option<Vector> {
        let class = policy.class(&job.resources, &self.shape.usable);
        let allowed = class.is_none_or(|class| class == self.class);
        (allowed && self.shape.vm_type.is_selected_by(job))
            .then(|| self.shape.need(&job.resources))?
    }
}
