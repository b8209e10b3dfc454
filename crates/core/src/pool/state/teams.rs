//! Takes queued jobs out of line while their team is at a limit. The fleet decides which, since a team's limits span its pools.

use super::Pool;
use crate::pool::queue::TeamLimit;
use crate::{Job, Name, VmId};

impl Pool {
    /// `room` is a VM that the job would have had, which is then offered to the others again.
    pub(crate) fn hold(&mut self, job: &Job, limit: TeamLimit, room: Option<VmId>) {
        self.queue.hold(job, limit);
        self.review_passing(false);
        room.and_then(|vm| self.edit_vm(vm, |_| ()));
    }

    pub(crate) fn unhold(&mut self, job: &Job) {
        self.queue.unhold(job, self.is_past_limits(job));
        self.review_passing(false);
    }

    /// Says whether a team's held jobs need another look.
    pub(crate) fn note_team(&mut self, team: &Name, has_changed: bool) {
        self.queue.held_mut().note_change(team, has_changed);
    }

    pub(crate) fn note_all_teams(&mut self) {
        self.queue.held_mut().note_change_to_all();
    }
}
