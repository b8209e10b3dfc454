//! Chooses the zone in which to launch a VM of a given type.

use crate::pool::vms::Set;
use crate::pool::{Prospect, Try, View};
use crate::{Clearance, Doubt, Name, Vm, VmType};

/// The best zone for a VM of this type, and how likely a launch there is to work. Ties go to the
/// zone that is listed first.
pub(crate) fn best(pool: &View, vm_type: &VmType, attempt: Try) -> (Prospect, Clearance) {
    let rate = |zone: &Name| match pool.offerings.doubt(vm_type, zone) {
        None => (Prospect::Good, Clearance::Zone(zone.clone())),
        Some(doubt) if doubt.pause_ends() > pool.now || is_probed(pool, doubt) => {
            (Prospect::Blocked(doubt.at), Clearance::Blocked)
        }
        Some(doubt) if doubt.until <= pool.now && attempt == Try::First => {
            (Prospect::Good, Clearance::Probe(zone.clone()))
        }
        Some(doubt) => (Prospect::LastResort(doubt.at), Clearance::Probe(zone.clone())),
    };
    let zones = pool.spec.zones().iter().map(rate);
    zones.min_by_key(|(prospect, _)| *prospect).expect("there is a zone")
}

/// Whether a VM of this type is likely to start in some zone.
pub(crate) fn is_available(pool: &View, vm_type: &VmType, attempt: Try) -> bool {
    !pool.offerings.has_doubts() || best(pool, vm_type, attempt).0 == Prospect::Good
}

/// Whether a VM was cleared for a zone that has since been dropped from the settings, or has come into doubt.
pub(crate) fn is_clearance_stale(pool: &View, vm: &Vm) -> bool {
    let Some(zone) = vm.clearance.zone() else { return false };
    let is_doubted = pool.offerings.doubt(&vm.vm_type, zone).is_some();
    !pool.spec.zones().contains(zone) || (is_doubted && vm.clearance.is_sound())
}

fn is_probed(pool: &View, doubt: &Doubt) -> bool {
    let mut probes = pool.vms.in_set(Set::Probing).map(|host| host.vm());
    probes.any(|vm| vm.vm_type.name == doubt.vm_type && vm.clearance.zone() == Some(&doubt.zone))
}
