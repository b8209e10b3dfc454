//! Schedules the work that grows with the size of the pool as small steps, and carries out the steps that need no
//! event.

use super::Pool;
use crate::pool::upkeep::Step;
use crate::pool::vms::Set;
use crate::{Job, Timestamp};

/// Up to this many steps are carried out immediately, so that an event has its whole effect at once unless the pool is
/// large.
const AT_ONCE: usize = 1024;

impl Pool {
    /// How many visits to VMs and jobs have been made in this pool.
    pub(crate) fn visits(&self) -> u64 {
        self.vms.visits() + self.jobs.visits()
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.backlog.is_behind()
    }

    pub(crate) fn set_cut_short(&mut self, was_cut_short: bool) {
        self.backlog.set_cut_short(was_cut_short);
    }

    /// Adds steps of one kind, which come before any other chore.
    pub(crate) fn schedule(&mut self, steps: Vec<Step>) {
        self.backlog.add(steps);
    }

    pub(crate) fn next_step(&mut self) -> Option<Step> {
        self.backlog.next_step()
    }

    /// Schedules a review of each VM whose launch is blocked, if such a review is due.
    pub(crate) fn plan_for_blocked(&mut self, now: Timestamp) {
        // Starting again before the last review has ended could keep a pool from its other chores for ever.
        if !self.backlog.was_cut_short() && self.offerings.take_replan(now) {
            self.backlog.add(self.vms.lists().set(Set::Blocked).iter().copied().map(Step::Replan));
        }
    }

    /// Carries out steps that need no event: immediately if they are few, and otherwise with the next chores.
    pub(super) fn sweep(&mut self, steps: Vec<Step>) {
        match steps.len() <= AT_ONCE {
            true => steps.into_iter().for_each(|step| self.take_step(step)),
            false => self.schedule(steps),
        }
    }

    /// Carries out the part of a step that needs no event.
    pub(crate) fn take_step(&mut self, step: Step) {
        match step {
            Step::Relist(id) => {
                self.vms.relist(id, &self.jobs).inspect(|host| self.queue.note_change(host));
            }
            Step::Recount(id) => _ = self.edit_vm(id, |_| ()),
            Step::CheckQueued(serial) => {
                if let Some(job) = self.jobs.get(serial).filter(Job::is_queued) {
                    self.queue.park(&job, self.is_past_limits(&job));
                    self.review_passing(false);
                }
            }
            _ => {}
        }
    }
}
