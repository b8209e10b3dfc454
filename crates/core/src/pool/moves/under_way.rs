//! The moves that are under way in a pool, and its budget for more.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::inconsistent::{Checked, ensure};
use crate::pool::jobs::LiveJobs;
use crate::pool::vms::Vms;
use crate::{Consolidation, Move, Timestamp, VmId};

/// The most unused moves that a pool's budget can build up.
const MAX_CREDIT: f64 = 500.0;
/// The length of a *rest*, as a multiple of the time-out for a move. After a move is called off, the pool rests: it
/// asks for no move from that VM for the same purpose.
const REST: u32 = 5;
/// Each further rest is twice as long, since each try may cost a launch. It doubles this many times at most.
const REST_DOUBLINGS: u32 = 6;

/// What a move from a VM is for. A move that is called off holds up only later ones with the same purpose.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Purpose {
    /// To save money by emptying the VM, which takes a move of every job on it.
    Saving,
    /// To get the job with this serial off a draining VM.
    Escape(u64),
}

#[derive(Debug, Default)]
pub(crate) struct Moves {
    /// The moves under way, by the serials of their jobs.
    all: BTreeMap<u64, Arc<Move>>,
    deadlines: BTreeSet<(Timestamp, u64)>,
    /// No move times out before this time, because callers could not reach the daemon until recently.
    spared_until: Timestamp,
    /// The serials of the jobs whose new VMs have changed since they were last looked at.
    to_review: BTreeSet<u64>,
    /// For each VM and purpose with a move that was called off: when its rest ends, and how many rests it has had.
    rests: BTreeMap<(VmId, Purpose), (Timestamp, u32)>,
    /// How many moves the pool may still ask for in order to save money.
    credit: f64,
    confirmed: u64,
    round: Round,
}

/// How far the current search for jobs to move has got.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Round {
    /// When the next round may begin.
    pub(super) next: Timestamp,
    /// How many more VMs this round may look at. Zero if no round is under way.
    pub(super) looks_left: u32,
    /// How many more VMs this round may fail to empty.
    pub(super) misses_left: u32,
    /// The last draining VM that was looked at. The next round continues after it, so that VMs whose jobs are stuck do
    /// not keep the search from reaching the others.
    pub(super) drained: Option<VmId>,
    /// The last VM that was considered for emptying, with its number of jobs.
    pub(super) candidate: Option<(u32, Reverse<VmId>)>,
}

impl Moves {
    pub(crate) fn new(credit: f64, confirmed: u64) -> Self {
        Self { credit, confirmed, ..Self::default() }
    }

    pub(crate) fn all(&self) -> &BTreeMap<u64, Arc<Move>> {
        &self.all
    }

    pub(crate) fn credit(&self) -> f64 {
        self.credit
    }

    /// How many moves callers have confirmed.
    pub(crate) fn confirmed(&self) -> u64 {
        self.confirmed
    }

    pub(super) fn round(&self) -> Round {
        self.round
    }

    /// When the first move times out, and the serial of its job.
    pub(crate) fn first_deadline(&self) -> Option<(Timestamp, u64)> {
        self.deadlines.first().map(|(at, serial)| (self.spared_until.max(*at), *serial))
    }

    /// Whether such a move from this VM was called off too recently to ask for another.
    pub(super) fn is_resting(&self, vm: VmId, purpose: Purpose, now: Timestamp) -> bool {
        self.rests.get(&(vm, purpose)).is_some_and(|(until, _)| *until > now)
    }

    /// Whether a move that was to empty this VM has ever been called off.
    pub(super) fn has_failed_to_empty(&self, vm: VmId) -> bool {
        self.rests.contains_key(&(vm, Purpose::Saving))
    }

    pub(crate) fn insert(&mut self, moving: &Arc<Move>) -> Checked {
        let (serial, id) = (moving.job.serial, &moving.job.spec.id);
        ensure!(self.all.insert(serial, moving.clone()).is_none(), "job {id} is moving already");
        self.deadlines.insert((moving.deadline, serial));
        Ok(())
    }

    pub(crate) fn remove(&mut self, serial: u64) -> Option<Arc<Move>> {
        self.all
            .remove(&serial)
            .inspect(|moving| _ = self.deadlines.remove(&(moving.deadline, serial)))
    }

    /// Adds the fraction of a move that one arriving job earns to the budget.
    pub(crate) fn earn(&mut self, settings: &Consolidation) {
        self.credit = (self.credit + settings.moves_per_100_jobs / 100.0).min(MAX_CREDIT);
    }

    pub(crate) fn spend(&mut self) {
        self.credit -= 1.0;
    }

    pub(crate) fn count_confirmed(&mut self) {
        self.confirmed = self.confirmed.saturating_add(1);
    }

    /// Starts a rest, in which no move like this one is asked for. Moves that are called off together start only one
    /// rest.
    pub(crate) fn rest(&mut self, moving: &Move, settings: &Consolidation, now: Timestamp) {
        let purpose =
            if moving.is_budgeted { Purpose::Saving } else { Purpose::Escape(moving.job.serial) };
        let (until, rests) =
            self.rests.entry((moving.job.vm, purpose)).or_insert((Timestamp::MIN, 0));
        if *until <= now {
            *until = now + settings.timeout * REST * (1 << *rests);
            *rests = REST_DOUBLINGS.min(*rests + 1);
        }
    }

    pub(crate) fn forget(&mut self, ended: VmId) {
        let all = (ended, Purpose::Saving)..=(ended, Purpose::Escape(u64::MAX));
        self.rests.extract_if(all, |_, _| true).for_each(drop);
    }

    /// Notes that the VM to which these jobs are moving has changed.
    pub(crate) fn review_later(&mut self, serials: &BTreeSet<u64>) {
        self.to_review.extend(serials);
    }

    pub(crate) fn next_review(&mut self) -> Option<u64> {
        self.to_review.pop_first()
    }

    pub(crate) fn spare_until(&mut self, time: Timestamp) {
        self.spared_until = time;
    }

    pub(crate) fn set_round(&mut self, round: Round) {
        self.round = round;
    }

    /// Checks that each move has its job's current record and holds room, and that each VM knows of its moves.
    pub(crate) fn verify(&self, vms: &Vms, jobs: &LiveJobs) -> Checked {
        for (serial, moving) in &self.all {
            let has_room = vms.get(moving.vm).is_some_and(|host| host.incoming().contains(serial));
            let is_current = jobs.get(*serial).as_ref() == Some(&moving.job);
            let id = &moving.job.spec.id;
            ensure!(has_room && is_current, "the move of job {id} is out of date");
        }
        for host in vms.iter() {
            let outgoing =
                host.jobs().iter().filter(|serial| self.all.contains_key(serial)).count();
            let (id, (_, counted)) = (host.vm().id, host.movable_and_outgoing());
            ensure!(outgoing == counted, "{id} and its moves do not match");
        }
        Ok(())
    }
}
