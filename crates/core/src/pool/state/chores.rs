//! Finds the pool's next chore, by asking each planner in turn.
//!
//! The parts keep reminders of what has changed, such as the VMs that may have room for a queued job. This file takes
//! those reminders, asks a planner about each, and notes when to look again. Reminders are not stored; only the events
//! that result from a chore are.

use super::Pool;
use crate::pool::moves::{consolidate, progress};
use crate::pool::queue::{Position, serve};
use crate::pool::types::expensive::Rates;
use crate::pool::upkeep::closing::{self, LeastPrices, Outcome};
use crate::pool::upkeep::{Step, headroom};
use crate::pool::vms::{Flag, Shape, Stock};
use crate::pool::{Chore, Try};
use crate::{Job, Timestamp};

impl Pool {
    /// The pool's next chore. The fleet carries it out and asks again, until there is none. The order here decides who
    /// has the first claim to free room. A search breaks off once the pool's count of visits reaches `stop`.
    pub(crate) fn next_chore(&mut self, now: Timestamp, stop: u64) -> Option<Chore> {
        self.drain_too_old(now, stop)
            .or_else(|| self.advance_moves(now))
            .or_else(|| self.serve_waiting(now, stop))
            .or_else(|| self.serve_queue(now, stop))
            .or_else(|| self.consolidate(now))
            .or_else(|| self.close_empty(now, stop))
            .or_else(|| headroom::top_up(&self.view(now)))
            .or_else(|| closing::next_outdated(&self.view(now)))
    }

    /// Makes the periodic work due: the review of blocked VMs, and the search for jobs to move.
    pub(crate) fn tick(&mut self, now: Timestamp) {
        // Too many things change what the limits allow a blocked VM, so each tick reviews them all.
        self.offerings.replan_soon();
        self.moves.set_round(consolidate::round_at_tick(&self.view(now)));
    }

    /// Makes the next chores review the VMs whose launches are blocked.
    pub(crate) fn replan_soon(&mut self) {
        self.offerings.replan_soon();
    }

    /// Gives every move a full time-out, after a time in which callers could not reach the daemon.
    pub(crate) fn restart_moves(&mut self, now: Timestamp) {
        self.moves.spare_until(now + self.spec.consolidation.timeout);
    }

    fn drain_too_old(&mut self, now: Timestamp, stop: u64) -> Option<Chore> {
        while self.visits() < stop {
            let (_, id) = self.vms.next_to_age().filter(|(at, _)| *at <= now)?;
            if self.vms[id].vm().opened + self.spec.max_vm_age? <= now {
                return Some(Chore::Drain(id, "it reached max_vm_age"));
            }
            self.queue.note_change(self.vms.start_ageing()?);
        }
        Some(Chore::LookAgain)
    }

    fn advance_moves(&mut self, now: Timestamp) -> Option<Chore> {
        while let Some(serial) = self.moves.next_review() {
            if let Some(chore) = progress::review(&self.view(now), serial) {
                return Some(chore);
            }
        }
        progress::overdue(&self.view(now))
    }

    fn serve_waiting(&mut self, now: Timestamp, stop: u64) -> Option<Chore> {
        while self.visits() < stop {
            let (_, vm) = self.waiting.next_check().filter(|(at, _)| *at <= now)?;
            let job = serve::waiting_job_for(&self.view(now), vm);
            match (job, job.and_then(|serial| serve::stays_until(&self.view(now), serial, vm))) {
                (Some(serial), None) => return Some(Chore::PlaceAgain(serial, vm)),
                (_, again_at) => self.waiting.end_check(again_at),
            }
        }
        Some(Chore::LookAgain)
    }

    fn serve_queue(&mut self, now: Timestamp, stop: u64) -> Option<Chore> {
        (self.queue.len() > 0).then_some(())?;
        if self.spec.launching.shares_network && self.sort_by_ports() {
            return Some(Chore::LookAgain);
        }
        let mut chore = serve::first_job(&self.view(now));
        // Putting a job on a VM notes that VM again, so a gap that has room for several jobs gets them all.
        while chore.is_none()
            && let Some(vm) = self.queue.next_gap()
        {
            chore = serve::fill_gap(&self.view(now), vm)
                .or_else(|| (self.visits() >= stop).then_some(Chore::LookAgain));
        }
        chore.or_else(|| serve::open_for_passing(&self.view(now)))
    }

    /// Parks the first job in line if too few ports are free for it. Otherwise puts back in line a parked job for which
    /// enough ports have been freed. Returns whether it did either.
    fn sort_by_ports(&mut self) -> bool {
        let job = |position: Position| self.jobs.whole(position.serial());
        let has_ports = |job: &Job| self.vms.has_shared_ports(job.spec.port_count());
        if let Some(job) = self.queue.first().map(job).filter(|job| !has_ports(job)) {
            self.queue.park_for_ports(&job);
        } else if let Some(job) = self.queue.first_short_of_ports().map(job).filter(has_ports)
            && !self.queue.would_pass(Position::of(&job))
        {
            self.queue.park(&job, self.is_past_limits(&job));
        } else {
            return false;
        }
        self.review_passing(false);
        true
    }

    fn consolidate(&mut self, now: Timestamp) -> Option<Chore> {
        let (round, chore) = consolidate::continue_round(&self.view(now));
        self.moves.set_round(round);
        chore
    }

    fn close_empty(&mut self, now: Timestamp, stop: u64) -> Option<Chore> {
        self.review_headroom(now);
        let mut least = LeastPrices::new();
        while self.visits() < stop && !self.backlog.has_steps() {
            let id = closing::next_to_review(&self.view(now))?;
            match closing::review(&self.view(now), id, &mut least) {
                Outcome::Close => return Some(Chore::Close(id)),
                Outcome::MarkOverpriced(is) => {
                    self.edit_vm(id, |it| it.set(Flag::Overpriced, is))?
                }
                Outcome::PutOff(until) => self.vms.put_off_review(id, until),
            }
        }
        Some(Chore::LookAgain)
    }

    /// Schedules another review of the VMs that are kept as headroom. Room on a type that jobs would avoid as expensive
    /// stops counting as lasting headroom.
    fn review_headroom(&mut self, now: Timestamp) {
        let is_due = self.activity.headroom_review() <= now;
        let Some(job) = self.spec.headroom.as_ref().filter(|_| is_due).map(|it| it.job()) else {
            return;
        };
        self.activity.review_headroom_at(now + headroom::REVIEW_EVERY);
        let rates = Rates::new(&self.view(now), &job, Try::Again);
        // A type is judged by its current price. If it were judged by the prices of its VMs, each VM that opened or
        // closed could flip the verdict, in an endless loop.
        let is_expensive = |shape: &Shape| match self.catalog.current(&shape.vm_type) {
            Some(vm_type) => rates.avoids_type(self.catalog.shape(vm_type)),
            None => rates.avoids_type(shape),
        };
        let ids = match self.vms.mark_expensive(is_expensive) {
            true => self.vms.ids(),
            false => [Stock::Retiring, Stock::Ready]
                .into_iter()
                .flat_map(|it| self.vms.lists().kept(it))
                .collect(),
        };
        self.sweep(ids.into_iter().map(Step::Recount).collect());
    }
}
