//! Packs a sample of a pool's jobs onto one VM type, on paper.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Pool;
use super::room::{Room, Shape};
use super::sheets::{Amounts, Sheet};
use crate::index::covers;
use crate::{Group, JobSpec};

/// Most jobs are like one before them, so all that can be is worked out once for each kind.
pub(super) struct Sample<'a> {
    pub(super) kinds: Vec<Kind<'a>>,
    /// The kind of each job.
    pub(super) jobs: Vec<usize>,
}

/// Jobs with the same demand and rules.
pub(super) struct Kind<'a> {
    pub(super) spec: &'a JobSpec,
    pub(super) demand: Amounts,
    /// The least that its share of any VM costs an hour. It puts jobs of all shapes in one unit.
    pub(super) worth: f64,
    /// How many of the sample's jobs are of this kind.
    pub(super) count: usize,
}

impl Pool {
    /// The job, those that come with it, and then the newest, as far as any type holds them.
    pub(super) fn sample<'a>(
        &'a self,
        job: &'a JobSpec,
        later: &[&'a JobSpec],
        most: usize,
    ) -> Sample<'a> {
        let new_kind = |spec: &'a JobSpec| {
            let costs = self.sheets.suiting(spec).map(|(it, share)| it.price.as_f64() * share);
            let (worth, demand) = (costs.reduce(f64::min)?, self.sheets.amounts(&spec.resources)?);
            Some(Kind { spec, demand, worth, count: 0 })
        };
        let others = later.iter().copied().chain(self.jobs.values().rev().map(|job| &job.spec));
        let mut kinds: Vec<Kind> = Vec::new();
        let jobs = std::iter::once(job).chain(others.take(most)).filter_map(|spec| {
            let is_alike =
                |it: &Kind| it.spec.resources == spec.resources && it.spec.rules == spec.rules;
            let is_twin =
                |it: &Kind| it.spec.resources.is_shared_with(&spec.resources) && is_alike(it);
            let known = kinds.iter().position(is_twin).or_else(|| kinds.iter().position(is_alike));
            let at = known.or_else(|| {
                kinds.push(new_kind(spec)?);
                Some(kinds.len() - 1)
            })?;
            kinds[at].count += 1;
            Some(at)
        });
        Sample { jobs: jobs.collect(), kinds }
    }
}

impl Sample<'_> {
    pub(super) fn worth(&self, jobs: &[usize]) -> f64 {
        jobs.iter().map(|kind| self.kinds[*kind].worth).sum()
    }
}

impl Sheet {
    /// What [`Sheet::pack`] would give if there were no gaps, and so never more than that.
    pub(super) fn pour<'k>(&self, kinds: impl Iterator<Item = &'k Kind<'k>>) -> f64 {
        let mut total = SmallVec::<[f64; 4]>::from_elem(0.0, self.usable.len());
        for kind in kinds {
            let sums = total.iter_mut().zip(&kind.demand);
            sums.for_each(|(sum, each)| *sum += *each as f64 * kind.count as f64);
        }
        self.share_of(total.into_iter())
    }

    /// The VMs that First Fit needs for some of the sample's jobs. The last counts only as far as it is full.
    pub(super) fn pack(&self, sample: &Sample, jobs: &[usize]) -> f64 {
        self.pack_within(usize::MAX, sample, jobs)
    }

    /// Likewise, but it gives `most` as soon as they need more VMs than that.
    pub(super) fn pack_within(&self, most: usize, sample: &Sample, jobs: &[usize]) -> f64 {
        let (vm_type, usable) = (&self.vm_type, &self.usable[..]);
        let shape =
            (!vm_type.devices.is_empty()).then(|| Arc::new(Shape::new(Arc::clone(vm_type))));
        let has_rules = shape.is_some() || sample.kinds.iter().any(|it| it.spec.group().is_some());
        // What each VM has free, end to end; and if sums are not enough, the rest about it.
        let (mut free, mut bins) =
            (Vec::with_capacity(usable.len() * jobs.len().min(most)), Vec::new());
        // A VM only fills, so a job need not try those that the last of its kind passed over.
        let (mut starts, mut vms, width) = (vec![0; sample.kinds.len()], 0, usable.len());
        for &kind in jobs {
            let (at, kind) = (&mut starts[kind], &sample.kinds[kind]);
            let demand = &kind.demand[..];
            let fits = |at: usize| {
                covers(&free[at * width..], demand)
                    && bins.get(at).is_none_or(|it| Bin::fits(it, kind))
            };
            *at = (*at..vms).find(|at| fits(*at)).unwrap_or(vms);
            if *at == most {
                return most as f64;
            } else if *at == vms {
                vms += 1;
                free.extend(usable.iter().copied());
                if has_rules {
                    bins.push(Bin { room: shape.clone().map(Room::empty), groups: Vec::new() });
                }
            }
            free[*at * width..].iter_mut().zip(demand).for_each(|(free, need)| *free -= need);
            bins.get_mut(*at).into_iter().for_each(|bin| bin.take(kind));
        }
        let Some(last) = vms.checked_sub(1) else { return 0.0 };
        let used: Amounts = usable.iter().zip(&free[last * width..]).map(|(a, b)| a - b).collect();
        let of_groups =
            bins.last().into_iter().flat_map(|bin| bin.groups.iter().map(|it| bin.share_of(it)));
        last as f64 + of_groups.fold(self.share(&used), f64::max)
    }
}

/// The devices and groups of a VM on paper.
struct Bin<'a> {
    /// `None` unless the type has devices.
    room: Option<Room>,
    groups: Vec<&'a Group>,
}

impl<'a> Bin<'a> {
    fn fits(&self, kind: &Kind) -> bool {
        let has_devices = |room: &Room| {
            room.shape.need(&kind.spec.resources).is_some_and(|need| covers(&room.vector(), &need))
        };
        kind.spec.group().is_none_or(|group| self.share_of(group) < 1.0)
            && self.room.as_ref().is_none_or(has_devices)
    }

    fn take(&mut self, kind: &Kind<'a>) {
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
