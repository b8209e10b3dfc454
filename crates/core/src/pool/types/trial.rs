//! Trial packings: how many VMs of one type a sample of the pool's jobs would need.

use std::sync::Arc;

use smallvec::SmallVec;

use super::catalog::{Amounts, Row};
use crate::index::covers;
use crate::pool::View;
use crate::pool::vms::Room;
use crate::{Group, JobSpec, Resources, Rules};

/// A sample of a pool's jobs. Most jobs are like an earlier one, so figures are worked out once for each [`Kind`].
pub(super) struct Sample {
    pub(super) kinds: Vec<Kind>,
    /// For each job, where its kind is in `kinds`.
    pub(super) jobs: Vec<usize>,
    /// For each kind, a hash of its amounts. Comparing these first avoids most comparisons of resource names.
    digests: Vec<u64>,
}

/// Jobs with the same demand and rules.
pub(super) struct Kind {
    pub(super) spec: JobSpec,
    pub(super) demand: Amounts,
    /// The hourly cost of such a job's share of a VM, on the type where that is lowest. This measures jobs of all
    /// shapes in one unit.
    pub(super) worth: f64,
    /// How many of the sample's jobs are of this kind.
    pub(super) count: usize,
}

impl Sample {
    /// Samples `job`, then the `later` jobs that arrive with it, and then the pool's newest jobs. The sample has up to
    /// `most` jobs besides `job`. A job that no type holds is left out.
    pub(super) fn new(pool: &View, job: &JobSpec, later: &[&JobSpec], most: usize) -> Self {
        let kind_of = |spec: JobSpec| {
            let costs = pool.catalog.suiting(&spec).map(|(it, share)| it.price.as_f64() * share);
            let (worth, demand) = (costs.reduce(f64::min)?, pool.catalog.amounts(&spec.resources)?);
            Some(Kind { spec, demand, worth, count: 0 })
        };
        let mut sample =
            Self { kinds: Vec::new(), jobs: Vec::with_capacity(1 + most), digests: Vec::new() };
        for spec in std::iter::once(&job).chain(later.iter().take(most)) {
            sample.add(&spec.resources, spec.rules.as_ref(), || kind_of((*spec).clone()));
        }
        for (_, job) in pool.jobs.iter().rev().take(most.saturating_sub(later.len())) {
            sample.add(&job.resources, job.rules(), || kind_of(job.whole().spec));
        }
        sample
    }

    fn add(
        &mut self,
        demand: &Resources,
        rules: Option<&Arc<Rules>>,
        new_kind: impl FnOnce() -> Option<Kind>,
    ) {
        let Self { kinds, digests, .. } = self;
        let digest = demand.iter().fold(0u64, |sum, (_, it)| sum.rotate_left(21) ^ it.millis());
        let is_alike = |it: &Kind| it.spec.resources == *demand && it.spec.rules.as_ref() == rules;
        let known =
            digests.iter().zip(&*kinds).position(|(own, it)| *own == digest && is_alike(it));
        let at = known.or_else(|| {
            kinds.push(new_kind()?);
            digests.push(digest);
            Some(kinds.len() - 1)
        });
        if let Some(at) = at {
            kinds[at].count += 1;
            self.jobs.push(at);
        }
    }

    /// The sum of [`Kind::worth`] over some of the sample's jobs.
    pub(super) fn worth(&self, jobs: &[usize]) -> f64 {
        jobs.iter().map(|kind| self.kinds[*kind].worth).sum()
    }
}

impl Row {
    /// How many VMs these jobs would fill if they left no gaps. [`Row::pack`] never gives less.
    pub(super) fn pack_without_gaps<'k>(&self, kinds: impl Iterator<Item = &'k Kind>) -> f64 {
        let mut total = SmallVec::<[f64; 4]>::from_elem(0.0, self.usable.len());
        for kind in kinds {
            let sums = total.iter_mut().zip(&kind.demand);
            sums.for_each(|(sum, each)| *sum += *each as f64 * kind.count as f64);
        }
        self.share_of(total.into_iter())
    }

    /// How many VMs First Fit needs for some of the sample's jobs. The last VM counts as a fraction, by how full it is.
    pub(super) fn pack(&self, sample: &Sample, jobs: &[usize]) -> f64 {
        self.pack_within(usize::MAX, sample, jobs)
    }

    /// As [`Row::pack`], but it stops and returns `most` once the jobs need more VMs than that.
    pub(super) fn pack_within(&self, most: usize, sample: &Sample, jobs: &[usize]) -> f64 {
        let mut bins = Bins::new(self, sample, jobs.len().min(most));
        // VMs only get fuller here, so a job need not try the VMs that the previous job of its kind passed over.
        let mut starts = vec![0; sample.kinds.len()];
        for &kind in jobs {
            let (at, kind) = (&mut starts[kind], &sample.kinds[kind]);
            *at = (*at..bins.count).find(|at| bins.fits(*at, kind)).unwrap_or(bins.count);
            if *at == most {
                return most as f64;
            }
            bins.take(*at, kind);
        }
        bins.count.checked_sub(1).map_or(0.0, |last| last as f64 + bins.fullness(last))
    }
}

/// The imagined VMs of a trial packing.
struct Bins<'a> {
    row: &'a Row,
    count: usize,
    /// What each VM has free of each resource, one VM after another.
    free: Vec<u64>,
    /// The devices and groups of each VM. `None` if there are neither, since `free` then decides what fits.
    rules: Option<Vec<Bin<'a>>>,
}

impl<'a> Bins<'a> {
    fn new(row: &'a Row, sample: &Sample, most: usize) -> Self {
        let has_devices = !row.shape.vm_type.devices.is_empty();
        let has_groups = sample.kinds.iter().any(|kind| kind.spec.group().is_some());
        Self {
            row,
            count: 0,
            free: Vec::with_capacity(most * row.usable.len()),
            rules: (has_devices || has_groups).then(Vec::new),
        }
    }

    fn fits(&self, at: usize, kind: &Kind) -> bool {
        covers(&self.free[at * kind.demand.len()..], &kind.demand)
            && self.rules.as_ref().is_none_or(|rules| rules[at].fits(kind))
    }

    /// Puts a job on the VM at `at`, which opens if it is one past the last.
    fn take(&mut self, at: usize, kind: &'a Kind) {
        if at == self.count {
            self.count += 1;
            self.free.extend(self.row.usable.iter().copied());
            if let Some(rules) = &mut self.rules {
                let shape = Some(&self.row.shape).filter(|it| !it.vm_type.devices.is_empty());
                rules.push(Bin { room: shape.cloned().map(Room::empty), groups: Vec::new() });
            }
        }
        let free = self.free[at * kind.demand.len()..].iter_mut();
        free.zip(&kind.demand).for_each(|(free, need)| *free -= need);
        if let Some(rules) = &mut self.rules {
            rules[at].take(kind);
        }
    }

    /// The largest share that is used, of any resource or any group's limit.
    fn fullness(&self, at: usize) -> f64 {
        let (usable, bin) = (&self.row.usable, self.rules.as_ref().map(|rules| &rules[at]));
        let used = usable.iter().zip(&self.free[at * usable.len()..]).map(|(all, free)| all - free);
        let of_groups = bin.iter().flat_map(|bin| bin.groups.iter().map(|it| bin.share_of(it)));
        of_groups.fold(self.row.share_of(used.map(|used| used as f64)), f64::max)
    }
}

/// The devices and groups of one imagined VM. It has a `room` only if its type has devices.
struct Bin<'a> {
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

    fn take(&mut self, kind: &'a Kind) {
        self.groups.extend(kind.spec.group());
        if let Some(room) = &mut self.room {
            _ = room.take(&kind.spec.resources, &room.pick_devices(&kind.spec.resources));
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
