//! The moves that are under way in a pool, and how events change them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::consolidate::Round;
use super::{Chore, Pool};
use crate::{Clearance, JobState, Marks, Move, MoveEvent, Timestamp, VmId, VmState};

/// The most moves that a pool can save up.
const MAX_CREDIT: f64 = 500.0;
/// After a move is called off, its VM's jobs are left alone for this many of its time-outs.
const REST: u32 = 5;
/// That doubles with each that follows, this many times at most, since each may cost a launch.
const REST_DOUBLINGS: u32 = 6;

#[derive(Debug, Default)]
pub(crate) struct Moves {
    /// By the serials of their jobs.
    pub(crate) all: BTreeMap<u64, Arc<Move>>,
    deadlines: BTreeSet<(Timestamp, u64)>,
    /// None is called off before then, since callers could not be heard until lately.
    spared_until: Timestamp,
    /// Those whose new VMs have changed.
    to_review: BTreeSet<u64>,
    /// The VMs that moves could empty: those with the fewest jobs first, and then the newest.
    pub(super) candidates: BTreeSet<(usize, Reverse<VmId>)>,
    pub(super) round: Round,
}

impl Moves {
    pub(super) fn refile(&mut self, vm: VmId, was: Option<usize>, jobs: Option<usize>) {
        if was != jobs {
            was.inspect(|was| _ = self.candidates.remove(&(*was, Reverse(vm))));
            self.candidates.extend(jobs.map(|jobs| (jobs, Reverse(vm))));
        }
    }

    fn first_deadline(&self) -> Option<(Timestamp, u64)> {
        self.deadlines.first().map(|(at, serial)| (self.spared_until.max(*at), *serial))
    }
}

impl Pool {
    /// A confirmation is followed by the job's new record, which the fleet applies.
    pub(crate) fn apply_move(
        &mut self,
        event: MoveEvent,
        moving: &Arc<Move>,
        now: Timestamp,
    ) -> Option<()> {
        let (serial, from) = (moving.job.serial, moving.job.vm);
        let was_known = self.moves.all.contains_key(&serial);
        let is_target_draining = self.hosts.get(&moving.vm).is_some_and(|host| host.vm().draining);
        self.end_move(serial)?;
        match event {
            MoveEvent::Reserved | MoveEvent::Asked => {
                self.record.move_credit -= f64::from(moving.is_budgeted && !was_known);
                return self.restore_move(moving);
            }
            MoveEvent::Confirmed => {
                self.record.moves_made = self.record.moves_made.saturating_add(1)
            }
            MoveEvent::CalledOff if moving.is_asked || is_target_draining => {
                let rest = self.spec().consolidation.timeout * REST;
                if let Some(host) = self.hosts.get_mut(&from) {
                    // The moves of one VM's jobs that end together count once.
                    if host.left_alone_until <= now {
                        host.left_alone_until = now + rest * (1 << host.rests);
                        host.rests = REST_DOUBLINGS.min(host.rests + 1);
                    }
                }
            }
            // A VM that failed to start has put its offering in doubt, which is brake enough.
            MoveEvent::CalledOff => {}
        }
        was_known.then_some(())
    }

    pub(crate) fn restore_move(&mut self, moving: &Arc<Move>) -> Option<()> {
        let (job, serial) = (&moving.job, moving.job.serial);
        let is_live =
            self.jobs.get(serial).is_some_and(|own| own == **job) && job.state == JobState::Running;
        (is_live && job.marks.has(Marks::MOVABLE) && job.vm != moving.vm).then_some(())?;
        self.moves.all.insert(serial, moving.clone()).is_none().then_some(())?;
        self.moves.deadlines.insert((moving.deadline, serial));
        self.edit(job.vm, |host| {
            host.outgoing += 1;
            Some(())
        })?;
        self.edit(moving.vm, |host| {
            host.incoming.insert(serial);
            host.occupy(&moving.arrived())
        })
    }

    /// Gives back the new place, if the job has one. Either VM may have ended.
    pub(super) fn end_move(&mut self, serial: u64) -> Option<()> {
        let Some(moving) = self.moves.all.remove(&serial) else { return Some(()) };
        self.moves.deadlines.remove(&(moving.deadline, serial));
        if self.hosts.get(&moving.job.vm).is_some() {
            self.edit(moving.job.vm, |host| {
                host.outgoing -= 1;
                Some(())
            })?;
            self.offer_room(moving.job.vm);
        }
        if self.hosts.get(&moving.vm).is_some() {
            self.edit(moving.vm, |host| {
                host.incoming.remove(&serial);
                host.free(&moving.arrived())
            })?;
            self.offer_room(moving.vm);
        }
        Some(())
    }

    /// For each job that arrives.
    pub(super) fn earn_move(&mut self) {
        let earned = self.spec().consolidation.moves_per_100_jobs / 100.0;
        self.record.move_credit = (self.record.move_credit + earned).min(MAX_CREDIT);
    }

    /// The jobs whose callers may be starting them on this VM.
    pub(crate) fn asked_onto(&self, vm: VmId) -> usize {
        self.hosts[&vm].incoming.iter().filter(|serial| self.moves.all[serial].is_asked).count()
    }

    pub(super) fn review_incoming(&mut self, vm: VmId) {
        self.moves.to_review.extend(&self.hosts[&vm].incoming);
    }

    pub(crate) fn restart_moves(&mut self, now: Timestamp) {
        self.moves.spared_until = now + self.spec().consolidation.timeout;
    }

    /// What a move that is under way needs.
    pub(super) fn next_for_moves(&mut self, now: Timestamp) -> Option<Chore> {
        while let Some(serial) = self.moves.to_review.pop_first() {
            let Some(moving) = self.moves.all.get(&serial) else { continue };
            let vm =
                self.hosts.get(&moving.vm).map(|host| host.vm()).filter(|vm| vm.state.is_open());
            match vm {
                None => return Some(Chore::CallOff(serial, "its new VM is gone")),
                // A caller that has been asked may have begun, and can be asked again afterwards.
                Some(_) if moving.is_asked => {}
                Some(vm) if vm.draining => {
                    return Some(Chore::CallOff(serial, "its new VM is draining"));
                }
                Some(vm) if vm.state == VmState::Ready => return Some(Chore::Ask(serial)),
                Some(vm) if vm.clearance == Clearance::Blocked => {
                    return Some(Chore::CallOff(serial, "its new VM cannot start"));
                }
                Some(_) => {}
            }
        }
        let (_, serial) = self.moves.first_deadline().filter(|(at, _)| *at <= now)?;
        Some(Chore::CallOff(serial, "it was not confirmed in time"))
    }

    pub(super) fn moves_deadline(&self, now: Timestamp) -> Option<Timestamp> {
        let deadline = self.moves.first_deadline().map(|(at, _)| at);
        deadline.into_iter().chain(self.next_round()).min().map(|at| at.max(now))
    }
}
