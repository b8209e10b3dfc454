//! What callers and the clock ask of the fleet: place, release, renew and tick.

use std::sync::Arc;

use super::Fleet;
use crate::pool::{Choice, Chore};
use crate::{
    Change, Devices, Explanation, Forecast, Job, JobEvent, JobId, JobSpec, JobState, Launch, Name,
    Note, Reason, Refusal, Resources, Timestamp, Vm, VmEvent, VmId, VmState, VmType, VmView,
};

#[derive(Clone, Debug)]
pub struct Released {
    pub job: Arc<Job>,
    /// Whether this very call closed the job's VM.
    pub closed_vm: bool,
}

/// Where a job is about to go.
pub(super) struct Seat {
    pub(super) vm: VmId,
    pub(super) state: JobState,
    pub(super) address: Name,
    pub(super) opened_vm: bool,
    pub(super) devices: Devices,
}

/// Leases that one tick ends at most, so that a dead caller's many jobs do not hold up the rest.
const EXPIRIES_PER_TICK: usize = 1000;

impl Fleet {
    /// Puts a job on a VM, opening one if none has room. A repeated request gets the same job back.
    pub fn place(&mut self, mut spec: JobSpec, now: Timestamp) -> Result<Arc<Job>, Refusal> {
        let pool = self.admit(&mut spec)?;
        if let Some(job) = self.already_placed(&spec)? {
            // A caller that repeats its request is alive.
            self.leases.renew(job.serial, now);
            return Ok(job);
        }
        let forecast = self.pools[pool].forecast(&spec, now);
        let Seat { vm, state, address, opened_vm, devices } =
            self.seat(pool, &spec, forecast, now)?;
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
            reason: Note::default(),
            forecast,
        });
        self.emit(Change::Job(JobEvent::Placed, job.clone()), now);
        self.do_chores(pool, now);
        Ok(job)
    }

    /// Says what [`Fleet::place`] would do, by the same steps, and changes nothing.
    pub fn explain(&mut self, mut spec: JobSpec, now: Timestamp) -> Result<Explanation, Refusal> {
        let pool = self.admit(&mut spec)?;
        match self.already_placed(&spec)? {
            Some(job) => Ok(Explanation::placed(job)),
            None => self.pools[pool].explain(&spec, now),
        }
    }

    /// Ends a job. One that has already ended is returned as it is.
    pub fn release(&mut self, id: &JobId, now: Timestamp) -> Result<Released, Refusal> {
        match self.job(id)? {
            job if job.state.is_live() => Ok(self.release_live(&job, "", now)),
            job => Ok(Released { job, closed_vm: false }),
        }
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

    /// Gives every lease a full term, after a time in which callers could not renew.
    pub fn restart_leases(&mut self, now: Timestamp) {
        self.leases.restart(now);
    }

    /// Puts every lease's end off, by a time for which replies to renewals were held up.
    pub fn extend_leases(&mut self, by: std::time::Duration) {
        self.leases.extend(by);
    }

    /// Does what has fallen due. Call it at [`Fleet::next_deadline`].
    pub fn tick(&mut self, now: Timestamp) {
        for _ in 0..EXPIRIES_PER_TICK {
            let Some((_, id)) = self.leases.first().filter(|(at, _)| *at <= now) else { break };
            let job = self.jobs.get(id).expect("only live jobs have leases").clone();
            self.release_live(&job, "its lease expired", now);
        }
        for pool in 0..self.pools.len() {
            self.retry_stranded(pool, now);
            self.do_chores(pool, now);
        }
    }

    /// When a tick next has work, if no command comes first. `now` is the time of the last command.
    pub fn next_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let pools = self.pools.iter().filter_map(|pool| pool.next_deadline(now));
        pools.chain(self.leases.first().map(|(deadline, _)| deadline)).min()
    }

    /// Checks a request, and names its pool in it.
    fn admit(&self, spec: &mut JobSpec) -> Result<usize, Refusal> {
        spec.validate()?;
        let pool = self.find_pool(&spec.pool)?;
        spec.pool = self.pools[pool].spec().name.clone();
        Ok(pool)
    }

    fn already_placed(&self, spec: &JobSpec) -> Result<Option<Arc<Job>>, Refusal> {
        let Some(job) = self.history.placed_by(spec).or_else(|| self.jobs.get(&spec.id)) else {
            return Ok(None);
        };
        let Some(field) = job.spec.differs_from(spec) else { return Ok(Some(job.clone())) };
        let remedy = match job.state.is_live() {
            true => "release it first, or use another job_id",
            false => "use a new request_id for a new request",
        };
        Err(Reason::JobExists
            .refuse(format!("job {} was already placed with other {field}; {remedy}", spec.id)))
    }

    /// Chooses a VM for a job, and opens it if need be.
    pub(super) fn seat(
        &mut self,
        pool: usize,
        spec: &JobSpec,
        forecast: Option<Forecast>,
        now: Timestamp,
    ) -> Result<Seat, Refusal> {
        let (vm, opened_vm) = match self.pools[pool].choose(spec, forecast, now)? {
            Choice::Existing(vm) => (vm, false),
            Choice::Open(vm_type) => (self.open_vm(pool, vm_type, spec, now), true),
        };
        let host = &self.pools[pool].hosts[&vm];
        let ready = host.vm().state == VmState::Ready;
        Ok(Seat {
            vm,
            state: if ready { JobState::Running } else { JobState::Waiting },
            address: host.vm().address.clone(),
            opened_vm,
            devices: host.room.pick_devices(&spec.resources),
        })
    }

    fn open_vm(
        &mut self,
        pool: usize,
        vm_type: Arc<VmType>,
        job: &JobSpec,
        now: Timestamp,
    ) -> VmId {
        let id = VmId { number: self.last_vm + 1, epoch: self.epoch };
        let vm = Arc::new(Vm {
            id,
            pool: self.pools[pool].spec().name.clone(),
            class: self.pools[pool].class_of(job, &vm_type),
            vm_type,
            state: VmState::Starting,
            draining: false,
            launch: Launch::Pending,
            attempt: None,
            address: Name::default(),
            opened: now,
            closed: None,
            reason: Name::default(),
        });
        let view = VmView { vm, used: Resources::default(), jobs: 0 };
        self.emit(Change::Vm(VmEvent::Opened, view), now);
        id
    }

    fn release_live(&mut self, job: &Job, reason: &str, now: Timestamp) -> Released {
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
        job: &Job,
        state: JobState,
        reason: &str,
        now: Timestamp,
    ) -> Arc<Job> {
        let event = match state {
            JobState::Lost => JobEvent::Lost,
            JobState::Failed => JobEvent::Failed,
            _ => JobEvent::Released,
        };
        let job = Arc::new(Job { state, ended: Some(now), reason: reason.into(), ..job.clone() });
        self.emit(Change::Job(event, job.clone()), now);
        job
    }

    /// Every command that changes a pool ends here, so a VM closes in the same step that empties it.
    pub(super) fn do_chores(&mut self, pool: usize, now: Timestamp) {
        while let Some(chore) = self.pools[pool].next_chore(now) {
            match chore {
                Chore::Drain(vm) => self.mark_draining(pool, vm, "it reached max_vm_age", now),
                Chore::Close(vm) => self.close(pool, vm, None, now),
                Chore::Open(vm_type, job) => _ = self.open_vm(pool, vm_type, &job, now),
            }
        }
    }
}
