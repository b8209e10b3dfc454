//! A fast path for simulating plain First Fit. It uses a pool's own index, rooms and totals, but skips the events and
//! the job records, which are most of the work.

use std::sync::Arc;

use super::accounts::Ledger;
use super::vms::{Room, Shape};
use crate::index::FitIndex;
use crate::{
    Attempt, Billing, CostBound, Devices, Epoch, Launch, Name, PoolSpec, Resources, Timestamp,
    Usage, Vm, VmId, VmState,
};

/// A First Fit pool for simulations. It makes the same decisions, and counts the same totals, as a
/// [`Fleet`](crate::Fleet) whose VMs start and stop at once.
#[derive(Debug)]
pub struct PlainPool {
    shape: Arc<Shape>,
    /// The free room of the open VMs, by number.
    index: FitIndex<u64>,
    vms: foldhash::HashMap<u64, Open>,
    last_vm: u64,
    ledger: Ledger,
    cost_bound: CostBound,
}

#[derive(Debug)]
struct Open {
    room: Room,
    jobs: u64,
    opened: Timestamp,
}

impl PlainPool {
    /// Returns `None` unless the settings are valid and plain. Plain settings have one VM type with no devices or
    /// rounded billing, no boot time, and the default for everything else that affects jobs which cannot move.
    pub fn new(spec: &PoolSpec, now: Timestamp) -> Option<Self> {
        let [vm_type] = &spec.vm_types[..] else { return None };
        let mut plain = PoolSpec::new(&spec.name, [(**vm_type).clone()]);
        (plain.provider, plain.launching) = (spec.provider.clone(), spec.launching.clone());
        plain.consolidation = spec.consolidation.clone();
        let is_plain = *spec == plain
            && spec.launching.boot_time.is_zero()
            && vm_type.devices.is_empty()
            && vm_type.billing == Billing::default();
        if !is_plain || spec.validate().is_err() {
            return None;
        }

        let shape = Arc::new(Shape::new(vm_type.clone()));
        let (vms, mut ledger, mut cost_bound): (_, Ledger, CostBound) = Default::default();
        ledger.advance(now);
        cost_bound.set_types([&**vm_type].into_iter());
        ledger.set_types([&shape.usable].into_iter(), &cost_bound);
        let index = FitIndex::new(&Room::empty(shape.clone()).vector());
        Some(Self { shape, index, vms, last_vm: 0, ledger, cost_bound })
    }

    /// Places a job, and returns its VM. `None` if the job asks for nothing, or no VM could hold it.
    pub fn place(&mut self, demand: &Resources, now: Timestamp) -> Option<VmId> {
        let need = self.shape.need(demand).filter(|_| !demand.is_empty())?;
        self.ledger.advance(now);
        let first = self.index.take_first(&need);
        let number = first.unwrap_or_else(|| self.open(now));
        let vm = self.vms.get_mut(&number)?;
        vm.room.take(demand, &Devices::default()).ok()?;
        vm.jobs += 1;
        if first.is_none() {
            self.index.set(number, &vm.room.vector());
        }
        self.ledger.job_began(demand, &self.cost_bound);
        Some(VmId { number, ..VmId::NONE })
    }

    /// Ends a job that was placed on this VM. `None` if there is no such VM.
    pub fn release(&mut self, id: VmId, demand: &Resources, now: Timestamp) -> Option<()> {
        let vm = self.vms.get_mut(&id.number)?;
        vm.room.give_back(demand, &Devices::default()).ok()?;
        vm.jobs -= 1;
        self.ledger.advance(now);
        self.ledger.job_ended(demand, &self.cost_bound);
        if vm.jobs > 0 {
            self.index.set(id.number, &vm.room.vector());
        } else {
            let opened = self.vms.remove(&id.number)?.opened;
            let ready = self.record(opened);
            self.index.remove(id.number);
            self.ledger.vm_changed(Some(&ready), &Vm { state: VmState::Stopped, ..ready.clone() });
        }
        Some(())
    }

    pub fn usage(&self, now: Timestamp) -> Usage {
        self.ledger.usage(now)
    }

    fn open(&mut self, now: Timestamp) -> u64 {
        self.last_vm += 1;
        self.ledger.vm_changed(None, &self.record(now));
        let room = Room::empty(self.shape.clone());
        self.vms.insert(self.last_vm, Open { room, jobs: 0, opened: now });
        self.last_vm
    }

    /// The record of a VM that was ready as soon as it opened, with only the fields that the ledger reads.
    fn record(&self, at: Timestamp) -> Vm {
        Vm {
            state: VmState::Ready,
            launch: Launch::Accepted(Name::default()),
            attempt: Some(Attempt { number: 1, epoch: Epoch(0), zone: Name::default(), at }),
            ..Vm::opened(VmId::NONE, &Name::default(), self.shape.vm_type.clone(), at)
        }
    }
}
