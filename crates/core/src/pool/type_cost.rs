//! What it would cost an hour to run a pool's work on each VM type.
//!
//! The cheapest type that fits a job is rarely the cheapest to run: a small VM loses more to reserved
//! overhead and to gaps, and one of the wrong shape strands a resource. A large VM packs well, but a
//! small pool cannot fill it. So the newest live jobs are packed onto each type on paper, and the
//! result is scaled to the whole pool, with one VM more for the part-filled last one.

use std::sync::Arc;

use super::Pool;
use super::room::{Room, Shape};
use crate::index::covers;
use crate::{Group, JobSpec, VmType};

const SAMPLE: usize = 64;

/// A job of the sample.
struct Work<'a> {
    spec: &'a JobSpec,
    demand: Vec<f64>,
    /// The least that its share of any VM costs an hour. It puts jobs of all shapes in one unit.
    worth: f64,
}

impl Pool {
    /// One figure for each of `types`, all of which must suit `job`.
    pub(super) fn expected_costs(&self, job: &JobSpec, types: &[&Arc<VmType>]) -> Vec<f64> {
        let names = || self.record.ledger.lines.iter().map(|line| &line.name);
        let usable = |vm_type: &VmType| {
            names().map(|name| vm_type.usable_of(name).millis() as f64).collect::<Vec<_>>()
        };
        let all: Vec<_> =
            self.spec().vm_types.iter().map(|vm_type| (vm_type, usable(vm_type))).collect();
        let newest = self.jobs.values().rev().take(SAMPLE).map(|job| &job.spec);
        let mut sample = Vec::new();
        for spec in std::iter::once(job).chain(newest) {
            let demand = names().map(|name| spec.resources.get(name).millis() as f64).collect();
            let work = Work { spec, demand, worth: 0.0 };
            let holders = all.iter().filter(|(vm_type, usable)| work.runs_on(vm_type, usable));
            let worth = holders
                .map(|(vm_type, usable)| vm_type.price.as_f64() * share(&work.demand, usable));
            sample.extend(worth.reduce(f64::min).map(|worth| Work { worth, ..work }));
        }
        let mean_worth = sample.iter().map(|work| work.worth).sum::<f64>() / sample.len() as f64;
        let pool_worth = mean_worth * (self.jobs.len() + 1) as f64;

        let cost = |vm_type: &&Arc<VmType>| {
            let usable = usable(vm_type);
            let fitting = || sample.iter().filter(|work| work.runs_on(vm_type, &usable));
            let worth = fitting().map(|work| work.worth).sum::<f64>();
            let vms = if worth > 0.0 {
                pack(fitting(), vm_type, &usable) * pool_worth / worth
            } else {
                0.0
            };
            vm_type.price.as_f64() * (vms + 1.0)
        };
        types.iter().map(cost).collect()
    }
}

impl Work<'_> {
    fn runs_on(&self, vm_type: &VmType, usable: &[f64]) -> bool {
        self.demand.iter().zip(usable).all(|(need, all)| need <= all)
            && vm_type.is_selected_by(self.spec)
            && (vm_type.devices.is_empty() || vm_type.suits(self.spec))
    }
}

/// A VM on paper.
struct Bin<'a> {
    used: Vec<f64>,
    /// `None` unless the type has devices, which sums cannot stand for.
    room: Option<Room>,
    groups: Vec<&'a Group>,
}

impl Bin<'_> {
    fn fits(&self, work: &Work, usable: &[f64]) -> bool {
        let has_devices = |room: &Room| {
            room.shape.need(&work.spec.resources).is_some_and(|need| covers(&room.vector(), &need))
        };
        (0..usable.len()).all(|at| self.used[at] + work.demand[at] <= usable[at])
            && work.spec.group().is_none_or(|group| self.share_of(group) < 1.0)
            && self.room.as_ref().is_none_or(has_devices)
    }

    /// How much of a group's limit is used.
    fn share_of(&self, group: &Group) -> f64 {
        let members = self.groups.iter().filter(|other| other.name == group.name);
        let (count, limit) = members.fold((0, group.max_per_vm), |(count, limit), other| {
            (count + 1, other.max_per_vm.min(limit))
        });
        f64::from(count) / f64::from(limit)
    }
}

/// The VMs that First Fit needs. The last counts only as far as it is full.
fn pack<'a>(
    jobs: impl Iterator<Item = &'a Work<'a>>,
    vm_type: &Arc<VmType>,
    usable: &[f64],
) -> f64 {
    let shape = (!vm_type.devices.is_empty()).then(|| Arc::new(Shape::new(vm_type.clone())));
    let mut bins: Vec<Bin> = Vec::new();
    for work in jobs {
        let at = bins.iter().position(|bin| bin.fits(work, usable)).unwrap_or_else(|| {
            bins.push(Bin {
                used: vec![0.0; usable.len()],
                room: shape.clone().map(Room::empty),
                groups: Vec::new(),
            });
            bins.len() - 1
        });
        let (bin, demand) = (&mut bins[at], &work.spec.resources);
        bin.used.iter_mut().zip(&work.demand).for_each(|(used, need)| *used += need);
        bin.groups.extend(work.spec.group());
        if let Some(room) = &mut bin.room {
            room.take(demand, &room.pick_devices(demand));
        }
    }
    bins.last().map_or(0.0, |last| {
        let of_groups = last.groups.iter().map(|group| last.share_of(group));
        (bins.len() - 1) as f64 + of_groups.fold(share(&last.used, usable), f64::max)
    })
}

/// The largest share of any resource.
fn share(demand: &[f64], usable: &[f64]) -> f64 {
    demand.iter().zip(usable).map(|(need, all)| need / all.max(1.0)).fold(0.0, f64::max)
}
