//! Takes queued jobs out of the line while their team is at a limit. The fleet decides which jobs, because a team's
//! limits span all pools.

use super::Pool;
use crate::pool::queue::TeamLimit;
use crate::{Job, Name, VmId};

impl Pool {
    /// Holds a queued job back at a limit of its team. `room` is the VM that the job would have had, which is then
    /// offered to the other queued jobs.
    pub(crate) fn hold(&mut self, job: &Job, limit: TeamLimit, room: Option<VmId>) {
        self.queue.hold(job, limit);
        self.review_passing(false);
        room.and_then(|vm| self.edit_vm(vm, |_| ()));
    }

    pub(crate) fn unhold(&mut self, job: &Job) {
        self.queue.unhold(job, self.is_past_limits(job));
        self.review_passing(false);
    }

    /// Records whether a team's held jobs need another review.
    pub(crate) fn note_team(&mut self, team: &Name, has_changed: bool) {
        self.queue.held_mut().note_change(team, has_changed);
    }

    pub(crate) fn note_all_teams(&mut self) {
        self.queue.held_mut().note_change_to_all();
    }
}
