//! The one place that chooses where to launch: which offerings are in doubt, and what follows.

use std::sync::Arc;
use std::time::Duration;

use super::Pool;
use crate::doubt::back_off;
use crate::{Cause, Clearance, Doubt, Job, Launch, Name, Timestamp, Vm, VmId, VmState, VmType};

/// A VM type's name, and a zone.
pub(super) type Offering = (Name, Name);

/// How likely a launch is to work, best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Prospect {
    /// The offering is not in doubt, or its back-off has ended and this VM may probe it.
    Good,
    /// It may be tried for want of another. The one that failed longest ago comes first, so a job
    /// meets every offering before it meets any twice.
    LastResort(Timestamp),
    /// It is being probed, or has only just failed.
    Blocked(Timestamp),
}

/// Whether a VM may be the probe of an offering while a sound one is to be had. Only a job's first
/// VM may: otherwise two offerings that fail slowly could pass a job back and forth for ever.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Try {
    First,
    Again,
}

const NO_ZONES: &[Name] = &[Name::new_static("")];

impl Pool {
    /// The best zone for a VM of this type. Ties go to the first that is listed.
    pub(super) fn best_zone(
        &self,
        vm_type: &VmType,
        turn: Try,
        now: Timestamp,
    ) -> (Prospect, Clearance) {
        let rate = |zone: &Name| match self.doubts.get(&(vm_type.name.clone(), zone.clone())) {
            None => (Prospect::Good, Clearance::Zone(zone.clone())),
            Some(doubt) if doubt.pause_ends() > now || self.is_probed(doubt) => {
                (Prospect::Blocked(doubt.at), Clearance::Blocked)
            }
            Some(doubt) if doubt.until <= now && turn == Try::First => {
                (Prospect::Good, Clearance::Probe(zone.clone()))
            }
            Some(doubt) => (Prospect::LastResort(doubt.at), Clearance::Probe(zone.clone())),
        };
        self.zones()
            .iter()
            .map(rate)
            .min_by_key(|(prospect, _)| *prospect)
            .expect("there is a zone")
    }

    /// Whether a VM was cleared for a zone that has since been dropped, or has come into doubt.
    pub(crate) fn is_overtaken(&self, vm: &Vm) -> bool {
        let Some(zone) = vm.clearance.zone() else { return false };
        let doubted = self.doubts.contains_key(&(vm.vm_type.name.clone(), zone.clone()));
        !self.zones().contains(zone) || (doubted && vm.clearance.is_sound())
    }

    /// The doubt about the offering in which a VM was last launched.
    pub(crate) fn doubt_of(&self, vm: &Vm) -> Option<&Arc<Doubt>> {
        self.doubts.get(&(vm.vm_type.name.clone(), self.zone_of(vm)?))
    }

    /// What a VM's failure makes of its offering. `None` if it adds nothing to what is known.
    pub(crate) fn doubt_after(
        &self,
        vm: &Vm,
        cause: Cause,
        reason: &str,
        retry: Duration,
        now: Timestamp,
    ) -> Option<Doubt> {
        let (tried, earlier) = (vm.attempt.as_ref()?.at, self.doubt_of(vm));
        let is_news = |earlier: &Arc<Doubt>| {
            matches!(vm.clearance, Clearance::Probe(_))
                || (cause.is_after_launch() && !earlier.needs_boot)
        };
        // A success that was undone at once does not start the count again.
        let cleared = self.cleared.get(&(vm.vm_type.name.clone(), self.zone_of(vm)?));
        let undone = cleared.filter(|(at, _)| vm.ready.is_some() && self.is_soon_after(*at, now));
        let failures =
            earlier.map(|it| it.failures).or(undone.map(|it| it.1)).unwrap_or(0).saturating_add(1);
        let took = (now - tried).min(self.spec().launching.boot_time);
        let zone = self.zone_of(vm).filter(|zone| self.is_configured(&vm.vm_type.name, zone))?;
        earlier.is_none_or(is_news).then_some(Doubt {
            vm_type: vm.vm_type.name.clone(),
            zone,
            cause,
            reason: reason.into(),
            failures,
            at: now,
            until: now + back_off(retry, took, failures),
            tried,
            needs_boot: cause.is_after_launch()
                || earlier.is_some_and(|earlier| earlier.needs_boot),
        })
    }

    /// Whether a VM that became ready at `ready` can still be said to have failed to start.
    pub(crate) fn is_soon_after(&self, ready: Timestamp, now: Timestamp) -> bool {
        now - ready < self.spec().launching.boot_time / 2
    }

    /// The other VMs whose jobs should move when this one has failed so. A launched VM is left to
    /// boot unless it may be hanging in the same way: a shortage says nothing against it, and if it
    /// is going to die, it will do so as quickly.
    pub(crate) fn failing_with(&self, failed: &Vm, cause: Cause) -> Vec<VmId> {
        let zone = self.zone_of(failed);
        let shares_offering = |vm: &&Arc<Vm>| {
            vm.vm_type.name == failed.vm_type.name
                && matches!(&vm.clearance, Clearance::Zone(own) if Some(own) == zone.as_ref())
        };
        let later = || self.hosts.range(failed.id..).map(|host| host.vm()).filter(shares_offering);
        let hangs = cause == Cause::NotReady && !later().any(|vm| vm.state == VmState::Ready);
        let moves = |vm: &&Arc<Vm>| match vm.launch {
            Launch::Pending => true,
            Launch::Unknown => hangs || cause == Cause::Unanswered,
            Launch::Accepted(_) => hangs,
        };
        let starting = self.sets.starting.iter().map(|id| self.hosts[id].vm());
        starting.filter(shares_offering).filter(moves).map(|vm| vm.id).collect()
    }

    /// The latest doubt, if every offering that the job could use has been tried since it came, and
    /// has failed. Throttling is never held against a job, and nor is one VM that did not come up.
    pub(crate) fn exhausted_by(&self, job: &Job) -> Option<&Arc<Doubt>> {
        let spec = self.spec();
        let allowed = |vm_type: &&Arc<VmType>| {
            vm_type.suits(&job.spec) && spec.max_price.is_none_or(|most| vm_type.price <= most)
        };
        let failed = |doubt: &&Arc<Doubt>| {
            let may_be_chance = doubt.cause.is_after_launch() && doubt.failures == 1;
            doubt.tried >= job.created && doubt.cause != Cause::Throttled && !may_be_chance
        };
        let doubts =
            spec.vm_types.iter().filter(allowed).flat_map(|vm_type| self.doubts_of(vm_type));
        let doubts: Option<Vec<_>> = doubts.map(|doubt| doubt.filter(failed)).collect();
        doubts?.into_iter().max_by_key(|doubt| doubt.at)
    }

    /// One entry for each zone.
    pub(super) fn doubts_of(&self, vm_type: &VmType) -> impl Iterator<Item = Option<&Arc<Doubt>>> {
        self.zones().iter().map(|zone| self.doubts.get(&(vm_type.name.clone(), zone.clone())))
    }

    /// New settings may be the remedy, so every offering that they keep is due for a probe.
    pub(super) fn review_doubts(&mut self, now: Timestamp) {
        let mut doubts = std::mem::take(&mut self.doubts);
        doubts.retain(|(vm_type, zone), _| self.is_configured(vm_type, zone));
        doubts.values_mut().for_each(|doubt| Arc::make_mut(doubt).until = doubt.until.min(now));
        self.doubts = doubts;
    }

    fn is_configured(&self, vm_type: &Name, zone: &Name) -> bool {
        self.zones().contains(zone) && self.spec().vm_types.iter().any(|own| own.name == *vm_type)
    }

    fn zones(&self) -> &[Name] {
        let zones = &self.spec().launching.zones;
        if zones.is_empty() { NO_ZONES } else { zones }
    }

    pub(crate) fn zone_of(&self, vm: &Vm) -> Option<Name> {
        let zoned = !self.spec().launching.zones.is_empty();
        vm.attempt
            .as_ref()
            .map(|attempt| if zoned { attempt.zone.clone() } else { Name::default() })
    }

    fn is_probed(&self, doubt: &Doubt) -> bool {
        self.sets
            .probes
            .iter()
            .map(|id| self.hosts[id].vm())
            .any(|vm| vm.vm_type.name == doubt.vm_type && vm.clearance.zone() == Some(&doubt.zone))
    }
}
