//! The free room of the VMs of one type. There is one index for all jobs, and another for each large group of jobs.
//!
//! A search for a job of a group must pass over every VM that has room but is at the group's `max_per_vm`. In a group
//! of thousands, that would be thousands of VMs for each job. So a group whose searches have passed over many VMs gets
//! its own index, without those VMs. That saves work, and changes no result.
//!
//! Jobs that need the same number of ports also count as a group here, since they pass over VMs with too few free
//! ports.

use std::ops::ControlFlow::{self, Continue};

use super::conditions::Conditions;
use super::host::Host;
use super::room::Vector;
use super::type_index::IndexKey;
use crate::VmId;
use crate::index::FitIndex;

/// A group counts as large once a single search has passed over this many VMs.
const MANY: u64 = 32;
/// Each change to a VM updates the index of every large group, so only this many are kept.
const MOST_GROUPS: usize = 64;
/// A group is forgotten after this many changes to VMs with no search for it, or after as many changes as there are VMs
/// if that is more. By then, updating its index has cost as much as rebuilding it would.
const UNUSED_CHANGES: u64 = 1024;

#[derive(Debug)]
pub(super) struct Rooms {
    /// The room of an empty VM.
    capacity: Vector,
    all: FitIndex<IndexKey>,
    groups: Vec<LargeGroup>,
}

#[derive(Debug)]
struct LargeGroup {
    group: Conditions,
    /// The VMs that admit the group. `None` until its jobs have passed over as many VMs as there are.
    index: Option<FitIndex<IndexKey>>,
    passed_over: u64,
    /// After how many more changes to VMs the group is forgotten. Each search for the group resets this.
    changes_left: u64,
}

impl Rooms {
    pub(super) fn new(capacity: Vector) -> Self {
        Self { all: FitIndex::new(&capacity), groups: Vec::new(), capacity }
    }

    /// Follows a change to a VM, whose key goes from `old` to `new`. A VM that takes no jobs has no key.
    pub(super) fn update(&mut self, old: Option<IndexKey>, new: Option<IndexKey>, host: &Host) {
        let update = |index: &mut FitIndex<IndexKey>, new: Option<IndexKey>| {
            old.filter(|_| old != new).inspect(|key| index.remove(*key));
            new.inspect(|key| index.set(*key, &host.room().vector()));
        };
        update(&mut self.all, new);
        self.groups.retain_mut(|large| {
            if let Some(index) = &mut large.index {
                update(index, new.filter(|_| large.group.hold_on(host)));
            }
            large.changes_left -= 1;
            large.changes_left > 0
        });
    }

    /// The index of every VM that takes jobs.
    pub(super) fn all(&mut self) -> &mut FitIndex<IndexKey> {
        &mut self.all
    }

    /// Visits, in order, the VMs with keys below `end` that have room for `need` and admit the group. `vms` is the
    /// number of VMs of this type, and `host` looks up a VM by its id.
    pub(super) fn search_for_group<'a>(
        &mut self,
        (group, need): (&Conditions, &[u64]),
        end: Option<IndexKey>,
        (vms, host): (u64, impl Fn(VmId) -> &'a Host),
        mut visit: impl FnMut(IndexKey) -> ControlFlow<()>,
    ) {
        let (known, mut passed_over) = (self.groups.iter().position(|it| it.group == *group), 0);
        let own = known.and_then(|at| self.groups[at].index.as_mut());
        own.unwrap_or(&mut self.all).search_before(end, need, |key| {
            if group.hold_on(host(key.vm)) {
                return visit(key);
            }
            passed_over += 1;
            Continue(())
        });
        if known.is_none() {
            if passed_over < MANY || self.groups.len() == MOST_GROUPS {
                return;
            }
            let group = group.clone();
            self.groups.push(LargeGroup { group, index: None, passed_over: 0, changes_left: 0 });
        }
        let at = known.unwrap_or(self.groups.len() - 1);
        let large = &mut self.groups[at];
        large.changes_left = UNUSED_CHANGES.max(vms);
        large.passed_over += passed_over;
        if large.index.is_none() && large.passed_over >= vms {
            let index = large.index.insert(FitIndex::new(&self.capacity));
            self.all.search(&vec![0; self.capacity.len()], |key| {
                if group.hold_on(host(key.vm)) {
                    index.set(key, &host(key.vm).room().vector());
                }
                Continue(())
            });
        }
    }
}
