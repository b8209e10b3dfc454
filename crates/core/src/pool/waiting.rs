//! Waiting jobs, searched for the oldest that fits the room on a ready VM.

use std::time::Duration;

use super::demands::Demands;
use super::{Pool, Try};
use crate::{Job, JobState, Timestamp, TypeRule, VmId};

/// Where VMs become ready this soon, as containers and micro-VMs do, a move gains a job nothing. It
/// stays with its own VM unless that takes twice as long.
const MOMENT: Duration = Duration::from_secs(1);
/// Where every waiting job may shun a VM, only so many are asked.
const TRIES: usize = 128;

/// Those that are not in the queue.
#[derive(Debug)]
pub(super) struct Waiting {
    /// By serial.
    demands: Demands<u64>,
    count: usize,
}

impl Waiting {
    pub(super) fn record(&mut self, old: Option<&Job>, new: &Job) {
        let waits = |job: &Job| job.state == JobState::Waiting && !job.is_queued();
        match (old.is_some_and(waits), waits(new)) {
            (false, true) => {
                self.demands.insert(new.serial, &new.spec.resources);
                self.count += 1;
            }
            (true, false) => {
                self.demands.remove(new.serial);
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
        if self.waiting.as_ref().map(|waiting| &waiting.demands.largest) == largest.as_ref() {
            return;
        }
        self.waiting = largest.and_then(Demands::new).map(|demands| Waiting { demands, count: 0 });
        if let Some(waiting) = &mut self.waiting {
            let on_vms = self.sets.starting.iter().flat_map(|id| &self.hosts[id].jobs);
            let serials = on_vms.chain(self.stranded.iter());
            serials.for_each(|serial| waiting.record(None, &self.jobs.whole(*serial)));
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
            let fitting = self.oldest_that_fits(id, now);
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
        let (own, ready) =
            (self.hosts.get(&self.jobs.whole(serial).vm)?.vm(), self.hosts[&ready].vm());
        let is_quick = ready.ready? - ready.billed_from()? < MOMENT;
        (is_quick && own.state.is_open() && !own.is_doubtful()).then_some(own.opened + 2 * MOMENT)
    }

    fn oldest_that_fits(&mut self, id: VmId, now: Timestamp) -> Option<u64> {
        let mut waiting = self.waiting.take()?;
        let found = self.oldest_among(&mut waiting.demands, id, now);
        self.waiting = Some(waiting);
        found
    }

    fn oldest_among(&self, demands: &mut Demands<u64>, id: VmId, now: Timestamp) -> Option<u64> {
        let host = self
            .hosts
            .get(&id)
            .filter(|host| host.vm().runs_new_jobs() && host.takes_jobs() && !host.is_saved())?;
        let shelf = self.shelves.iter().find(|shelf| shelf.is_for(host.vm()))?;
        let is_auto = self.spec().type_rule == TypeRule::Auto;
        // One that is on its way to a VM of its own does not leave that for dear room.
        let stays = |job: &Job| {
            let own = self.hosts.get(&job.vm).map(|own| own.vm());
            own.is_some_and(|own| own.state.is_open() && !own.is_doubtful())
                && self.rates(&job.spec, Try::Again, now).shuns(host)
        };
        let fits = |serial| {
            let job = &self.jobs.whole(serial);
            shelf.fits(host, &job.spec, &*self.policy) && !(is_auto && stays(job))
        };
        demands.find(&host.room.free(), if is_auto { TRIES } else { usize::MAX }, fits)
    }
}
