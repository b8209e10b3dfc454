//! Asks running jobs to move, and takes their callers' answers. No job is ever ended for a move.

use std::sync::Arc;

use super::Fleet;
use crate::pool::Choice;
use crate::{
    Change, Job, JobId, JobState, Move, MoveEvent, Name, PoolChange, Reason, Refusal, Timestamp,
    VmId,
};

impl Fleet {
    /// The move that the job's caller is asked to make just now.
    pub fn move_of(&self, job: &Job) -> Option<Arc<Move>> {
        let moving = self.pools.iter().find_map(|pool| pool.moves.all.get(&job.serial));
        moving.filter(|moving| moving.is_asked).cloned()
    }

    fn move_to(&self, job: &Job, vm: VmId, move_id: Option<u64>) -> Option<Arc<Move>> {
        self.move_of(job).filter(|it| it.vm == vm && move_id.is_none_or(|id| id == it.id))
    }

    /// The job now runs on `vm`, and needs its old place no longer. Repeating this changes nothing.
    /// With a `move_id`, a late answer is not taken for that to a later move.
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

    /// The job stays where it is. It succeeds too if there is no such move.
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

    pub(super) fn vacate(
        &mut self,
        pool: usize,
        vm: VmId,
        places: Vec<(u64, VmId)>,
        now: Timestamp,
    ) {
        let reason = Name::from(format!("{vm} can close once its jobs have moved"));
        for (serial, target) in places {
            self.begin_move(pool, serial, Choice::Existing(target), Some(reason.clone()), now);
        }
    }

    pub(super) fn evacuate(&mut self, pool: usize, serial: u64, choice: Choice, now: Timestamp) {
        self.begin_move(pool, serial, choice, None, now);
    }

    /// `saving` is the reason for a move that counts against the budget.
    fn begin_move(
        &mut self,
        pool: usize,
        serial: u64,
        choice: Choice,
        saving: Option<Name>,
        now: Timestamp,
    ) {
        let job = Arc::new(self.pools[pool].jobs.whole(serial));
        let seat = self.seat(pool, &job.spec, choice, now);
        let (pool, is_asked, is_budgeted) =
            (&self.pools[pool], seat.state == JobState::Running, saving.is_some());
        let reason = saving.unwrap_or_else(|| {
            format!("{} is draining: {}", job.vm, pool.hosts[&job.vm].vm().reason).into()
        });
        let boot_time = if is_asked { Default::default() } else { pool.spec().launching.boot_time };
        let deadline = now + boot_time + pool.spec().consolidation.timeout;
        let moving = Move {
            job,
            vm: seat.vm,
            address: seat.address,
            devices: seat.devices,
            is_asked,
            deadline,
            reason,
            is_budgeted,
            id: 0,
        };
        self.emit_move(if is_asked { MoveEvent::Asked } else { MoveEvent::Reserved }, moving, now);
    }

    pub(super) fn ask_to_move(&mut self, pool: usize, serial: u64, now: Timestamp) {
        let (pool, moving) = (&self.pools[pool], Move::clone(&self.pools[pool].moves.all[&serial]));
        let (address, deadline) =
            (pool.hosts[&moving.vm].vm().address.clone(), now + pool.spec().consolidation.timeout);
        self.emit_move(MoveEvent::Asked, Move { address, deadline, is_asked: true, ..moving }, now);
    }

    pub(super) fn call_off(&mut self, pool: usize, serial: u64, why: &str, now: Timestamp) {
        let moving =
            Move { reason: why.into(), ..Move::clone(&self.pools[pool].moves.all[&serial]) };
        self.emit_move(MoveEvent::CalledOff, moving, now);
    }

    fn emit_move(&mut self, event: MoveEvent, mut moving: Move, now: Timestamp) {
        if event == MoveEvent::Asked {
            moving.id = self.revision + 1;
        }
        self.emit(
            Change::Pool(moving.job.spec.pool.clone(), PoolChange::Move(event, Arc::new(moving))),
            now,
        );
    }

    pub(super) fn apply_move(&mut self, event: MoveEvent, moving: &Arc<Move>) -> Option<()> {
        let now = self.time;
        self.pool_mut(&moving.job.spec.pool)?.apply_move(event, moving, now)?;
        if event == MoveEvent::Confirmed {
            self.apply_job(&Arc::new(moving.arrived()))?;
        }
        Some(())
    }
}
