//! What callers and the clock ask of the fleet: place, release, renew and tick.

use std::borrow::Borrow;
use std::sync::Arc;

use super::Fleet;
use super::assign::Place;
use crate::pool::launch::opening::{self, Budget};
use crate::pool::queue::limits::{check_length, reason_to_queue};
use crate::pool::queue::{Position, TeamLimit};
use crate::pool::upkeep::schedule::next_deadline;
use crate::pool::{Choice, Offer, Try, View, placement};
use crate::{
    Change, Explanation, Job, JobEvent, JobId, JobSpec, JobState, Marks, Name, Reason, Refusal,
    Terms, Timestamp, VmEvent, VmId,
};

#[derive(Clone, Debug)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Released {
    pub job: Arc<Job>,
    /// Whether this very call closed the job's VM.
    pub closed_vm: bool,
}

/// The most leases that one tick ends, so that a dead caller's many jobs do not hold up other work.
const EXPIRIES_PER_TICK: usize = 1000;
/// The most later jobs of a batch to consider when choosing the type of a new VM.
const LOOK_AHEAD: usize = 256;

impl Fleet {
    /// Puts a job on a VM, opening one if none has room. A repeated request gets the same job back.
    pub fn place(&mut self, spec: JobSpec, now: Timestamp) -> Result<Arc<Job>, Refusal> {
        self.place_on_terms(spec, Terms::default(), now)
    }

    /// Like [`Fleet::place`], with options such as whether the job may queue.
    pub fn place_on_terms(
        &mut self,
        spec: JobSpec,
        terms: Terms,
        now: Timestamp,
    ) -> Result<Arc<Job>, Refusal> {
        self.place_among(spec, terms, std::iter::empty::<JobSpec>(), now)
    }

    /// Like [`Fleet::place_on_terms`], for a job that arrives together with the `later` jobs. This call does not place
    /// those jobs; it only considers them when it chooses the type of a new VM.
    pub fn place_among(
        &mut self,
        mut spec: JobSpec,
        terms: Terms,
        later: impl Iterator<Item: Borrow<JobSpec>>,
        now: Timestamp,
    ) -> Result<Arc<Job>, Refusal> {
        let terms = self.within_team(spec.team(), terms);
        let pool = self.admit(&mut spec, terms)?;
        if let Some(job) = self.already_placed(&spec, terms)? {
            // A caller that repeats its request is alive.
            self.leases.renew(job.serial, now);
            return Ok(job);
        }
        let team_limit = self.at_team_limit(pool, &spec, terms, now)?;
        if let Some(limit) = team_limit.as_ref().filter(|_| !terms.queue) {
            return Err(self.refuse_at(limit, &spec));
        }
        let view = self.view(pool, now);
        let forecast = view.forecast(&spec);
        let mut choice = placement::choose_on_terms(&view, &spec, terms, forecast);
        if let Err(refusal @ Refusal { reason: Reason::NoReadyRoom, .. }) = choice {
            terms.vm.is_none().then(|| self.open_for_next_try(pool, &spec, now));
            return Err(refusal);
        }
        if let Ok(Choice::Open(offer)) = &mut choice
            && let Some(for_all) = self.offer_for_all(&view, &spec, later)
        {
            *offer = for_all;
        }
        let queued = match team_limit {
            Some(_) => Some("it is queued at its team's limit"),
            None if terms.queue => reason_to_queue(&view, &spec, &choice)?,
            None => None,
        };
        let gives_way = matches!(choice, Ok(Choice::GiveWay(..)));
        let reason =
            queued.or(gives_way.then_some("an empty VM gives way to it at the pool's limit"));
        let Place { vm, state, address, opened_vm, devices } = match queued {
            Some(_) => Place::without_room(VmId::NONE),
            None => self.carry_out(pool, &spec, choice?, now),
        };
        let job = Arc::new(Job {
            spec,
            serial: self.revision + 1,
            state,
            vm,
            address,
            opened_vm,
            devices,
            created: now,
            ended: None,
            failed_starts: 0,
            reason: reason.map(|it| Name::new_static(it).into()).unwrap_or_default(),
            forecast,
            marks: terms.marks().with(Marks::QUEUED, queued.is_some()),
            priority: terms.priority,
        });
        self.emit(Change::Job(JobEvent::Placed, job.clone()), now);
        team_limit.into_iter().for_each(|limit| self.hold_job(pool, &job, limit, None));
        self.pools[pool].turned_away_mut().served(&job.spec);
        self.do_chores(pool, now);
        // The chores may already have given the job another VM, and its newest record is then the one to return.
        if self.revision == job.serial { Ok(job) } else { self.job(&job.spec.id) }
    }

    /// Says what [`Fleet::place`] would do, by the same steps, and changes nothing.
    pub fn explain(&mut self, spec: JobSpec, now: Timestamp) -> Result<Explanation, Refusal> {
        self.explain_on_terms(spec, Terms::default(), now)
    }

    /// Like [`Fleet::explain`], for [`Fleet::place_on_terms`].
    pub fn explain_on_terms(
        &mut self,
        mut spec: JobSpec,
        terms: Terms,
        now: Timestamp,
    ) -> Result<Explanation, Refusal> {
        let pool = self.admit(&mut spec, terms)?;
        if let Some(job) = self.already_placed(&spec, terms)? {
            return Ok(Explanation::placed(job));
        }
        match self.at_team_limit(pool, &spec, terms, now)? {
            Some(limit) => {
                Ok(Explanation::at_team_limit(self.refuse_at(&limit, &spec), terms.queue))
            }
            None => placement::explain(&self.view(pool, now), &spec, terms),
        }
    }

    /// Ends a job. One that has already ended is returned as it is.
    pub fn release(&mut self, id: &JobId, now: Timestamp) -> Result<Released, Refusal> {
        let Some(job) = self.live_job(id) else {
            return Ok(Released { job: self.job(id)?, closed_vm: false });
        };
        self.forgive(&job, now);
        Ok(self.release_live(job, "", now))
    }

    /// Ends a live job, and lets `next` place other jobs before its VM can close. The next job of a series then reuses
    /// the room, whereas a separate release and place would stop one VM and start another.
    pub fn release_before(&mut self, id: &JobId, now: Timestamp, next: impl FnOnce(&mut Self)) {
        let Some(job) = self.live_job(id) else { return next(self) };
        let pool = self.pool_named(&job.spec.pool).expect("a live job has a pool");
        self.forgive(&job, now);
        self.end_job(job, JobState::Released, "", now);
        // Queued jobs have the first claim to the room.
        if self.view(pool, now).queue.len() > 0 {
            self.do_chores(pool, now);
        }
        next(self);
        self.do_chores(pool, now);
    }

    /// Starts a new term of a job's lease, and returns its end.
    pub fn renew(&mut self, id: &JobId, now: Timestamp) -> Result<Timestamp, Refusal> {
        let job = self.job(id)?;
        if !job.state.is_live() {
            let cause = if job.reason.is_empty() { "it was released" } else { &job.reason };
            return Err(Reason::JobEnded.refuse(format!("job {id} has ended: {cause}")));
        }
        self.leases.renew(job.serial, now).ok_or_else(|| {
            Reason::NoLease
                .refuse(format!("job {id} was placed without a lease, and needs no renewal"))
        })
    }

    /// Gives every lease and move a full term. Call this after a time in which callers could not reach the daemon.
    pub fn restart_leases(&mut self, now: Timestamp) {
        self.leases.restart(now);
        self.pools.iter_mut().for_each(|pool| pool.restart_moves(now));
    }

    /// Extends every lease by `by`, to make up for a time in which replies to renewals were held up.
    pub fn extend_leases(&mut self, by: std::time::Duration) {
        self.leases.extend(by);
    }

    /// Does the work that has fallen due, such as ending expired leases. Call this at [`Fleet::next_deadline`].
    pub fn tick(&mut self, now: Timestamp) {
        for _ in 0..EXPIRIES_PER_TICK {
            let Some((_, id)) = self.leases.first().filter(|(at, _)| *at <= now) else { break };
            let job = self.live_job(id).expect("only live jobs have leases");
            self.release_live(job, "its lease expired", now);
        }
        self.note_new_day(now);
        for pool in 0..self.pools.len() {
            self.pools[pool].tick(now);
            self.catch_up(pool, now);
        }
    }

    /// When a tick next has work, if no command comes first. `now` is the time of the last command.
    pub fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let pools = self.pools.iter().filter_map(|pool| next_deadline(&pool.view(now)));
        let budgets = self.next_budget_review().map(|due| due.max(now));
        pools.chain(self.leases.first().map(|(deadline, _)| deadline)).chain(budgets).min()
    }

    /// The team limit that keeps a new job from starting, if any. Returns an error instead if waiting would not help
    /// the job, or if it asks to queue and the queue is full.
    fn at_team_limit(
        &mut self,
        pool: usize,
        spec: &JobSpec,
        terms: Terms,
        now: Timestamp,
    ) -> Result<Option<TeamLimit>, Refusal> {
        if spec.team().is_empty() {
            return Ok(None);
        }
        self.check_team(spec, terms)?;
        self.review_budgets(now);
        let Some(limit) = self.team_limit(spec, Position::of_arrival(terms.priority)) else {
            return Ok(None);
        };
        let view = self.view(pool, now);
        match placement::choose(&view, spec, None, Try::First) {
            Err(refusal) if !refusal.is_at_limit() => Err(refusal),
            _ if terms.queue => check_length(&view, spec).map(|()| Some(limit)),
            _ => Ok(Some(limit)),
        }
    }

    /// The VM to open for a job and the `later` jobs that arrive with it. `None` if the later jobs cannot affect the
    /// choice.
    fn offer_for_all(
        &self,
        pool: &View,
        spec: &JobSpec,
        later: impl Iterator<Item: Borrow<JobSpec>>,
    ) -> Option<Offer> {
        let later: Vec<_> = opening::looks_ahead(pool).then(|| later.take(LOOK_AHEAD))?.collect();
        let is_new = |job: &&JobSpec| {
            self.find_pool(&job.pool).is_ok_and(|own| self.pools[own].spec().name == spec.pool)
                && self.jobs_by_id().get(&job.id).is_none()
                && job.validate().is_ok()
                && pool.catalog.least_price(job, pool.spec).is_some()
        };
        let later: Vec<_> = later.iter().map(Borrow::borrow).filter(is_new).collect();
        let types = opening::best_types(pool, spec, Try::First, Budget::default()).ok()?;
        (!later.is_empty()).then(|| opening::offer_among(pool, spec, &later, types, Try::First))
    }

    /// Validates a request, fills in the name of its pool, and returns the pool's index.
    pub(super) fn admit(&self, spec: &mut JobSpec, terms: Terms) -> Result<usize, Refusal> {
        spec.validate()?;
        terms.validate()?;
        let pool = match terms.was_accepted {
            true => self.find_pool(&spec.pool)?,
            false => self.find_pool_for(spec.team(), &spec.pool)?,
        };
        spec.pool = self.pools[pool].spec().name.clone();
        Ok(pool)
    }

    fn already_placed(&self, spec: &JobSpec, terms: Terms) -> Result<Option<Arc<Job>>, Refusal> {
        let ended = self.history.placed_by(spec).cloned();
        let Some(job) = ended.or_else(|| self.live_job(&spec.id).map(Arc::new)) else {
            return Ok(None);
        };
        Self::check_same(&job, spec, terms).map(|()| Some(job))
    }

    /// Refuses a request that has this job's id, but differs from the request that placed the job.
    pub(super) fn check_same(job: &Job, spec: &JobSpec, terms: Terms) -> Result<(), Refusal> {
        if job.spec.team() != spec.team() {
            return Err(Reason::JobExists
                .refuse(format!("the id {} is taken; use another job_id", spec.id)));
        }
        let other_terms =
            (job.terms() != terms.kept()).then_some("values of --queue, --priority or --movable");
        let Some(field) = job.spec.differs_from(spec).or(other_terms) else { return Ok(()) };
        let remedy = match job.state.is_live() {
            true => "release it first, or use another job_id",
            false => "use a new request_id for a new request",
        };
        Err(Reason::JobExists
            .refuse(format!("job {} was already placed with other {field}; {remedy}", spec.id)))
    }

    pub(super) fn release_live(&mut self, job: Job, reason: &str, now: Timestamp) -> Released {
        let pool = self.pool_named(&job.spec.pool).expect("a live job has a pool");
        let job = self.end_job(job, JobState::Released, reason, now);
        let decided = self.events.len();
        self.do_chores(pool, now);
        let closed_vm = self.events[decided..].iter().any(
            |event| matches!(&event.change, Change::Vm(VmEvent::Closed, view) if view.vm.id == job.vm),
        );
        Released { job, closed_vm }
    }

    pub(super) fn end_job(
        &mut self,
        job: Job,
        state: JobState,
        reason: &str,
        now: Timestamp,
    ) -> Arc<Job> {
        let event = match state {
            JobState::Lost => JobEvent::Lost,
            JobState::Failed => JobEvent::Failed,
            _ => JobEvent::Released,
        };
        let job = Arc::new(Job { state, ended: Some(now), reason: reason.into(), ..job });
        self.emit(Change::Job(event, job.clone()), now);
        job
    }
}
