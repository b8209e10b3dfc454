//! Updates the roster when its servers' tasks change.

use fleetfit_tasks::State;

use super::{Failure, Roster};
use crate::Scope;
use crate::claim::ClaimRequest;

/// Each lane keeps this many of the servers that ended unclaimed, so that their logs can be read.
const KEPT_FAILURES: usize = 5;

impl Roster {
    /// Follows every change to a server's task since the last call. Returns whether there was any.
    pub(super) fn follow_tasks(&mut self, scope: &mut Scope) -> bool {
        let mut has_followed = false;
        // Following one server can forget another, which is a further change to follow.
        while let news = scope.books.take_warm_news()
            && !news.is_empty()
        {
            news.into_iter().for_each(|serial| self.follow(serial, scope));
            has_followed = true;
        }
        has_followed
    }

    /// Updates one server's place in its lane and in the indexes, to match the current state of its task.
    pub(super) fn follow(&mut self, serial: u64, scope: &mut Scope) {
        let Some(member) = self.members.get_mut(&serial) else { return };
        let view = scope.books.warm(serial);
        if member.claim.is_none() && view.as_ref().is_some_and(|it| it.is_handed) {
            // The server was claimed after the backup that this fleet was restored from, and players may be on it.
            self.record_claim(serial, &ClaimRequest::default(), scope);
            return self.follow(serial, scope);
        }
        let is_live = view.as_ref().is_some_and(|it| !it.task.state.has_ended());
        let job = view.as_ref().filter(|_| member.claim.is_none()).and_then(|it| it.task.job_id());
        let vm = job.and_then(|id| scope.fleet.job(id).ok()).map(|job| job.vm);
        if let Some(old) = std::mem::replace(&mut member.counted_on, vm) {
            let left = self.unclaimed_on.remove(&old).unwrap_or(1) - 1;
            self.unclaimed_on.extend((left > 0).then_some((old, left)));
        }
        vm.into_iter().for_each(|vm| *self.unclaimed_on.entry(vm).or_default() += 1);

        if is_live {
            let lane = self.lanes.entry(member.lane.clone()).or_default();
            if member.claim.is_none() {
                lane.unclaimed.insert(serial);
                lane.review_soon();
            } else if lane.claimed.insert(serial) {
                lane.unclaimed.remove(&serial);
                lane.review_soon();
            }
        }
        let was_unclaimed =
            self.lanes.get_mut(&member.lane).filter(|_| !is_live).is_some_and(|lane| {
                lane.review_soon();
                lane.claimed.remove(&serial);
                lane.unclaimed.remove(&serial)
            });
        match (view, &member.claim) {
            (None, claim) => {
                self.lanes.get_mut(&member.lane).map(|lane| lane.failed.remove(&serial));
                claim.iter().for_each(|claim| self.sessions.forget(serial, claim));
                self.members.remove(&serial);
                self.write_member(serial, scope);
            }
            (Some(view), Some(claim)) => {
                let oldest = self.sessions.file(serial, claim, &view, scope.now);
                oldest
                    .into_iter()
                    .for_each(|serial| scope.books.forget_warm(serial, scope.fleet, scope.now));
            }
            (Some(view), None) if !is_live => {
                if was_unclaimed && view.task.state != State::Cancelled {
                    let reason = view.task.reason.clone();
                    self.note_failure(serial, &reason, scope);
                }
                self.keep_or_forget(serial, scope);
            }
            (Some(_), None) => {}
        }
    }

    /// Counts an unclaimed server's failure against its build.
    pub(super) fn note_failure(&mut self, serial: u64, reason: &str, scope: &Scope) {
        let (member, view) = (&self.members[&serial], scope.books.warm(serial));
        let Some((lane, view)) = self.lanes.get_mut(&member.lane).zip(view) else { return };
        let (task, (server, pool)) = (&view.given.name, &member.lane);
        tracing::warn!(%server, %pool, %task, reason, "a server failed before it was claimed");
        let earlier = lane.failures.get(&member.build);
        let failure = Failure::after(earlier, (task, view.given.created), reason, scope.now);
        lane.failures.insert(member.build, failure);
    }

    /// Deals with a server that ended unclaimed. A retired server is forgotten at once. Any other is kept for its log,
    /// and displaces the oldest if the lane already keeps `KEPT_FAILURES`.
    fn keep_or_forget(&mut self, serial: u64, scope: &mut Scope) {
        let member = &self.members[&serial];
        let forgotten = match self.lanes.get_mut(&member.lane).filter(|_| !member.is_retired) {
            Some(lane) => {
                let is_full = !lane.failed.contains(&serial) && lane.failed.len() >= KEPT_FAILURES;
                let oldest = is_full.then(|| lane.failed.pop_first()).flatten();
                lane.failed.insert(serial);
                oldest
            }
            None => Some(serial),
        };
        forgotten
            .into_iter()
            .for_each(|serial| scope.books.forget_warm(serial, scope.fleet, scope.now));
    }
}
