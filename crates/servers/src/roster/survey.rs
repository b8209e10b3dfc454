//! Works out the current state of each of a lane's unclaimed servers. Nothing here changes anything.

use std::time::Duration;

use fleetfit_core::{JobState, Timestamp, VmId, VmState};
use fleetfit_tasks::Contact;

use super::Roster;
use crate::Scope;

/// A server whose VM has not been heard from for this long stops counting towards its lane's servers.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// How good a VM is for an unclaimed server. The best sorts first.
///
/// A session keeps its VM open for as long as it lasts. So claims should go to VMs that other work keeps open anyway,
/// and among those to the VM that opened first, as with First Fit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// The VM has at least one job that is not an unclaimed server.
    InUse(VmId),
    /// The VM is open only for unclaimed servers.
    Spare(VmId),
    Booting(VmId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    /// The server is not ready yet. The time is when its command started, if it has.
    Starting(Option<Timestamp>),
    /// The server has been ready since this time.
    Ready(Timestamp),
    /// The server was ready before contact with its VM was lost, and the VM should be heard from again in a moment.
    Unconfirmed,
    /// The server is of no use, because its VM is draining or it has lost its job.
    Unfit,
    Stopping,
    /// The server is held after a restore, or its VM has been silent for too long. It is neither counted nor stopped.
    Aside,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Seen {
    pub(super) serial: u64,
    pub(super) build: u64,
    pub(super) standing: Standing,
    pub(super) rank: Rank,
    /// Whether the server's VM has not been asked about it since the daemon started. Such a server is not stopped,
    /// because after a restore it may turn out to be a session.
    pub(super) is_unheard: bool,
}

impl Seen {
    pub(super) fn is_ready(&self) -> bool {
        matches!(self.standing, Standing::Ready(_) | Standing::Unconfirmed)
    }

    /// When the server became ready. `None` unless it is confirmed to be ready now.
    pub(super) fn ready_since(&self) -> Option<Timestamp> {
        if let Standing::Ready(since) = self.standing { Some(since) } else { None }
    }

    /// Whether the server is ready or starting, and so counts towards its lane's goal.
    pub(super) fn counts(&self) -> bool {
        self.is_ready() || matches!(self.standing, Standing::Starting(_))
    }
}

impl Roster {
    pub(super) fn see(&self, serial: u64, scope: &Scope) -> Option<Seen> {
        let (member, view) = (self.members.get(&serial)?, scope.books.warm(serial)?);
        let vm = member.counted_on.and_then(|vm| scope.fleet.vm(vm).ok());
        let attempt = view.task.attempts.last();
        let silent_since = match view.contact {
            Contact::LostAt(time) => Some(time),
            Contact::NotYet if attempt.is_some() => Some(self.began.unwrap_or(scope.now)),
            _ => None,
        };
        let standing = match (&vm, silent_since, view.ready) {
            _ if view.is_stopping => Standing::Stopping,
            _ if view.is_held => Standing::Aside,
            (None, ..) => Standing::Unfit,
            (Some(it), ..) if it.vm.is_held() => Standing::Aside,
            (Some(it), ..) if it.vm.draining => Standing::Unfit,
            (_, Some(since), _) if since + LONGEST_SILENCE <= scope.now => Standing::Aside,
            (_, Some(_), Some(_)) => Standing::Unconfirmed,
            (_, None, Some((since, _))) => Standing::Ready(*since),
            (_, _, None) => Standing::Starting(attempt.and_then(|it| it.started)),
        };
        let rank = match vm {
            Some(it) if it.vm.state == VmState::Ready => self.rank(it.vm.id, it.jobs as usize),
            _ => Rank::Booting(member.counted_on.unwrap_or(VmId::NONE)),
        };
        let is_unheard = view.contact == Contact::NotYet && silent_since.is_some();
        Some(Seen { serial, build: member.build, standing, rank, is_unheard })
    }

    /// The rank of a ready VM that has this many jobs.
    pub(super) fn rank(&self, vm: VmId, jobs: usize) -> Rank {
        let is_in_use = jobs > self.unclaimed_on.get(&vm).copied().unwrap_or(0);
        if is_in_use { Rank::InUse(vm) } else { Rank::Spare(vm) }
    }
}

/// Whether a server can be given to a claim right now. This checks the fleet as well as the task, since the task may
/// not yet reflect what happened earlier in this turn of the engine.
pub(super) fn is_claimable(serial: u64, scope: &Scope) -> bool {
    let is_sound = scope.books.warm(serial).and_then(|view| {
        let is_free = view.ready.is_some() && !(view.is_handed || view.is_stopping || view.is_held);
        let job = scope
            .fleet
            .job(view.task.job_id()?)
            .ok()
            .filter(|job| job.state == JobState::Running)?;
        Some(
            is_free
                && view.contact == Contact::Good
                && scope.fleet.vm(job.vm).ok()?.vm.runs_new_jobs(),
        )
    });
    is_sound == Some(true)
}
