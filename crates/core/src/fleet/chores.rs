//! Carries out a pool's *chores*: the work that it does without being asked, such as closing an empty VM.
//!
//! Work is counted in *visits*, each a look at one VM or job. The daemon allows a number of visits for each *turn* of
//! its engine, so that chores never hold up calls for long.

use super::Fleet;
use crate::pool::launch::{ports, zones};
use crate::pool::types::misfit;
use crate::pool::upkeep::Step;
use crate::pool::{Choice, Chore};
use crate::{Job, JobState, Launch, Name, Note, Timestamp};

const SHUT_DOWN: &str = "an operator shut the pool down";

/// The visits that any command may spend on chores beyond the turn's allowance, unless its pool has chores left over.
/// That is enough to close a VM, so a large batch of ordinary commands leaves no chores over.
const FOR_EACH_COMMAND: u64 = 64;
/// The visits that each pool may make in a tick, even if other pools have used up the allowance.
const FOR_EACH_POOL: u64 = 512;

/// How many more visits to VMs and jobs the chores of this turn may make.
#[derive(Debug)]
pub(super) struct Allowance(u64);

impl Default for Allowance {
    fn default() -> Self {
        Self(u64::MAX)
    }
}

impl Fleet {
    /// Limits the chores of the commands that follow to about this many visits, each a look at one VM or job. Chores
    /// that are left over fall due at once, and [`Fleet::tick`] continues them when more work has been allowed.
    ///
    /// Until this is called, every command does all of its chores, however long that takes.
    pub fn allow_work(&mut self, visits: u64) {
        self.allowance = Allowance(visits);
    }

    /// How many times the current pools have looked at a VM or a job. This measures work without a clock.
    pub fn work_done(&self) -> u64 {
        self.pools.iter().map(|pool| pool.visits()).sum()
    }

    /// Whether any pool has chores left over, for lack of an allowance from [`Fleet::allow_work`].
    pub fn is_behind(&self) -> bool {
        self.pools.iter().any(|pool| pool.is_behind())
    }

    /// Whether an operator's command, such as a shutdown, has yet to reach some of the pool's VMs or jobs.
    pub fn is_carrying_out(&self, pool: &Name) -> bool {
        self.views().any(|it| it.spec.name == *pool && it.backlog.has_steps())
    }

    /// Does a pool's chores at a tick.
    pub(super) fn catch_up(&mut self, pool: usize, now: Timestamp) {
        self.allowance.0 = self.allowance.0.max(FOR_EACH_POOL);
        self.do_chores(pool, now);
    }

    /// Does the pool's chores, as far as the allowance goes. Every command that changes a pool ends here, so a VM
    /// closes in the same command that empties it.
    pub(super) fn do_chores(&mut self, pool: usize, now: Timestamp) {
        let (began, is_behind) = (self.pools[pool].visits(), self.pools[pool].is_behind());
        let own = if is_behind { 0 } else { FOR_EACH_COMMAND };
        let stop = began.saturating_add(self.allowance.0).saturating_add(own);
        self.pools[pool].plan_for_blocked(now);
        self.review_budgets(now);
        let mut has_tried_stranded = false;
        let is_done = loop {
            if self.pools[pool].visits() >= stop {
                break false;
            } else if let Some(step) = self.pools[pool].next_step() {
                self.take_step(pool, step, now);
            } else if !std::mem::replace(&mut has_tried_stranded, true) {
                self.retry_stranded(pool, stop, now);
            } else if self.sort_by_teams(pool) {
                continue;
            } else if let Some(chore) = self.pools[pool].next_chore(now, stop) {
                if !self.holds_instead(pool, &chore) {
                    self.do_chore(pool, chore, now);
                }
            } else {
                break true;
            }
        };
        self.pools[pool].set_cut_short(!is_done);
        if self.allowance.0 < u64::MAX {
            let spent = (self.pools[pool].visits() - began).saturating_sub(own);
            self.allowance.0 = self.allowance.0.saturating_sub(spent);
        }
    }

    fn take_step(&mut self, pool: usize, step: Step, now: Timestamp) {
        let view = self.view(pool, now);
        match step {
            Step::Relist(_) | Step::Recount(_) => self.pools[pool].take_step(step),
            Step::CheckQueued(serial) => {
                let Some(job) = view.jobs.get(serial).filter(Job::is_queued) else { return };
                let suits = view.catalog.suiting(&job.spec).next().map(drop);
                let suits = suits.ok_or_else(|| misfit(view.spec, &job.spec));
                match suits.and_then(|()| ports::check_range(view.spec, &job.spec)) {
                    Ok(()) => self.pools[pool].take_step(step),
                    Err(refusal) => _ = self.end_job(job, JobState::Failed, &refusal.message, now),
                }
            }
            Step::CheckZone(id) => {
                let vm = view.vms.get(id).map(|host| host.vm());
                let vm = vm.filter(|vm| vm.launch == Launch::Pending);
                if vm.is_some_and(|vm| zones::is_clearance_stale(&view, vm)) {
                    self.block(pool, id, "its zone is no longer configured", now);
                    self.replan(pool, id, now);
                }
            }
            Step::Replan(id) => self.replan(pool, id, now),
            Step::Drain(id) | Step::Lift(id) if view.vms.get(id).is_none() => {}
            Step::Drain(id) => self.mark_draining(pool, id, SHUT_DOWN, now),
            Step::Lift(id) => self.unhold(pool, id, now),
            Step::End(serial) => {
                let Some(job) = view.jobs.get(serial) else { return };
                let is_running = job.state == JobState::Running;
                let state = if is_running { JobState::Lost } else { JobState::Failed };
                self.end_job(job, state, SHUT_DOWN, now);
            }
        }
    }

    fn do_chore(&mut self, pool: usize, chore: Chore, now: Timestamp) {
        match chore {
            Chore::LookAgain => {}
            Chore::Drain(vm, reason) => self.mark_draining(pool, vm, reason, now),
            Chore::PlaceAgain(serial, vm) => {
                let job = self.view(pool, now).jobs.whole(serial);
                let job = Job { reason: "a ready VM had room for it".into(), ..job };
                self.reassign(pool, job, Choice::Existing(vm), now);
            }
            Chore::Dequeue(serial, choice) => {
                let job = self.view(pool, now).jobs.whole(serial);
                let forecast = self.view(pool, now).forecast(&job.spec);
                let job = Job { reason: Note::default(), forecast, ..job };
                self.reassign(pool, job, choice, now);
            }
            Chore::GiveWay(empty, job) => self.give_way(pool, &empty, &job, now),
            Chore::Vacate(vm, places) => {
                let why = Name::from(format!("{vm} can close once its jobs have moved"));
                for (serial, to) in places {
                    self.begin_move(pool, serial, Choice::Existing(to), Some(why.clone()), now);
                }
            }
            Chore::Replace(vm, offer, serials) => {
                let why =
                    Name::from(format!("{vm} can close once its jobs have moved to a cheaper VM"));
                let first = self.view(pool, now).jobs.whole(serials[0]);
                let to = self.open_vm(pool, offer, &first.spec, now);
                for serial in serials {
                    self.begin_move(pool, serial, Choice::Existing(to), Some(why.clone()), now);
                }
            }
            Chore::Evacuate(serial, choice) => self.begin_move(pool, serial, choice, None, now),
            Chore::Ask(serial) => self.ask_to_move(pool, serial, now),
            Chore::CallOff(serial, why) => self.call_off(pool, serial, why, now),
            Chore::Close(vm) => self.close(pool, vm, None, now),
            Chore::Open(offer, job) => _ = self.open_vm(pool, offer, &job, now),
        }
    }
}
