//! How a job's events change its pool.

use super::{Host, Kept, LiveJob, Pool};
use crate::{Job, JobState, Marks, PoolSpec, Timestamp, VmId};

impl Pool {
    /// What is kept of a job. `None` if it has ended.
    pub(crate) fn to_keep(&self, job: &Job) -> Option<Kept> {
        let vm = || self.hosts.get(&job.vm).map(Host::vm);
        job.state.is_live().then(|| Kept::new(LiveJob::new(job, vm())))
    }

    /// `kept` is from [`Pool::to_keep`].
    pub(crate) fn apply_job(
        &mut self,
        job: &Job,
        kept: Option<&Kept>,
        revision: u64,
        now: Timestamp,
    ) -> Option<()> {
        self.record.ledger.advance(now);
        let live = job.state.is_live();
        self.end_move(job.serial)?;
        let old = match kept {
            Some(kept) => self.jobs.insert(kept),
            None => Some(self.jobs.remove(job.serial)?),
        };
        let old = old.map(|old| old.whole());
        if let Some(waiting) = &mut self.waiting {
            waiting.record(old.as_ref(), job);
        }
        match &old {
            Some(old) if !old.is_same_job(job) => return None,
            None => self.earn_move(),
            Some(old) if old.is_queued() => self.dequeue(old)?,
            Some(old) if live && old.vm == job.vm => return Some(()),
            Some(old) => self.take_off_vm(old, now)?,
        }
        // A queued job is no load: no packing within the limits could have run it.
        match (old.is_some_and(|old| !old.is_queued()), live && !job.is_queued()) {
            (false, true) => self.record.ledger.job_began(&job.spec.resources, &self.cost_bound),
            (true, false) => self.record.ledger.job_ended(&job.spec.resources, &self.cost_bound),
            _ => {}
        }
        if !live {
            self.note_end(job, now);
            return self.review_passing(false);
        }
        self.add_job(job, |host, spec| {
            if host.is_spare(spec) {
                host.record.turn = revision;
            }
            host.record.last_placed = revision;
        })?;
        self.count_passing(job)
    }

    /// Adds a live job as a snapshot is read. The totals already count it.
    pub(crate) fn restore_job(&mut self, job: &Job) -> Option<Kept> {
        let kept = self.to_keep(job)?;
        self.jobs.insert(&kept).is_none().then_some(())?;
        if let Some(waiting) = &mut self.waiting {
            waiting.record(None, job);
        }
        self.add_job(job, |_, _| ()).map(|()| kept)
    }

    pub(super) fn strand_jobs(&mut self, id: VmId) -> Option<()> {
        let host = self.hosts.get_mut(&id)?;
        for serial in host.jobs.clone() {
            host.remove(&self.jobs.get(serial)?)?;
            self.stranded.insert(serial);
        }
        Some(())
    }

    /// Gives a job its room, after `prepare`. A waiting job with no open VM is queued or stranded instead.
    fn add_job(&mut self, job: &Job, prepare: impl FnOnce(&mut Host, &PoolSpec)) -> Option<()> {
        let open = || self.hosts.get(&job.vm).is_some_and(|host| host.vm().state.is_open());
        if job.is_queued() {
            self.enqueue(job);
        } else if job.state == JobState::Waiting && !open() {
            self.stranded.insert(job.serial).then_some(())?;
        } else {
            prepare(self.hosts.get_mut(&job.vm)?, &self.record.spec);
            self.edit(job.vm, |host| host.add(job))?;
        }
        self.review_passing(false)
    }

    fn take_off_vm(&mut self, job: &Job, now: Timestamp) -> Option<()> {
        let was_stranded = job.state == JobState::Waiting && self.stranded.remove(&job.serial);
        // A VM that ended under its jobs is gone before they hear of it.
        if !was_stranded && self.hosts.get(&job.vm).is_some() {
            self.edit(job.vm, |host| {
                host.record.idle_since = now;
                host.remove(job)
            })?;
            self.offer_room(job.vm);
        }
        Some(())
    }

    fn note_end(&mut self, job: &Job, now: Timestamp) {
        self.record.idle_since = now;
        if self.jobs.is_empty() {
            self.headroom_look = Timestamp::MIN;
        }
        // A job that was cut short, or queued for a while, says nothing about how long such jobs run.
        let is_typical = job.state == JobState::Released
            && job.reason.is_empty()
            && !job.marks.has(Marks::QUEUED);
        if is_typical && self.forecasts() {
            self.record.forecaster.learn(job, &self.record.spec.policy.class_label, now);
        }
    }
}

impl Job {
    fn is_same_job(&self, other: &Self) -> bool {
        (&self.spec.id, &self.spec.resources, self.priority, self.marks.has(Marks::MOVABLE))
            == (
                &other.spec.id,
                &other.spec.resources,
                other.priority,
                other.marks.has(Marks::MOVABLE),
            )
    }
}
