//! A pool's VMs: the jobs on each, its free room, and the indexes that find one quickly.

mod conditions;
mod host;
mod lists;
mod room;
mod rooms;
mod search;
mod type_index;
mod verify;

use std::collections::BTreeSet;
use std::ops::{Index, RangeBounds};
use std::sync::{Arc, Once};

pub(crate) use host::{Flag, Host, HostRecord};
pub(crate) use lists::{Review, Set, Stock, headroom_slots, slots_on};
pub(crate) use room::{Room, Shape, Vector};
pub(crate) use search::Search;

use super::jobs::LiveJobs;
use super::visits::Visits;
use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::policy::Policy;
use crate::{PoolSpec, Timestamp, Vm, VmId};
use lists::{Listed, Lists};
use type_index::TypeIndex;

/// The VMs that have not ended. A host changes only through [`Vms::edit`], which keeps every list
/// and index in step with it.
#[derive(Debug)]
pub(crate) struct Vms {
    /// The settings and the policy decide how VMs are listed and ranked.
    spec: Arc<PoolSpec>,
    policy: Box<dyn Policy>,
    by_id: foldhash::HashMap<VmId, Box<(Host, Listed)>>,
    /// The ids in `by_id`, in order of opening.
    order: BTreeSet<VmId>,
    lists: Lists,
    types: Vec<TypeIndex>,
    /// Whether the fit indexes are filled. They stay empty until the first search, so that a replay need not update
    /// them.
    indexing: Once,
    /// Two times for each VM that takes jobs: when it gets [`Flag::Ageing`], and when it reaches `max_vm_age`.
    ages: BTreeSet<(Timestamp, VmId)>,
    /// The VM of each size class that opened last, whether or not it is still open.
    newest: [Option<VmId>; 2],
    visits: Visits,
    /// How often the result of [`Vms::shapes`] has changed.
    shape_changes: u64,
    /// How many ports of the pool's range are free on the shared network. Meaningless if the VMs share none.
    free_shared_ports: usize,
}

// A large fleet has very many hosts, and one more word would need the allocator's next size.
const _: () = assert!(size_of::<(Host, Listed)>() <= 256);

impl Vms {
    pub(crate) fn new(
        spec: Arc<PoolSpec>,
        policy: Box<dyn Policy>,
        newest: [Option<VmId>; 2],
    ) -> Self {
        let (by_id, order, lists, types, ages) = Default::default();
        let (indexing, visits, shape_changes) = (Once::new(), Visits::default(), 0);
        Self {
            spec,
            policy,
            by_id,
            order,
            lists,
            types,
            indexing,
            ages,
            newest,
            visits,
            shape_changes,
            free_shared_ports: 0,
        }
    }

    pub(crate) fn get(&self, id: VmId) -> Option<&Host> {
        self.visits.add(1);
        self.by_id.get(&id).map(|entry| &entry.0)
    }

    pub(crate) fn visits(&self) -> u64 {
        self.visits.total()
    }

    pub(crate) fn len(&self) -> usize {
        self.order.len()
    }

    pub(crate) fn ids(&self) -> Vec<VmId> {
        self.order.iter().copied().collect()
    }

    pub(crate) fn range(&self, ids: impl RangeBounds<VmId>) -> impl Iterator<Item = &Host> {
        self.order.range(ids).map(|id| &self[*id])
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Host> {
        self.range(..)
    }

    pub(crate) fn lists(&self) -> &Lists {
        &self.lists
    }

    /// The VMs of one set, in order of opening.
    pub(crate) fn in_set(&self, set: Set) -> impl DoubleEndedIterator<Item = &Host> {
        self.lists.set(set).iter().map(|id| &self[*id])
    }

    pub(crate) fn count(&self, set: Set) -> u64 {
        self.lists.set(set).len() as u64
    }

    /// How many slots of headroom one VM gives, and of what kind.
    pub(crate) fn headroom_of(&self, id: VmId) -> (u128, Stock) {
        let listed = &self.by_id[&id].1;
        (listed.slots.into(), listed.stock)
    }

    /// The VM that is next to start ageing or to be too old, and when.
    pub(crate) fn next_to_age(&self) -> Option<(Timestamp, VmId)> {
        self.ages.first().copied()
    }

    pub(crate) fn policy(&self) -> &dyn Policy {
        &*self.policy
    }

    pub(crate) fn newest(&self) -> [Option<VmId>; 2] {
        self.newest
    }

    /// The types of the pool's VMs, each at the lowest price that any VM has. Some may no longer be configured.
    pub(crate) fn shapes(&self) -> impl ExactSizeIterator<Item = &Shape> + Clone {
        self.types.iter().map(|index| &*index.shape)
    }

    /// A number that changes whenever [`Vms::shapes`] does.
    pub(crate) fn shape_changes(&self) -> u64 {
        self.shape_changes
    }

    /// Adds a VM with no jobs. `is_new` is false if it comes from a snapshot.
    pub(crate) fn add(&mut self, mut record: HostRecord, is_new: bool) -> Checked<&Host> {
        let (vm, id) = (record.vm.clone(), record.vm.id);
        ensure!(self.order.insert(id), "{id} is there twice");
        ensure!(vm.class < 2, "{id} has the unknown size class {}", vm.class);
        if is_new {
            self.newest[usize::from(vm.class)] = Some(id);
        }
        if !self.types.iter().any(|index| index.is_for(&vm)) {
            let invalid = |(key, problem)| inconsistent!("{id} has a type whose {key} {problem}");
            vm.vm_type.validate().map_err(invalid)?;
            self.types.push(TypeIndex::new(&vm));
            self.shape_changes += 1;
        }
        let at = self.type_of(&vm);
        self.shape_changes += u64::from(vm.vm_type.price < self.types[at].shape.vm_type.price);
        let shared = self.types[at].count_in(&vm);
        if !Arc::ptr_eq(&vm.vm_type, &shared) {
            Arc::make_mut(&mut record.vm).vm_type = shared;
        }
        let vm = record.vm.clone();
        let host = Host::new(record, self.types[at].shape.clone(), self.policy.forecasts());
        self.by_id.insert(id, Box::new((host, Listed::default())));
        Ok(self.set_vm(&vm))
    }

    /// Replaces the record of a VM that has already been added.
    pub(crate) fn set_vm(&mut self, vm: &Arc<Vm>) -> &Host {
        if let Some(age) = self.spec.max_vm_age {
            // A VM stops counting as headroom one boot before its end, so that its replacement is ready in time.
            for age in [age - self.spec.launching.boot_time.min(age / 2), age] {
                let key = (vm.opened + age, vm.id);
                _ = if vm.takes_jobs() { self.ages.insert(key) } else { self.ages.remove(&key) };
            }
        }
        let is_outdated = self.spec.drains_as_outdated(vm);
        let change = |host: &mut Host| {
            host.set_vm(vm.clone());
            host.set(Flag::Outdated, is_outdated);
        };
        self.edit(vm.id, change).expect("the VM is here").1
    }

    /// Forgets a VM whose record says that it has ended.
    pub(crate) fn remove(&mut self, vm: &Vm) {
        self.order.remove(&vm.id);
        self.by_id.remove(&vm.id);
        let at = self.type_of(vm);
        let (index, lowest) = (&mut self.types[at], vm.vm_type.price);
        let had_lowest = index.shape.vm_type.price == lowest;
        index.count_out(vm);
        let has_changed = index.vms == 0 || had_lowest && index.shape.vm_type.price != lowest;
        self.shape_changes += u64::from(has_changed);
        self.types.retain(|index| index.vms > 0);
    }

    /// Changes a host, and lists it again wherever it now belongs. `None` if there is no such VM.
    pub(crate) fn edit<T>(
        &mut self,
        id: VmId,
        change: impl FnOnce(&mut Host) -> T,
    ) -> Option<(T, &Host)> {
        self.visits.add(1);
        let (host, listed) = &mut **self.by_id.get_mut(&id)?;
        let result = change(host);
        let index = self.types.iter_mut().find(|index| index.is_for(host.vm()))?;
        let new = Listed::of(host, &self.spec, self.policy.rank(host), index.is_expensive);
        if self.indexing.is_completed() {
            index.rooms.get_mut().update(listed.key, new.key, host);
        }
        self.lists.update(id, listed, &new);
        *listed = new;
        Some((result, host))
    }

    /// Takes new settings or a new policy. Every VM must then be passed to [`Vms::relist`].
    pub(crate) fn set_rules(&mut self, spec: Arc<PoolSpec>, policy: Box<dyn Policy>) {
        (self.spec, self.policy) = (spec, policy);
        self.ages.clear();
    }

    /// Ranks and lists a VM by the present rules. `None` if it has ended.
    pub(crate) fn relist(&mut self, id: VmId, jobs: &LiveJobs) -> Option<&Host> {
        self.visits.add(1);
        let (host, _) = &mut **self.by_id.get_mut(&id)?;
        host.set(Flag::Ageing, false);
        host.keep_ends(self.policy.forecasts(), jobs);
        let vm = host.vm().clone();
        Some(self.set_vm(&vm))
    }

    /// Marks the VM that [`Vms::next_to_age`] names as ageing.
    pub(crate) fn start_ageing(&mut self) -> Option<&Host> {
        let (_, id) = self.ages.pop_first()?;
        Some(self.edit(id, |host| host.set(Flag::Ageing, true))?.1)
    }

    /// Puts off the review of an empty VM. Any change to the VM makes the review due again.
    pub(crate) fn put_off_review(&mut self, id: VmId, until: Review) {
        let (_, listed) = &mut **self.by_id.get_mut(&id).expect("the VM is here");
        let was = std::mem::replace(listed, listed.with_review(Some(until)));
        self.lists.update(id, &was, listed);
    }

    /// Notes which types are too expensive to count on as headroom, and returns whether that has
    /// changed. If it has, every VM must be edited, so that it is listed again.
    pub(crate) fn mark_expensive(&mut self, is_expensive: impl Fn(&Shape) -> bool) -> bool {
        self.types.iter_mut().fold(false, |has_changed, index| {
            let was = std::mem::replace(&mut index.is_expensive, is_expensive(&index.shape));
            has_changed || was != index.is_expensive
        })
    }

    /// Where a host belongs in the lists and indexes, as it is now.
    fn listing_of(&self, host: &Host) -> Listed {
        let is_expensive = self.types[self.type_of(host.vm())].is_expensive;
        Listed::of(host, &self.spec, self.policy.rank(host), is_expensive)
    }

    /// The position in `types` of the [`TypeIndex`] that holds this VM.
    fn type_of(&self, vm: &Vm) -> usize {
        self.types.iter().position(|index| index.is_for(vm)).expect("every VM's type has an index")
    }
}

impl Index<VmId> for Vms {
    type Output = Host;

    fn index(&self, id: VmId) -> &Host {
        self.get(id).expect("the VM has not ended")
    }
}
