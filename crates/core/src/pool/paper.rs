//! Packs a sample of a pool's jobs onto one VM type, on paper.

use std::sync::Arc;

use smallvec::SmallVec;

use super::Pool;
use super::room::{Room, Shape};
use super::sheets::{Amounts, Sheet};
use crate::index::covers;
use crate::{Group, JobSpec, Resources, Rules};

/// Most jobs are like one before them, so all that can be is worked out once for each kind.
pub(super) struct Sample {
    pub(super) kinds: Vec<Kind>,
    /// The kind of each job.
    pub(super) jobs: Vec<usize>,
}

/// Jobs with the same demand and rules.
pub(super) struct Kind {
    pub(super) spec: JobSpec,
    pub(super) demand: Amounts,
    /// The least that its share of any VM costs an hour. It puts jobs of all shapes in one unit.
    pub(super) worth: f64,
    /// How many of the sample's jobs are of this kind.
    pub(super) count: usize,
}

impl Pool {
    /// The job, those that come with it, and then the newest, as far as any type holds them.
    pub(super) fn sample(&self, job: &JobSpec, later: &[&JobSpec], most: usize) -> Sample {
        let mut sample = Sample { kinds: Vec::new(), jobs: Vec::with_capacity(1 + most) };
        for spec in std::iter::once(&job).chain(later.iter().take(most)) {
            sample.add(&spec.resources, spec.rules.as_ref(), || self.kind_of((*spec).clone()));
        }
        for (_, job) in self.jobs.iter().rev().take(most.saturating_sub(later.len())) {
            sample.add(&job.resources, job.rules(), || self.kind_of(job.whole().spec));
        }
        sample
    }

    fn kind_of(&self, spec: JobSpec) -> Option<Kind> {
        let costs = self.sheets.suiting(&spec).map(|(it, share)| it.price.as_f64() * share);
        let (worth, demand) = (costs.reduce(f64::min)?, self.sheets.amounts(&spec.resources)?);
        Some(Kind { spec, demand, worth, count: 0 })
    }
}

impl Sample {
    fn add(
        &mut self,
        demand: &Resources,
        rules: Option<&Arc<Rules>>,
        new_kind: impl FnOnce() -> Option<Kind>,
    ) {
        let kinds = &mut self.kinds;
        let is_alike = |it: &Kind| it.spec.resources == *demand && it.spec.rules.as_ref() == rules;
        // Comparing addresses first spares most comparisons of names.
        let is_twin = |it: &Kind| it.spec.resources.is_shared_with(demand) && is_alike(it);
        let known = kinds.iter().position(is_twin).or_else(|| kinds.iter().position(is_alike));
        let at = known.or_else(|| {
            kinds.push(new_kind()?);
            Some(kinds.len() - 1)
        });
        if let Some(at) = at {
            kinds[at].count += 1;
            self.jobs.push(at);
        }
    }

    pub(super) fn worth(&self, jobs: &[usize]) -> f64 {
        jobs.iter().map(|kind| self.kinds[*kind].worth).sum()
    }
}

impl Sheet {
    /// What [`Sheet::pack`] would give if there were no gaps, and so never more than that.
    pub(super) fn pour<'k>(&self, kinds: impl Iterator<Item = &'k Kind>) -> f64 {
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
        let mut bins = Bins::new(self, sample, jobs.len().min(most));
        // A VM only fills, so a job need not try those that the last of its kind passed over.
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

/// VMs of one type, on paper.
struct Bins<'a> {
    sheet: &'a Sheet,
    count: usize,
    /// What each has free, end to end.
    free: Vec<u64>,
    /// One for each, if sums are not enough.
    rules: Option<Vec<Bin<'a>>>,
    /// `None` unless the type has devices.
    shape: Option<Arc<Shape>>,
}

impl<'a> Bins<'a> {
    fn new(sheet: &'a Sheet, sample: &Sample, most: usize) -> Self {
        let has_devices = !sheet.vm_type.devices.is_empty();
        let has_groups = sample.kinds.iter().any(|kind| kind.spec.group().is_some());
        Self {
            sheet,
            count: 0,
            free: Vec::with_capacity(most * sheet.usable.len()),
            rules: (has_devices || has_groups).then(Vec::new),
            shape: has_devices.then(|| Arc::new(Shape::new(sheet.vm_type.clone()))),
        }
    }

    fn fits(&self, at: usize, kind: &Kind) -> bool {
        covers(&self.free[at * kind.demand.len()..], &kind.demand)
            && self.rules.as_ref().is_none_or(|rules| rules[at].fits(kind))
    }

    /// Opens a VM if `at` is the next.
    fn take(&mut self, at: usize, kind: &'a Kind) {
        if at == self.count {
            self.count += 1;
            self.free.extend(self.sheet.usable.iter().copied());
            if let Some(rules) = &mut self.rules {
                rules.push(Bin { room: self.shape.clone().map(Room::empty), groups: Vec::new() });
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
        let (usable, bin) = (&self.sheet.usable, self.rules.as_ref().map(|rules| &rules[at]));
        let used = usable.iter().zip(&self.free[at * usable.len()..]).map(|(all, free)| all - free);
        let of_groups = bin.iter().flat_map(|bin| bin.groups.iter().map(|it| bin.share_of(it)));
        of_groups.fold(self.sheet.share_of(used.map(|used| used as f64)), f64::max)
    }
}

/// The devices and groups of a VM on paper.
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
