//! Which lasting faults the cloud has, and so what is true of each VM type in each zone.

use std::sync::Arc;

use fleetfit_core::{Name, PoolSpec, VmType};
use fleetfit_provider::InstanceState;
use fleetfit_provider::mock::{Faults, MockSettings};
use rand::seq::{IndexedMutRandom, IndexedRandom};
use rand::{RngExt, rngs::StdRng};
use tokio::time::Instant;

use crate::world::World;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    SoldOut,
    Refused,
    Rationed,
    Hung,
    NeverBoots,
    DiesAtLaunch,
    Hidden,
    Undying,
}

#[derive(Debug)]
pub(super) struct Offering {
    pub(super) vm_type: Arc<VmType>,
    zone: Name,
    pub(super) fault: Option<Fault>,
}

pub(super) struct Weather {
    cloud: MockSettings,
    pub(super) offerings: Vec<Offering>,
    pub(super) no_listings: bool,
    pub(super) no_terminations: bool,
}

impl Weather {
    pub(super) fn new(cloud: MockSettings, spec: &PoolSpec) -> Self {
        let mut zones = cloud.zones.clone();
        zones.resize(zones.len().max(1), Name::default());
        let offering = |vm_type: &Arc<VmType>, zone: &Name| Offering {
            vm_type: vm_type.clone(),
            zone: zone.clone(),
            fault: None,
        };
        let offerings =
            spec.vm_types.iter().flat_map(|t| zones.iter().map(|zone| offering(t, zone)));
        Self { offerings: offerings.collect(), cloud, no_listings: false, no_terminations: false }
    }

    /// Whether a VM launched there would come to run jobs.
    pub(super) fn works(&self, offering: &Offering) -> bool {
        match offering.fault {
            None | Some(Fault::Undying) => true,
            Some(Fault::Hidden) => self.cloud.finds_by_id,
            Some(_) => false,
        }
    }

    /// Whether a VM launched now could not be found.
    pub(super) fn is_blind(&self) -> bool {
        self.no_listings && !self.cloud.finds_by_id
    }

    pub(super) fn has(&self, fault: Fault) -> bool {
        self.offerings.iter().any(|offering| offering.fault == Some(fault))
    }

    /// Breaks one offering, a whole type or a whole zone, or now and then the whole account.
    pub(super) fn worsen(&mut self, world: &World, rng: &mut StdRng) {
        use Fault::*;
        let all = [SoldOut, Refused, Rationed, Hung, NeverBoots, DiesAtLaunch, Hidden, Undying];
        let (fault, one) = (*all.choose(rng).unwrap(), self.offerings.choose(rng).unwrap());
        let (vm_type, zone, extent) =
            (one.vm_type.clone(), one.zone.clone(), rng.random_range(0..3));
        match rng.random_range(0..40) {
            0 => self.no_listings = true,
            1 => self.no_terminations = true,
            // Nobody could find a hidden VM whose launch lost its reply, but by its token.
            _ if fault == Hidden && !self.cloud.idempotent => {}
            _ => {
                let struck = self.offerings.iter_mut().filter(|offering| {
                    (extent == 1 || offering.vm_type == vm_type)
                        && (extent == 2 || offering.zone == zone)
                });
                struck.for_each(|offering| _ = offering.fault.get_or_insert(fault));
                if fault == Hidden && !self.cloud.finds_by_id {
                    let mut stopping = world.outside.cloud.instances();
                    stopping.retain(|instance| instance.state == InstanceState::Stopping);
                    let mut record = world.outside.record.lock();
                    record.blinded = Some(Instant::now());
                    record.vanished.extend(stopping.into_iter().map(|it| it.provider_id));
                }
            }
        }
        self.apply(world);
    }

    /// An offering that has been in doubt must be found to work again.
    pub(super) fn heal_one(&mut self, world: &World, rng: &mut StdRng) {
        self.offerings.choose_mut(rng).unwrap().fault = None;
        self.apply(world);
    }

    fn apply(&self, world: &World) {
        let with = |fault| {
            let struck = self.offerings.iter().filter(|offering| offering.fault == Some(fault));
            struck.map(|it| format!("{}/{}", it.vm_type.name, it.zone).into()).collect()
        };
        world.faults(Faults {
            sold_out: with(Fault::SoldOut),
            refused: with(Fault::Refused),
            rationed: with(Fault::Rationed),
            hung: with(Fault::Hung),
            never_boot: with(Fault::NeverBoots),
            die_at_launch: with(Fault::DiesAtLaunch),
            hidden: with(Fault::Hidden),
            undying: with(Fault::Undying),
            no_listings: self.no_listings,
            no_terminations: self.no_terminations,
            ..Faults::default()
        });
        let blind_spots = self.has(Fault::Hidden) && !self.cloud.finds_by_id;
        world.outside.record.lock().has_blind_spots |= blind_spots;
    }
}
