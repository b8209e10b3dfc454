//! Asks running jobs to move, and takes their callers' answers. No job is ever ended for a move.

use std::sync::Arc;

use super::Fleet;
use super::assign::Place;
use crate::pool::Choice;
use crate::{
    Change, Job, JobId, JobState, Move, MoveEvent, Name, PoolChange, Reason, Refusal, Timestamp,
    VmId,
};

impl Fleet {
    /// The move that the job's caller is currently asked to make, if any.
    pub fn move_of(&self, job: &Job) -> Option<Arc<Move>> {
        let moving = self.views().find_map(|pool| pool.moves.all().get(&job.serial));
        moving.filter(|moving| moving.is_asked).cloned()
    }

    fn move_to(&self, job: &Job, vm: VmId, move_id: Option<u64>) -> Option<Arc<Move>> {
        self.move_of(job).filter(|it| it.vm == vm && move_id.is_none_or(|id| id == it.id))
    }

    /// Confirms that the job runs on `vm`, and frees its room on the old VM. Repeating this changes nothing. With a
    /// `move_id`, a late answer cannot be mistaken for the answer to a later move.
    pub fn confirm_move(
        &mut self,
        id: &JobId,
        vm: VmId,
        move_id: Option<u64>,
        now: Timestamp,
    ) -> Result<Arc<Job>, Refusal> {
        let job = self.job(id)?;
        match self.move_to(&job, vm, move_id) {
            Some(moving) => {
                let pool = self.find_pool(&job.spec.pool)?;
                self.emit_move(MoveEvent::Confirmed, Move::clone(&moving), now);
                self.do_chores(pool, now);
                self.job(id)
            }
            None if job.vm == vm && job.state == JobState::Running => Ok(job),
            None => {
                let fate = if job.state.is_live() {
                    format!("it stays on {}", job.vm)
                } else {
                    "it has ended".into()
                };
                Err(Reason::NoSuchMove.refuse(format!(
                    "job {id} has no such move to {vm} that waits for an answer, and {fate}; stop whatever was started there"
                )))
            }
        }
    }

    /// Declines a move, so the job stays where it is. This succeeds even if there is no such move.
    pub fn decline_move(
        &mut self,
        id: &JobId,
        vm: VmId,
        move_id: Option<u64>,
        now: Timestamp,
    ) -> Result<Arc<Job>, Refusal> {
        let job = self.job(id)?;
        if self.move_to(&job, vm, move_id).is_some() {
            let pool = self.find_pool(&job.spec.pool)?;
            self.call_off(pool, job.serial, "its caller declined", now);
            self.do_chores(pool, now);
        }
        Ok(job)
    }

    /// Reserves a new place for a job, and asks its caller to move if that VM is ready. `saving` is given, as the
    /// reason, for a move that saves money. Only such a move counts against the pool's budget of moves.
    pub(super) fn begin_move(
        &mut self,
        pool: usize,
        serial: u64,
        choice: Choice,
        saving: Option<Name>,
        now: Timestamp,
    ) {
        let job = Arc::new(self.view(pool, now).jobs.whole(serial));
        let Place { vm, state, address, devices, .. } =
            self.carry_out(pool, &job.spec, choice, now);
        let (is_asked, is_budgeted) = (state == JobState::Running, saving.is_some());
        let (spec, from) = (self.pools[pool].spec(), self.host(pool, job.vm).vm());
        let reason =
            saving.unwrap_or_else(|| format!("{} is draining: {}", job.vm, from.reason).into());
        let boot_time = if is_asked { Default::default() } else { spec.launching.boot_time };
        let deadline = now + boot_time + spec.consolidation.timeout;
        let moving =
            Move { job, vm, address, devices, is_asked, deadline, reason, is_budgeted, id: 0 };
        self.emit_move(if is_asked { MoveEvent::Asked } else { MoveEvent::Reserved }, moving, now);
    }

    pub(super) fn ask_to_move(&mut self, pool: usize, serial: u64, now: Timestamp) {
        let moving = Move::clone(&self.view(pool, now).moves.all()[&serial]);
        let address = self.host(pool, moving.vm).vm().address.clone();
        let deadline = now + self.pools[pool].spec().consolidation.timeout;
        self.emit_move(MoveEvent::Asked, Move { address, deadline, is_asked: true, ..moving }, now);
    }

    pub(super) fn call_off(&mut self, pool: usize, serial: u64, why: &str, now: Timestamp) {
        let moving = Move::clone(&self.view(pool, now).moves.all()[&serial]);
        self.emit_move(MoveEvent::CalledOff, Move { reason: why.into(), ..moving }, now);
    }

    fn emit_move(&mut self, event: MoveEvent, mut moving: Move, now: Timestamp) {
        if event == MoveEvent::Asked {
            moving.id = self.revision + 1;
        }
        let pool = moving.job.spec.pool.clone();
        self.emit(Change::Pool(pool, PoolChange::Move(event, Arc::new(moving))), now);
    }
}
