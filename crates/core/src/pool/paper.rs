//! Packs a sample of a pool's jobs onto one VM type, on paper.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Pool;
use super::room::{Room, Shape};
use crate::index::covers;
use crate::{Group, JobSpec, VmType};

/// Most jobs are like one before them, so all that can be is worked out once for each kind.
pub(super) struct Sample<'a> {
    pub(super) kinds: Vec<Kind<'a>>,
    /// The kind of each job.
    pub(super) jobs: Vec<usize>,
}

/// Jobs with the same demand and rules.
pub(super) struct Kind<'a> {
    pub(super) spec: &'a JobSpec,
    demand: Vec<f64>,
    /// The least that its share of any VM costs an hour. It puts jobs of all shapes in one unit.
    pub(super) worth: f64,
}

/// A VM type, with what is usable of it in the order of a [`Kind`]'s demand.
pub(super) struct Sheet<'a> {
    vm_type: &'a Arc<VmType>,
    usable: Vec<f64>,
}

impl Pool {
    /// The job, those that come with it, and then the newest, as far as any type holds them.
    pub(super) fn sample<'a>(
        &'a self,
        job: &'a JobSpec,
        later: &[&'a JobSpec],
        most: usize,
    ) -> Sample<'a> {
        let lines = &self.record.ledger.lines;
        let sheets: Vec<_> = self.spec().vm_types.iter().map(|it| self.sheet(it)).collect();
        let new_kind = |spec: &'a JobSpec| {
            let demand =
                lines.iter().map(|line| spec.resources.get(&line.name).millis() as f64).collect();
            let kind = Kind { spec, demand, worth: 0.0 };
            let holders = sheets.iter().filter(|sheet| sheet.holds(&kind));
            let worth =
                holders.map(|it| it.vm_type.price.as_f64() * share(&kind.demand, &it.usable));
            worth.reduce(f64::min).map(|worth| Kind { worth, ..kind })
        };
        let others = later.iter().copied().chain(self.jobs.values().rev().map(|job| &job.spec));
        let mut kinds: Vec<Kind> = Vec::new();
        let jobs = std::iter::once(job).chain(others.take(most)).filter_map(|spec| {
            let is_alike =
                |it: &Kind| it.spec.resources == spec.resources && it.spec.rules == spec.rules;
            kinds.iter().rposition(is_alike).or_else(|| {
                kinds.push(new_kind(spec)?);
                Some(kinds.len() - 1)
            })
        });
        Sample { jobs: jobs.collect(), kinds }
    }

    pub(super) fn sheet<'a>(&self, vm_type: &'a Arc<VmType>) -> Sheet<'a> {
        let lines = self.record.ledger.lines.iter();
        Sheet {
            vm_type,
            usable: lines.map(|it| vm_type.usable_of(&it.name).millis() as f64).collect(),
        }
    }
}

impl Sample<'_> {
    pub(super) fn worth(&self, jobs: &[usize]) -> f64 {
        jobs.iter().map(|kind| self.kinds[*kind].worth).sum()
    }
}

impl Sheet<'_> {
    pub(super) fn holds(&self, kind: &Kind) -> bool {
        kind.demand.iter().zip(&self.usable).all(|(need, all)| need <= all)
            && self.vm_type.is_selected_by(kind.spec)
            && (self.vm_type.devices.is_empty() || self.vm_type.suits(kind.spec))
    }

    /// What [`Sheet::pack`] would give if there were no gaps, and so never more than that.
    pub(super) fn pour(&self, sample: &Sample, jobs: &[usize]) -> f64 {
        let total = |at| jobs.iter().map(|kind| sample.kinds[*kind].demand[at]).sum();
        share(&(0..self.usable.len()).map(total).collect::<SmallVec<[f64; 4]>>(), &self.usable)
    }

    /// The VMs that First Fit needs for some of the sample's jobs. The last counts only as far as it is full.
    pub(super) fn pack(&self, sample: &Sample, jobs: &[usize]) -> f64 {
        let Self { vm_type, usable } = self;
        let shape =
            (!vm_type.devices.is_empty()).then(|| Arc::new(Shape::new(Arc::clone(vm_type))));
        let mut bins: Vec<Bin> = Vec::new();
        // A VM only fills, so a job need not try those that the last of its kind passed over.
        let mut starts = vec![0; sample.kinds.len()];
        let least =
            |at| jobs.iter().map(|kind| sample.kinds[*kind].demand[at]).fold(f64::MAX, f64::min);
        let (least, mut full): (Vec<f64>, _) = ((0..usable.len()).map(least).collect(), 0);
        for &kind in jobs {
            let (at, kind) = (&mut starts[kind], &sample.kinds[kind]);
            full += bins[full..].iter().take_while(|bin| !bin.has_room(&least, usable)).count();
            *at = full.max(*at);
            *at += bins[*at..].iter().take_while(|bin| !bin.fits(kind, usable)).count();
            if *at == bins.len() {
                let (used, room) =
                    (SmallVec::from_elem(0.0, usable.len()), shape.clone().map(Room::empty));
                bins.push(Bin { used, room: room.map(Box::new), groups: Vec::new() });
            }
            bins[*at].take(kind);
        }
        bins.last().map_or(0.0, |last| {
            let of_groups = last.groups.iter().map(|group| last.share_of(group));
            (bins.len() - 1) as f64 + of_groups.fold(share(&last.used, usable), f64::max)
        })
    }
}

/// A VM on paper.
struct Bin<'a> {
    used: SmallVec<[f64; 4]>,
    /// `None` unless the type has devices, which sums cannot stand for.
    room: Option<Box<Room>>,
    groups: Vec<&'a Group>,
}

impl<'a> Bin<'a> {
    fn has_room(&self, demand: &[f64], usable: &[f64]) -> bool {
        self.used.iter().zip(demand).zip(usable).all(|((used, need), all)| used + need <= *all)
    }

    fn fits(&self, kind: &Kind, usable: &[f64]) -> bool {
        let has_devices = |room: &Room| {
            room.shape.need(&kind.spec.resources).is_some_and(|need| covers(&room.vector(), &need))
        };
        self.has_room(&kind.demand, usable)
            && kind.spec.group().is_none_or(|group| self.share_of(group) < 1.0)
            && self.room.as_deref().is_none_or(has_devices)
    }

    fn take(&mut self, kind: &Kind<'a>) {
        self.used.iter_mut().zip(&kind.demand).for_each(|(used, need)| *used += need);
        self.groups.extend(kind.spec.group());
        if let Some(room) = &mut self.room {
            room.take(&kind.spec.resources, &room.pick_devices(&kind.spec.resources));
        }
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

/// The largest share of any resource.
fn share(demand: &[f64], usable: &[f64]) -> f64 {
    demand.iter().zip(usable).map(|(need, all)| need / all.max(1.0)).fold(0.0, f64::max)
}
