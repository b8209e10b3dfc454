//! How the events of a move change its pool.

use std::sync::Arc;

use super::Pool;
use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::{JobState, Marks, Move, MoveEvent, Timestamp};

impl Pool {
    /// Applies an event of a move. After a confirmation, the fleet must also apply the job's record on its new VM.
    pub(crate) fn apply_move(
        &mut self,
        event: MoveEvent,
        moving: &Arc<Move>,
        now: Timestamp,
    ) -> Checked {
        let (job, was_under_way) = (&moving.job, self.moves.all().contains_key(&moving.job.serial));
        let is_target_draining = self.vms.get(moving.vm).is_some_and(|host| host.vm().draining);
        self.end_move(job.serial)?;
        match event {
            MoveEvent::Reserved | MoveEvent::Asked => {
                if moving.is_budgeted && !was_under_way {
                    self.moves.spend();
                }
                return self.add_move(moving);
            }
            MoveEvent::Confirmed => self.moves.count_confirmed(),
            MoveEvent::CalledOff
                if (moving.is_asked || moving.is_budgeted || is_target_draining)
                    && self.vms.get(job.vm).is_some() =>
            {
                self.moves.rest(moving, &self.spec.consolidation, now);
            }
            // Leaving a draining VM is urgent, so no rest follows. If the new VM failed to start, its offering's
            // back-off is delay enough.
            MoveEvent::CalledOff => {}
        }
        ensure!(was_under_way, "a move of job {} ends, but none was under way", job.spec.id);
        Ok(())
    }

    /// Starts a move, or adds one from a snapshot. The job then holds room on both VMs.
    pub(crate) fn add_move(&mut self, moving: &Arc<Move>) -> Checked {
        let (job, id, to) = (&moving.job, &moving.job.spec.id, moving.vm);
        let is_current = self.jobs.get(job.serial).is_some_and(|own| own == **job);
        let can_move =
            job.state == JobState::Running && job.marks.has(Marks::MOVABLE) && job.vm != to;
        ensure!(is_current && can_move, "job {id} is not running and movable as its move says");
        self.moves.insert(moving)?;
        let left = self.edit_vm(job.vm, |host| host.count_outgoing(1));
        let arrived = left.and_then(|()| self.edit_vm(to, |host| host.reserve(&moving.arrived())));
        arrived.ok_or_else(|| inconsistent!("job {id} moves from or to a VM that is not open"))?
    }

    /// Gives back the room that was kept for a job's move, if it has one.
    pub(super) fn end_move(&mut self, serial: u64) -> Checked {
        let Some(moving) = self.moves.remove(serial) else { return Ok(()) };
        if self.edit_vm(moving.job.vm, |host| host.count_outgoing(-1)).is_some() {
            self.waiting.note_room(moving.job.vm);
        }
        self.free_room(moving.vm, |host| host.unreserve(&moving.arrived()))
    }
}
