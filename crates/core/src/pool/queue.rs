//! Jobs that wait for room under the pool's limits, with no VM.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;

use super::demands::Demands;
use super::opening::Freed;
use super::passing::Passing;
use super::{Choice, Chore, Pool, Prospect, Try};
use crate::{Job, JobSpec, Reason, Refusal, Timestamp, VmId};

/// Kinds of job that are small enough for a gap and are looked at in vain, say for their selectors, before the
/// search is given up. That bounds what a long queue adds to a command.
const GAP_TRIES: usize = 128;

/// The order of the queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Turn {
    priority: Reverse<i32>,
    serial: u64,
}

impl Turn {
    pub(super) fn of(job: &Job) -> Self {
        Self { priority: Reverse(job.priority), serial: job.serial }
    }

    /// That of a job which arrives now.
    pub(super) fn new(priority: i32) -> Self {
        Self { priority: Reverse(priority), serial: u64::MAX }
    }
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    pub(super) line: BTreeSet<Turn>,
    /// Those for which the limits would allow no VM even in an empty pool. They hold up no others.
    parked: BTreeSet<Turn>,
    /// Both, by a hash of what decides where a job fits.
    kinds: BTreeMap<u64, BTreeSet<Turn>>,
    /// The first of each kind.
    demands: Option<Demands<Turn>>,
    /// VMs that may have room for one of them.
    gaps: BTreeSet<VmId>,
    /// `None` while the line is empty.
    pub(super) passing: Option<Passing>,
}

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.line.len() + self.parked.len()
    }

    pub(super) fn contains(&self, job: &Job) -> bool {
        self.line.contains(&Turn::of(job)) || self.parked.contains(&Turn::of(job))
    }

    pub(super) fn look_at(&mut self, vm: VmId) {
        if self.len() > 0 {
            self.gaps.insert(vm);
        }
    }
}

impl Pool {
    pub(crate) fn queued(&self) -> Vec<Job> {
        let turns = self.queue.line.iter().chain(&self.queue.parked);
        turns.map(|turn| self.jobs.whole(turn.serial)).collect()
    }

    pub(crate) fn check_queue(&self, job: &JobSpec) -> Result<(), Refusal> {
        let (pool, most) = (&self.spec().name, self.spec().max_queued);
        if self.queue.len() as u64 >= most {
            return Err(Reason::QueueFull.refuse(format!(
                "pool \"{pool}\" has no room for job {}, and its queue is at its limit of {most} jobs; \
                 retry when jobs have ended, or raise max_queued",
                job.id
            )));
        }
        Ok(())
    }

    pub(super) fn first_queued(&self) -> Option<Job> {
        self.queue.line.first().map(|turn| self.jobs.whole(turn.serial))
    }

    /// The least that a VM for the job costs. `None` if the limits would never allow one.
    pub(crate) fn least_rate(&self, job: &JobSpec) -> Option<u128> {
        let spec = self.spec();
        let price = self.sheets.suiting(job).map(|(vm_type, _)| vm_type.price).min()?;
        (spec.max_vms != Some(0) && spec.max_price.is_none_or(|most| price <= most))
            .then(|| price.nanos())
    }

    pub(super) fn enqueue(&mut self, job: &Job) {
        let can_open = self.least_rate(&job.spec).is_some();
        let Queue { line, parked, kinds, demands, .. } = &mut self.queue;
        let (turn, alike) = (Turn::of(job), kinds.entry(kind(&job.spec)).or_default());
        if can_open { line } else { parked }.insert(turn);
        if let Some(demands) =
            demands.as_mut().filter(|_| alike.first().is_none_or(|first| turn < *first))
        {
            alike.first().inspect(|first| demands.remove(**first));
            demands.insert(turn, &job.spec.resources);
        }
        alike.insert(turn);
    }

    pub(super) fn dequeue(&mut self, job: &Job) -> Option<()> {
        let Queue { line, parked, kinds, demands, .. } = &mut self.queue;
        let (turn, kind) = (Turn::of(job), kind(&job.spec));
        let alike = kinds.get_mut(&kind)?;
        alike.remove(&turn);
        if let Some(demands) = demands {
            demands.remove(turn);
            alike.first().inspect(|first| demands.insert(**first, &job.spec.resources));
        }
        if alike.is_empty() {
            kinds.remove(&kind);
        }
        (line.remove(&turn) || parked.remove(&turn)).then_some(())
    }

    /// The least that a VM for the job costs, of the types that are not in doubt and that `max_price` allows.
    pub(super) fn least_sound_rate(&self, job: &JobSpec) -> Option<u128> {
        let spec = self.spec();
        let types = spec
            .vm_types
            .iter()
            .filter(|it| it.suits(job) && spec.max_price.is_none_or(|most| it.price <= most));
        let sound = types.filter(|vm_type| self.doubts_of(vm_type).any(|doubt| doubt.is_none()));
        sound.map(|vm_type| vm_type.price.nanos()).min()
    }

    /// Whether the limits leave a job only VMs that may never start, when it could have a sound one. It is
    /// then better off in the queue, where room is saved for it.
    pub(crate) fn is_kept_from_sound_vm(
        &self,
        job: &JobSpec,
        choice: Option<&Choice>,
        now: Timestamp,
    ) -> bool {
        let is_doubtful = match choice {
            Some(Choice::Existing(vm)) => self.hosts[vm].vm().is_doubtful(),
            Some(Choice::Open(offer)) => !offer.clearance.is_sound(),
            Some(Choice::GiveWay(..)) => false,
            None => !self.doubts.is_empty(),
        };
        is_doubtful
            && self.least_sound_rate(job).is_some()
            && self.prospect(job, Freed::default(), now) != Some(Prospect::Good)
    }

    /// Files every queued job again, for new settings or if the pool's resources have changed.
    pub(super) fn index_queue(&mut self, has_new_settings: bool) {
        let largest = self.record.ledger.largest();
        if has_new_settings || self.queue.demands.as_ref().is_none_or(|it| it.largest != largest) {
            let jobs = self.queued();
            (self.queue.line, self.queue.parked, self.queue.kinds) = Default::default();
            self.queue.demands = Demands::new(largest);
            jobs.iter().for_each(|job| self.enqueue(job));
        }
    }

    pub(super) fn next_from_queue(&mut self, now: Timestamp) -> Option<Chore> {
        if self.queue.len() == 0 {
            return None;
        }
        self.seat_first(now).or_else(|| self.fill_gap()).or_else(|| self.open_beside(now))
    }

    /// The first job stays first while empty VMs give way to it, so that no other takes their share.
    fn seat_first(&mut self, now: Timestamp) -> Option<Chore> {
        let job = self.first_queued()?;
        // A job that probes an offering leaves the queue, and loses the room that was saved for it.
        let turn =
            if self.is_kept_from_sound_vm(&job.spec, None, now) { Try::Again } else { Try::First };
        let choice = self.choose(&job.spec, self.forecast(&job.spec, now), turn, now).ok()?;
        match choice {
            _ if self.is_kept_from_sound_vm(&job.spec, Some(&choice), now) => None,
            _ if !self.is_good(&choice) && self.gains_by_waiting(&job.spec, now, now) => None,
            Choice::GiveWay(empty, _) => Some(Chore::GiveWay(empty, job.spec.id.clone())),
            choice => Some(Chore::Dequeue(job.serial, choice)),
        }
    }

    fn fill_gap(&mut self) -> Option<Chore> {
        // Seating a job lists its VM again.
        while let Some(id) = self.queue.gaps.pop_first() {
            let Some(host) = self.hosts.get(&id).filter(|host| host.takes_passing_jobs()) else {
                continue;
            };
            let shelf = self.shelves.iter().find(|shelf| shelf.is_for(host.vm()))?;
            let fits =
                |turn: Turn| shelf.fits(host, &self.jobs.whole(turn.serial).spec, &*self.policy);
            if let Some(turn) =
                self.queue.demands.as_mut()?.find(&host.room.free(), GAP_TRIES, fits)
            {
                return Some(Chore::Dequeue(turn.serial, Choice::Existing(id)));
            }
        }
        None
    }

    fn open_beside(&mut self, now: Timestamp) -> Option<Chore> {
        let (most, first) = (self.rate_beside()?, *self.queue.line.first()?);
        let types = self.record.spec.vm_types.iter().filter(|it| it.price.nanos() <= most);
        let demands = self.queue.demands.as_mut()?;
        let turns = types.filter_map(|vm_type| {
            demands.find(&vm_type.usable(), GAP_TRIES, |turn| {
                turn != first && vm_type.suits(&self.jobs.whole(turn.serial).spec)
            })
        });
        let job = self.jobs.whole(turns.min()?.serial);
        let offer = self.offer(&job.spec, Try::First, Freed::at_most(most), now).ok()?;
        let choice = Some(Choice::Open(offer)).filter(|choice| self.is_good(choice))?;
        Some(Chore::Dequeue(job.serial, choice))
    }
}

fn kind(job: &JobSpec) -> u64 {
    let selector: Vec<_> = job.selector().into_iter().flat_map(|labels| labels.iter()).collect();
    let group = job.group().map(|group| (&group.name, group.max_per_vm));
    foldhash::quality::FixedState::default().hash_one((&job.resources, selector, group))
}
