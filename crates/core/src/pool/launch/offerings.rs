//! What a pool knows of its cloud: the offerings that are in doubt, the last failure, and the account.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::{Doubt, Name, PoolSpec, Timestamp, Vm, VmType};

/// The latest failure to start a VM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Failure {
    pub reason: Name,
    pub at: Timestamp,
    /// Failures in a row, this one included.
    pub count: u64,
}

/// A VM type's name, and a zone.
type Offering = (Name, Name);

#[derive(Debug)]
pub(crate) struct Offerings {
    doubts: BTreeMap<Offering, Arc<Doubt>>,
    /// For each offering that was once in doubt: when the doubt was cleared, and how many failures it had counted.
    cleared: BTreeMap<Offering, (Timestamp, u32)>,
    replan_at: Timestamp,
    failure: Option<Failure>,
    account: Option<Name>,
}

impl Offerings {
    pub(crate) fn new(failure: Option<Failure>, account: Option<Name>) -> Self {
        let (doubts, cleared) = Default::default();
        Self { doubts, cleared, replan_at: Timestamp::MIN, failure, account }
    }

    pub(crate) fn doubts(&self) -> impl Iterator<Item = &Arc<Doubt>> {
        self.doubts.values()
    }

    pub(crate) fn has_doubts(&self) -> bool {
        !self.doubts.is_empty()
    }

    pub(crate) fn doubt(&self, vm_type: &VmType, zone: &Name) -> Option<&Arc<Doubt>> {
        self.doubts.get(&(vm_type.name.clone(), zone.clone()))
    }

    /// The doubt about this VM type, if any, in each of the pool's zones.
    pub(crate) fn doubts_of(
        &self,
        vm_type: &VmType,
        spec: &PoolSpec,
    ) -> impl Iterator<Item = Option<&Arc<Doubt>>> {
        spec.zones().iter().map(|zone| self.doubt(vm_type, zone))
    }

    /// The doubt about the offering in which a VM was last launched.
    pub(crate) fn doubt_of(&self, vm: &Vm, spec: &PoolSpec) -> Option<&Arc<Doubt>> {
        self.doubt(&vm.vm_type, &spec.zone_of(vm)?)
    }

    /// When a doubt about this offering was last cleared, and after how many failures.
    pub(super) fn cleared(&self, vm_type: &VmType, zone: &Name) -> Option<(Timestamp, u32)> {
        self.cleared.get(&(vm_type.name.clone(), zone.clone())).copied()
    }

    /// The latest failure to start a VM. `None` if a VM has become ready since.
    pub(crate) fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// The cloud account that the pool's calls last went to. `None` until it is known, or if the provider has no
    /// accounts.
    pub(crate) fn account(&self) -> Option<&Name> {
        self.account.as_ref()
    }

    /// When the VMs whose launches are blocked are next due for a review.
    pub(crate) fn replan_at(&self) -> Timestamp {
        self.replan_at
    }

    pub(crate) fn add_doubt(&mut self, doubt: Arc<Doubt>) {
        self.doubts.insert((doubt.vm_type.clone(), doubt.zone.clone()), doubt);
        self.replan_soon();
    }

    pub(crate) fn clear_doubt(&mut self, vm_type: &Name, zone: &Name, now: Timestamp) -> Checked {
        let unknown = || inconsistent!("the type {vm_type:?} is not in doubt in the zone {zone:?}");
        let (offering, doubt) =
            self.doubts.remove_entry(&(vm_type.clone(), zone.clone())).ok_or_else(unknown)?;
        self.cleared.insert(offering, (now, doubt.failures));
        self.replan_soon();
        Ok(())
    }

    /// Records why a VM could not be started. `None` means that a VM has started, which resets the count of failures.
    pub(crate) fn set_failure(&mut self, reason: Option<&Name>, at: Timestamp) {
        let count = self.failure.as_ref().map_or(0, |failure| failure.count).saturating_add(1);
        self.failure = reason.map(|reason| Failure { reason: reason.clone(), at, count });
    }

    pub(crate) fn set_account(&mut self, account: &Name) {
        self.account = Some(account.clone());
    }

    /// Takes new settings. They may have fixed a failure, so every back-off ends and each offering may be probed at
    /// once.
    pub(crate) fn reconfigure(&mut self, old: &PoolSpec, new: &PoolSpec, now: Timestamp) {
        self.account.take_if(|_| new.provider != old.provider);
        self.doubts.retain(|(vm_type, zone), _| new.offers(vm_type, zone));
        self.doubts
            .values_mut()
            .for_each(|doubt| Arc::make_mut(doubt).until = doubt.until.min(now));
        self.replan_soon();
    }

    pub(crate) fn replan_soon(&mut self) {
        self.replan_at = Timestamp::MIN;
    }

    /// Returns whether the blocked VMs are due for a review. If they are, the next review is set for when the next
    /// offering's pause ends.
    pub(crate) fn take_replan(&mut self, now: Timestamp) -> bool {
        let is_due = self.replan_at <= now;
        if is_due {
            let pauses = self.doubts.values().map(|doubt| doubt.pause_ends());
            self.replan_at = pauses.filter(|end| *end > now).min().unwrap_or(Timestamp::MAX);
        }
        is_due
    }

    /// Checks that every doubt is about an offering that the pool has.
    pub(crate) fn verify(&self, spec: &PoolSpec) -> Checked {
        for (vm_type, zone) in self.doubts.keys() {
            ensure!(
                spec.offers(vm_type, zone),
                "the type {vm_type:?} is in doubt, but not on offer"
            );
        }
        Ok(())
    }
}
