//! Waiting jobs, searched for the oldest that fits the room on a ready VM.

use std::ops::ControlFlow;
use std::time::Duration;

use super::Pool;
use super::room::Vector;
use crate::index::FitIndex;
use crate::{Job, JobState, Name, Resources, Timestamp, VmId};

/// Where VMs become ready this soon, as containers and micro-VMs do, a move gains a job nothing. It
/// stays with its own VM unless that takes twice as long.
const MOMENT: Duration = Duration::from_secs(1);

/// The fit index finds vectors that are large enough. A demand is small enough when what it leaves of
/// the largest VM is large enough, so that is what is filed.
#[derive(Debug)]
pub(super) struct Waiting {
    /// The most that any VM has of each resource.
    largest: Vec<(Name, u64)>,
    /// By serial.
    index: FitIndex<u64>,
    count: usize,
}

impl Waiting {
    fn new(largest: Vec<(Name, u64)>) -> Self {
        let index = FitIndex::new(&largest.iter().map(|(_, most)| *most).collect::<Vec<_>>());
        Self { largest, index, count: 0 }
    }

    fn left_by(&self, amounts: &Resources) -> Vector {
        self.largest
            .iter()
            .map(|(name, most)| most.saturating_sub(amounts.get(name).millis()))
            .collect()
    }

    pub(super) fn record(&mut self, old: Option<&Job>, new: &Job) {
        match (
            old.is_some_and(|old| old.state == JobState::Waiting),
            new.state == JobState::Waiting,
        ) {
            (false, true) => {
                self.index.set(new.serial, &self.left_by(&new.spec.resources));
                self.count += 1;
            }
            (true, false) => {
                self.index.remove(new.serial);
                self.count -= 1;
            }
            _ => {}
        }
    }
}

impl Pool {
    /// Builds the index anew if the pool's resources or its need for one have changed.
    pub(super) fn index_waiting(&mut self) {
        let largest =
            (!self.spec().launching.boot_time.is_zero()).then(|| self.record.ledger.largest());
        let largest = largest.filter(|largest| !largest.is_empty());
        if self.waiting.as_ref().map(|waiting| &waiting.largest) == largest.as_ref() {
            return;
        }
        self.waiting = largest.map(Waiting::new);
        if let Some(waiting) = &mut self.waiting {
            let on_vms = self.sets.starting.iter().flat_map(|id| &self.hosts[id].jobs);
            let serials = on_vms.chain(self.stranded.iter());
            serials.for_each(|serial| waiting.record(None, &self.jobs[serial]));
        }
    }

    /// Notes that a VM has more room, or has become ready.
    pub(super) fn offer_room(&mut self, id: VmId) {
        if self.waiting.as_ref().is_some_and(|waiting| waiting.count > 0) {
            self.roomy.insert((Timestamp::MIN, id));
        }
    }

    /// The serial of a waiting job, and a ready VM that has just found room for it.
    pub(super) fn next_move(&mut self, now: Timestamp) -> Option<(u64, VmId)> {
        while let Some(&(_, id)) = self.roomy.first().filter(|(at, _)| *at <= now) {
            let fitting = self.oldest_that_fits(id);
            let later =
                fitting.and_then(|serial| self.expected_to_run(serial, id)).filter(|at| *at > now);
            if let (Some(serial), None) = (fitting, later) {
                return Some((serial, id));
            }
            self.roomy.pop_first();
            if let Some(later) = later {
                self.roomy.insert((later, id));
                self.hosts.get_mut(&id)?.reserved_until = later;
            }
        }
        None
    }

    /// When a waiting job should be running where it is, if `ready` shows that VMs start in a moment.
    fn expected_to_run(&self, serial: u64, ready: VmId) -> Option<Timestamp> {
        let (own, ready) = (self.hosts.get(&self.jobs[&serial].vm)?.vm(), self.hosts[&ready].vm());
        let is_quick = ready.ready? - ready.billed_from()? < MOMENT;
        (is_quick && own.state.is_open() && !own.is_doubtful()).then_some(own.opened + 2 * MOMENT)
    }

    fn oldest_that_fits(&mut self, id: VmId) -> Option<u64> {
        let host = self.hosts.get(&id).filter(|host| host.vm().runs_new_jobs())?;
        let shelf = self.shelves.iter().find(|shelf| shelf.is_for(host.vm()))?;
        let (waiting, mut found) = (self.waiting.as_mut()?, None);
        let free = host.room.shape.usable.saturating_sub(&host.room.used());
        waiting.index.search(&waiting.left_by(&free), |serial| {
            found =
                Some(serial).filter(|_| shelf.fits(host, &self.jobs[&serial].spec, &*self.policy));
            found.map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
        });
        found
    }
}
