//! The claimed servers: how to find one by its request id, and when each must end.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fleetfit_core::{JobId, Leases, Reason, Refusal, Timestamp};
use fleetfit_tasks::{Books, WarmView};

use super::Roster;
use crate::Scope;
use crate::claim::{Claim, RequestKey};

/// The most ended sessions that are kept. Below this limit, they expire as any task does.
const KEPT_SESSIONS: usize = 100_000;
/// The most sessions that one tick stops, so that a tick does not hold up lease renewals.
const STOPS_PER_TICK: usize = 256;

#[derive(Default)]
pub(super) struct Sessions {
    by_request: BTreeMap<RequestKey, u64>,
    /// The deadline and the serial of each session that has a time limit.
    deadlines: BTreeSet<(Timestamp, u64)>,
    leases: Leases,
    ended: BTreeSet<u64>,
}

impl Sessions {
    pub(super) fn find(&self, request: &RequestKey) -> Option<u64> {
        self.by_request.get(request).copied()
    }

    /// Updates the indexes and timers for a session's current state. If too many ended sessions are kept, returns the
    /// oldest, for the caller to forget.
    pub(super) fn file(
        &mut self,
        serial: u64,
        claim: &Claim,
        view: &WarmView,
        now: Timestamp,
    ) -> Option<u64> {
        if !claim.request_id.is_empty() {
            self.by_request.insert(claim.key(), serial);
        }
        if view.task.state.has_ended() || view.is_stopping {
            self.stop_clocks(serial, claim);
            self.ended.extend(view.task.state.has_ended().then_some(serial));
            return (self.ended.len() > KEPT_SESSIONS).then(|| self.ended.pop_first())?;
        }
        self.deadlines.extend(claim.deadline.map(|deadline| (deadline, serial)));
        if let Some((term, id)) = claim.lease.zip(JobId::new(&view.given.name).ok()) {
            self.leases.start(serial, &id, term, now);
        }
        None
    }

    pub(super) fn forget(&mut self, serial: u64, claim: &Claim) {
        self.stop_clocks(serial, claim);
        self.ended.remove(&serial);
        self.by_request.remove(&claim.key());
    }

    pub(super) fn renew(&mut self, serial: u64, now: Timestamp) -> Option<Timestamp> {
        self.leases.renew(serial, now)
    }

    pub(super) fn next_end(&self) -> Option<Timestamp> {
        let deadline = self.deadlines.first().map(|(at, _)| *at);
        deadline.into_iter().chain(self.leases.first().map(|(at, _)| at)).min()
    }

    fn stop_clocks(&mut self, serial: u64, claim: &Claim) {
        claim.deadline.map(|deadline| self.deadlines.remove(&(deadline, serial)));
        self.leases.end(serial);
    }

    /// A session whose deadline or lease has run out, with the reason to give for stopping it.
    fn overdue(&self, books: &Books, now: Timestamp) -> Option<(u64, &'static str)> {
        let too_long = self.deadlines.first().filter(|(at, _)| *at <= now);
        too_long.map(|(_, serial)| (*serial, "it reached its max_session")).or_else(|| {
            let (_, id) = self.leases.first().filter(|(at, _)| *at <= now)?;
            Some((books.serial_of(id.as_str())?, "its lease expired"))
        })
    }
}

impl Roster {
    /// Stops the sessions whose time is up. Call this when the fleet ticks, which is after any waiting renewals have
    /// been served.
    pub fn tick(&mut self, scope: &mut Scope) {
        for _ in 0..STOPS_PER_TICK {
            let Some((serial, why)) = self.sessions.overdue(scope.books, scope.now) else { return };
            scope.books.stop_warm(serial, why, scope.fleet, scope.now);
            self.follow(serial, scope);
        }
    }

    /// Renews a session's lease, and returns when the lease will end. `None` if no server has this id.
    pub fn renew(
        &mut self,
        id: &str,
        books: &Books,
        now: Timestamp,
    ) -> Option<Result<Timestamp, Refusal>> {
        let serial = books.serial_of(id)?;
        let view = books.warm(serial)?;
        Some(match super::status::end_of(&view) {
            Some(why) => Err(Reason::JobEnded.refuse(format!("session {id:?} has ended: {why}"))),
            None => self.sessions.renew(serial, now).ok_or_else(|| {
                Reason::NoLease.refuse(format!(
                    "server {id:?} was not claimed with a lease, and needs no renewal"
                ))
            }),
        })
    }

    /// Does for sessions what [`Fleet::restart_leases`](fleetfit_core::Fleet::restart_leases) does for jobs.
    pub fn restart_leases(&mut self, now: Timestamp) {
        self.sessions.leases.restart(now);
    }

    /// Does for sessions what [`Fleet::extend_leases`](fleetfit_core::Fleet::extend_leases) does for jobs.
    pub fn extend_leases(&mut self, by: Duration) {
        self.sessions.leases.extend(by);
    }
}
