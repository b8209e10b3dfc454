//! How the events of a job change its pool.

use super::Pool;
use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::pool::jobs::{LiveJob, SharedJob};
use crate::pool::queue::limits;
use crate::pool::vms::{Flag, Host};
use crate::{Job, JobState, Marks, Timestamp, VmId};

impl Pool {
    /// Applies the new record of a job, from the event at `revision`. Returns the job's compact form if it is live, and
    /// its earlier record if it had one.
    pub(crate) fn apply_job(
        &mut self,
        job: &Job,
        revision: u64,
        now: Timestamp,
    ) -> Checked<(Option<SharedJob>, Option<Job>)> {
        let (id, shared) = (&job.spec.id, job.state.is_live().then(|| self.compact(job)));
        self.ledger.advance(now);
        self.end_move(job.serial)?;
        let old = match &shared {
            Some(shared) => self.jobs.insert(shared),
            None => self.jobs.remove(job.serial),
        };
        ensure!(old.is_some() || shared.is_some(), "job {id} ends, but is not live");
        let old = old.map(|old| old.whole());
        self.waiting.job_changed(old.as_ref(), job);
        ensure!(
            old.as_ref().is_none_or(|old| is_same_job(old, job)),
            "job {id} has changed its request"
        );
        let passes = self.queue.is_passed_by(job);
        match &old {
            None => self.moves.earn(&self.spec.consolidation),
            Some(old) if old.is_queued() => {
                self.queue.remove(old, shared.is_some() && !job.is_queued())?
            }
            Some(own) if shared.is_some() && own.vm == job.vm => return Ok((shared, old)),
            Some(old)
                if old.state == JobState::Waiting
                    && self.waiting.set_stranded(old.serial, false) => {}
            Some(old) => self.free_room(old.vm, |host| host.remove(old, Some(now)))?,
        }
        // A queued job is no part of the load, since no packing within the limits could have run it.
        match (
            old.as_ref().is_some_and(|old| !old.is_queued()),
            shared.is_some() && !job.is_queued(),
        ) {
            (false, true) => {
                self.ledger.job_began(&job.spec.resources, self.catalog.cost_bound());
                self.team_loads.add(&job.spec);
            }
            (true, false) => {
                self.ledger.job_ended(&job.spec.resources, self.catalog.cost_bound());
                self.team_loads.remove(&job.spec);
            }
            _ => {}
        }
        if shared.is_some() {
            self.add_job(job, Some(revision))?;
            passes.then(|| self.count_passing(job, now));
        } else {
            self.job_ended(job, now);
        }
        Ok((shared, old))
    }

    /// Adds a live job from a snapshot, whose totals already count it.
    pub(crate) fn restore_job(&mut self, job: &Job) -> Checked<SharedJob> {
        let shared = self.compact(job);
        ensure!(self.jobs.insert(&shared).is_none(), "job {} is there twice", job.spec.id);
        self.waiting.job_changed(None, job);
        (!job.is_queued()).then(|| self.team_loads.add(&job.spec));
        self.add_job(job, None).map(|()| shared)
    }

    /// Takes the jobs off a VM that has closed before it was ready.
    pub(super) fn strand_jobs(&mut self, vm: VmId) -> Checked {
        for job in Vec::from_iter(self.vms[vm].jobs().iter().map(|serial| self.jobs.whole(*serial)))
        {
            self.edit_vm(vm, |host| host.remove(&job, None)).transpose()?;
            self.waiting.set_stranded(job.serial, true);
        }
        Ok(())
    }

    /// Tells the indexes of waiting and queued jobs how large the largest VM now is.
    pub(super) fn reindex_jobs(&mut self) {
        let (largest, has_boots) =
            (self.ledger.largest(), !self.spec.launching.boot_time.is_zero());
        self.waiting.allow_for(has_boots.then_some(&largest), &self.vms, &self.jobs);
        self.queue.allow_for(&largest);
    }

    /// Starts a new count of passing jobs if one is due, or if `anew` is set. The VMs that the old count had saved for
    /// the first queued job then take other jobs again.
    pub(super) fn review_passing(&mut self, anew: bool) {
        let limit = self.spec.max_price.unwrap_or_default().nanos();
        let ended =
            self.queue.review_passing(anew, limit.saturating_sub(self.ledger.committed_rate()));
        for vm in ended.into_iter().flat_map(|passing| passing.into_vms()) {
            self.edit_vm(vm, |host| host.set(Flag::Saved, false));
            self.waiting.note_room(vm);
        }
    }

    fn compact(&self, job: &Job) -> SharedJob {
        SharedJob::new(LiveJob::new(job, self.vms.get(job.vm).map(Host::vm)))
    }

    /// Gives a live job its room. A waiting job with no open VM is queued or stranded instead.
    fn add_job(&mut self, job: &Job, placed_at: Option<u64>) -> Checked {
        let (id, unit) = (&job.spec.id, self.spec.headroom_unit);
        let is_open = || self.vms.get(job.vm).is_some_and(|host| host.vm().state.is_open());
        if job.is_queued() {
            self.queue.push(job, self.is_past_limits(job));
        } else if job.state == JobState::Waiting && !is_open() {
            ensure!(self.waiting.set_stranded(job.serial, true), "job {id} is stranded twice");
        } else {
            let added = self.edit_vm(job.vm, |host| host.add(job, placed_at, unit));
            added
                .ok_or_else(|| inconsistent!("job {id} runs on {}, which is not open", job.vm))??;
        }
        self.review_passing(false);
        Ok(())
    }

    /// Whether the limits would allow the job no VM even in an empty pool.
    pub(super) fn is_past_limits(&self, job: &Job) -> bool {
        self.catalog.least_price(&job.spec, &self.spec).is_none()
    }

    /// Counts a job that has just been given room ahead of the first in the queue.
    fn count_passing(&mut self, job: &Job, now: Timestamp) {
        let budget = limits::budget_for_passing(&self.view(now));
        let count = self.queue.passing_mut().zip(self.vms.get(job.vm));
        if count.is_some_and(|(passing, host)| passing.count(job, host, budget)) {
            self.edit_vm(job.vm, |host| host.set(Flag::Saved, true));
        }
    }

    fn job_ended(&mut self, job: &Job, now: Timestamp) {
        self.activity.job_ended(now);
        if self.jobs.is_empty() {
            self.activity.review_headroom_at(Timestamp::MIN);
        }
        // A job that was cut short, or queued for a while, says nothing about how long such jobs run.
        let is_typical = job.state == JobState::Released
            && job.reason.is_empty()
            && !job.marks.has(Marks::QUEUED);
        if is_typical && self.view(now).makes_forecasts() {
            self.learning.learn(job, &self.spec, now);
        }
        self.review_passing(false);
    }
}

/// Whether two records agree on all that must not change while a job lives. Its demand can change only in the
/// queue, where it holds no room.
fn is_same_job(a: &Job, b: &Job) -> bool {
    (&a.spec.id, a.priority) == (&b.spec.id, b.priority)
        && (a.spec.resources == b.spec.resources || a.is_queued() && b.is_queued())
        && a.spec.team() == b.spec.team()
        && a.marks.has(Marks::MOVABLE) == b.marks.has(Marks::MOVABLE)
}
