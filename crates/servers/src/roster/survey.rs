//! How each of a lane's unclaimed servers stands just now. Nothing here changes anything.

use std::time::Duration;

use fleetfit_core::{JobState, Timestamp, VmId, VmState};
use fleetfit_tasks::Contact;

use super::Roster;
use crate::Scope;

/// A ready server whose VM has not been heard from for this long is no longer counted on.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// How good a VM is for an unclaimed server. The best sorts first.
///
/// A session keeps its VM open for as long as it lasts. So claims should fall where other work keeps a VM open
/// anyway, and there on the VM that opened first, as First Fit would have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// The VM has a job that is no unclaimed server.
    InUse(VmId),
    /// The VM is open only for unclaimed servers.
    Spare(VmId),
    Booting(VmId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Standing {
    /// With the time at which its command started, if it has.
    Starting(Option<Timestamp>),
    /// Since this time.
    Ready(Timestamp),
    /// It was ready, and its VM should be heard from again in a moment.
    Unconfirmed,
    /// It is of no use, since its VM drains or it has lost its job.
    Unfit,
    Stopping,
    /// It is held after a restore, or its VM has been silent for long. It is neither counted on nor stopped.
    Aside,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Seen {
    pub(super) serial: u64,
    pub(super) build: u64,
    pub(super) standing: Standing,
    pub(super) rank: Rank,
    /// Its VM has not been asked since the daemon started. After a restore it may be a session, so it is not stopped.
    pub(super) is_unheard: bool,
}

impl Seen {
    pub(super) fn is_ready(&self) -> bool {
        matches!(self.standing, Standing::Ready(_) | Standing::Unconfirmed)
    }

    /// `None` unless a claim could have it.
    pub(super) fn ready_since(&self) -> Option<Timestamp> {
        if let Standing::Ready(since) = self.standing { Some(since) } else { None }
    }

    /// Whether it is ready, or on its way to being so.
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

/// This asks the fleet itself, since the books may not have heard yet of what happened earlier in this turn.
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
