//! The review of one lane. It retires and starts servers as the [plan](super::plan) says, and then lists the servers
//! that claims may take.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{JobSpec, Terms, Timestamp, VmId};
use fleetfit_tasks::Request;

use super::plan::{Goal, Plan, plan};
use super::survey::{Rank, Seen, Standing};
use super::{LaneKey, Member, Roster};
use crate::Scope;
use crate::kind::{Build, Kind};

/// A server proves that its build works by staying ready for this long. A server that binds its port and then crashes
/// proves nothing.
const PROOF: Duration = Duration::from_secs(5);
/// How many of the newest sessions a review looks at for proof that a build works.
const PROVING_SESSIONS: usize = 1024;
/// While anything in a lane is under way, it is reviewed at least this often.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
/// The most servers that one review starts, so that a review does not hold up claims.
const STARTS_PER_REVIEW: usize = 64;
/// After this many failures in a row, servers of a build that once worked start one at a time.
const FEW_FAILURES: u32 = 3;

impl Roster {
    pub(super) fn review(&mut self, key: &LaneKey, scope: &mut Scope) {
        let kind = self.kinds.get(&key.0).filter(|kind| kind.pools.contains(&key.1)).cloned();
        let mut servers = self.survey(key, scope);
        if self.began.is_some() {
            servers.retain(|server| !self.stop_if_useless(server, kind.as_ref(), scope));
            kind.iter().for_each(|kind| self.note_proofs(key, kind, &servers, scope));
            let wanted = self.wanted(key, kind.as_ref(), scope);
            self.lane(key).findings.wanted = wanted;
            self.keep_up(key, kind.as_ref(), &servers, scope);
            servers = self.survey(key, scope);
        }
        self.make_offers(key, kind.as_ref(), servers, scope.now);
        let lane = &self.lanes[key];
        if kind.is_none() && lane.unclaimed.is_empty() && lane.claimed.is_empty() {
            self.lanes.remove(key);
            self.write_settings(scope);
        }
    }

    fn lane(&mut self, key: &LaneKey) -> &mut super::Lane {
        self.lanes.get_mut(key).expect("a lane lasts through its review")
    }

    fn survey(&self, key: &LaneKey, scope: &Scope) -> Vec<Seen> {
        self.lanes[key].unclaimed.iter().filter_map(|serial| self.see(*serial, scope)).collect()
    }

    /// Stops a server that is unfit, or that has not become ready within `ready_timeout`. Returns whether it did.
    fn stop_if_useless(&mut self, server: &Seen, kind: Option<&Kind>, scope: &mut Scope) -> bool {
        match (server.standing, kind.map(|kind| kind.ready_timeout)) {
            _ if server.is_unheard => return false,
            (Standing::Unfit, _) => self.retire(server.serial, scope),
            (Standing::Starting(Some(since)), Some(limit)) if since + limit <= scope.now => {
                let lack = scope
                    .books
                    .warm(server.serial)
                    .map(|it| lack_of(&it.given.request))
                    .unwrap_or_default();
                let why = format!("it had not {lack} within ready_timeout = {limit:?}");
                self.note_failure(server.serial, &why, scope);
                scope.books.stop_warm(server.serial, &why, scope.fleet, scope.now);
            }
            _ => return false,
        }
        true
    }

    fn retire(&mut self, serial: u64, scope: &mut Scope) {
        self.members.entry(serial).and_modify(|member| member.is_retired = true);
        scope.books.stop_warm(serial, "it was not needed", scope.fleet, scope.now);
        self.follow(serial, scope);
    }

    /// Looks for servers that have stayed ready for `PROOF`. Such a server ends its build's back-off, and proves the
    /// build if that is the newest.
    fn note_proofs(&mut self, key: &LaneKey, kind: &Kind, servers: &[Seen], scope: &mut Scope) {
        let (lane, newest) = (&self.lanes[key], kind.build.as_ref().map(|build| build.id));
        // In a rush every server is claimed within moments, so sessions must count too.
        let sessions = lane.claimed.iter().rev().take(if lane.awaits_proof(newest) {
            PROVING_SESSIONS
        } else {
            0
        });
        let sessions = sessions
            .filter_map(|it| Some((self.members[it].build, scope.books.warm(*it)?.ready?.0)));
        let unclaimed = servers.iter().filter_map(|it| Some((it.build, it.ready_since()?)));
        let proofs = Vec::from_iter(
            unclaimed.chain(sessions).filter(|(_, since)| *since + PROOF <= scope.now),
        );
        let (lane, has_proof) =
            (self.lane(key), proofs.iter().any(|(build, _)| Some(*build) == newest));
        for (build, since) in proofs {
            let failure = lane.failures.get_mut(&build).filter(|it| it.time < since + PROOF);
            failure.into_iter().for_each(|it| it.count = 0);
        }
        let proven = lane.proven.as_ref().map(|build| build.id);
        lane.failures.retain(|build, _| [newest, proven].contains(&Some(*build)));
        if has_proof && proven != newest {
            lane.proven = kind.build.clone();
            self.write_settings(scope);
        }
    }

    /// How many unclaimed servers the lane should have just now.
    fn wanted(&mut self, key: &LaneKey, kind: Option<&Kind>, scope: &mut Scope) -> usize {
        let (waiting, now) = (self.waiting_for(key), scope.now);
        let lane = self.lane(key);
        lane.findings.is_shut_down =
            scope.fleet.pool(&key.1, now).ok().is_none_or(|pool| pool.shut_down);
        let Some(kind) = kind.filter(|_| !lane.findings.is_shut_down) else { return 0 };
        let is_idle = waiting == 0 && (lane.is_idle || lane.idle_at(kind) <= now);
        let usual =
            (kind.ready as usize).max(usize::from(waiting == 0 && lane.has_refused_lately(now)));
        if std::mem::replace(&mut lane.is_idle, is_idle) != is_idle {
            self.write_settings(scope);
        }
        if is_idle { 0 } else { usual + waiting }
    }

    fn keep_up(&mut self, key: &LaneKey, kind: Option<&Kind>, servers: &[Seen], scope: &mut Scope) {
        let (lane, newest) = (self.lane(key), kind.and_then(|kind| kind.build.clone()));
        let (count, build) = (lane.findings.wanted, newest.as_ref().map_or(0, |build| build.id));
        let stand_in = lane.proven.clone().filter(|it| it.id != build);
        // Even a lane that keeps no servers tries a new build once. Otherwise it would serve the old build for ever.
        let tries_once =
            !(lane.is_idle || lane.findings.is_shut_down || lane.failures.contains_key(&build));
        let on_trial =
            stand_in.as_ref().map(|_| usize::from(newest.is_some() && (count > 0 || tries_once)));
        lane.findings.refusal = None;

        // Give up on starting servers whose build was never proven, and has been replaced by newer settings.
        let is_abandoned =
            |it: &Seen| it.build != build && !lane.is_proven(it.build) && !it.is_ready();
        let (abandoned, counted): (Vec<_>, Vec<_>) =
            servers.iter().filter(|it| it.counts()).partition(|it| is_abandoned(it));
        let goal = Goal { count, build, on_trial };
        let Plan { new, old, retire, movable } = plan(&goal, &counted);
        let is_unwanted = |it: &&Seen| {
            retire.contains(&it.serial)
                || abandoned.iter().any(|own: &Seen| own.serial == it.serial)
        };
        let (unwanted, staying): (Vec<&Seen>, Vec<_>) = servers.iter().partition(is_unwanted);
        unwanted.iter().filter(|it| !it.is_unheard).for_each(|it| self.retire(it.serial, scope));
        let Some(newest) = newest else { return };

        let outdated = Vec::from_iter(staying.iter().filter(|it| it.build != build && it.counts()));
        let mut old = stand_in
            .as_ref()
            .map_or(0, |it| old.min(self.allowed_starts(key, it.id, servers, scope.now)));
        if let Some(stand_in) = &stand_in {
            // At a pool's limit, the minimum of servers of the proven build comes before the trial of the new build.
            let first = old.min(goal.floor().saturating_sub(outdated.len()));
            old -= first;
            if !self.start_some(key, stand_in, first, scope) {
                let is_in_the_way = |it: &&&Seen| {
                    it.build == build && it.counts() && !it.is_ready() && !it.is_unheard
                };
                return staying
                    .iter()
                    .filter(is_in_the_way)
                    .for_each(|it| self.retire(it.serial, scope));
            }
        }
        let allowed = self.allowed_starts(key, build, servers, scope.now);
        if !self.start_some(key, &newest, new.min(allowed), scope) {
            // The pool is at a limit, so outdated servers must make room for new ones, as far as they can be spared.
            let ready = staying.iter().filter(|it| it.is_ready()).count();
            let is_waiting = |it: &Seen| {
                it.standing == Standing::Stopping
                    || it.build == build && it.counts() && !it.is_ready()
            };
            let worst = outdated
                .iter()
                .filter(|it| !it.is_unheard)
                .max_by_key(|it| (!it.is_ready(), it.rank));
            if let Some(worst) = worst.filter(|_| {
                ready > goal.floor() && unwanted.is_empty() && !servers.iter().any(is_waiting)
            }) {
                self.retire(worst.serial, scope);
            }
            old = 0;
        }
        if let Some(stand_in) = stand_in {
            self.start_some(key, &stand_in, old, scope);
        } else if self.lanes[key].is_proven(build) {
            let best = counted.iter().map(|it| it.rank).min();
            self.move_some(key, &newest, &movable[..movable.len().min(allowed)], best, scope);
        }
    }

    /// How many servers of a build may start now, given the build's back-off.
    fn allowed_starts(&self, key: &LaneKey, build: u64, servers: &[Seen], now: Timestamp) -> usize {
        let lane = &self.lanes[key];
        let Some(failure) = lane.failures.get(&build).filter(|it| it.count > 0) else {
            return STARTS_PER_REVIEW;
        };
        let is_unproven = |it: &Seen| match it.standing {
            Standing::Ready(since) => now < since + PROOF,
            standing => matches!(standing, Standing::Starting(_)),
        };
        if now < failure.pause_end() {
            0
        } else if lane.is_proven(build) && failure.count < FEW_FAILURES {
            STARTS_PER_REVIEW
        } else {
            usize::from(!servers.iter().any(|it| it.build == build && is_unproven(it)))
        }
    }

    /// Starts `count` servers, on VMs that other work keeps open if possible. Returns false if the pool refused one.
    fn start_some(
        &mut self,
        key: &LaneKey,
        build: &Arc<Build>,
        count: usize,
        scope: &mut Scope,
    ) -> bool {
        (0..count).all(|_| {
            let vm = self.room_for(key, build, |rank| matches!(rank, Rank::InUse(_)), scope);
            self.start(key, build, vm, scope)
        })
    }

    /// Starts servers on better VMs, to replace the servers whose ranks are `worst`. A later review retires those once
    /// their replacements are ready.
    fn move_some(
        &mut self,
        key: &LaneKey,
        build: &Arc<Build>,
        worst: &[Rank],
        mut best: Option<Rank>,
        scope: &mut Scope,
    ) {
        for &own in worst {
            let is_better = |rank: Rank| match own {
                // A VM with only unclaimed servers can close once the last of them has moved off.
                Rank::Spare(_) => rank < own,
                // The next claim should get the room that First Fit would give it.
                Rank::InUse(_) => Some(rank) < best,
                // The fleet itself moves a job that waits for a boot.
                Rank::Booting(_) => false,
            };
            let in_use = self.room_for(
                key,
                build,
                |it| is_better(it) && matches!(it, Rank::InUse(_)),
                scope,
            );
            if let Some(vm) = in_use.or_else(|| self.room_for(key, build, is_better, scope)) {
                self.start(key, build, Some(vm), scope);
                best = best.min(in_use.map(Rank::InUse).or(best));
            }
        }
    }

    /// Finds a ready VM that has room for a server, and whose rank `suits` accepts.
    fn room_for(
        &self,
        key: &LaneKey,
        build: &Build,
        suits: impl Fn(Rank) -> bool,
        scope: &Scope,
    ) -> Option<VmId> {
        let job = JobSpec { pool: key.1.clone(), ..build.request.job.clone() };
        scope.fleet.ready_room(&job, scope.now, |vm, jobs| suits(self.rank(vm, jobs)))
    }

    /// Starts one server on `vm` or, if that is `None`, wherever any job would be placed. Returns false if the pool
    /// refused it.
    fn start(&mut self, key: &LaneKey, build: &Build, vm: Option<VmId>, scope: &mut Scope) -> bool {
        let (mut request, terms) =
            (build.request.clone(), vm.map(Terms::on_vm).unwrap_or_default());
        request.job.pool = key.1.clone();
        match scope.books.start_warm(request, terms, scope.fleet, scope.now) {
            Ok(serial) => {
                let (lane, build) = (key.clone(), build.id);
                self.members.insert(
                    serial,
                    Member { lane, build, claim: None, counted_on: None, is_retired: false },
                );
                self.write_member(serial, scope);
                self.follow(serial, scope);
            }
            Err(refusal) => self.lane(key).findings.refusal = Some(refusal.message),
        }
        self.lanes[key].findings.refusal.is_none()
    }

    fn make_offers(
        &mut self,
        key: &LaneKey,
        kind: Option<&Kind>,
        mut servers: Vec<Seen>,
        now: Timestamp,
    ) {
        let (is_awaited, lane) = (self.waiting_for(key) > 0, self.lane(key));
        let newest = kind.and_then(|kind| kind.build.as_ref()).map(|build| build.id);
        servers.sort_by_key(|it| {
            (!lane.is_proven(it.build), Some(it.build) != newest, it.rank, it.serial)
        });
        // No player gets a build that is on trial, since it may yet crash.
        let on_trial = newest.filter(|build| lane.proven.is_some() && !lane.is_proven(*build));
        let offers =
            servers.iter().filter(|it| it.ready_since().is_some() && Some(it.build) != on_trial);
        let findings = &mut lane.findings;
        findings.offers = offers.filter(|_| kind.is_some()).map(|it| it.serial).collect();
        findings.starting = servers.iter().filter(|it| it.counts() && !it.is_ready()).count();
        findings.outdated =
            servers.iter().filter(|it| it.counts() && Some(it.build) != newest).count();
        findings.expects_word = servers.iter().any(|it| it.standing == Standing::Unconfirmed);

        let is_settled = |it: &Seen| it.ready_since().is_some_and(|since| since + PROOF <= now);
        let is_calm = servers.len() == lane.findings.wanted
            && lane.findings.outdated == 0
            && servers.iter().all(is_settled)
            && (lane.claimed.is_empty() || !lane.awaits_proof(newest));
        let next = match kind {
            _ if !is_calm || is_awaited || lane.has_refused_lately(now) => now + BUSY_PAUSE,
            Some(kind) if !lane.is_idle && !lane.findings.is_shut_down => lane.idle_at(kind),
            _ => Timestamp::MAX,
        };
        lane.reviewed(now, next);
    }
}

/// What a server that is not ready has yet to do, such as "bound all of its ports (game/udp)".
fn lack_of(request: &Request) -> String {
    match request.warm.as_ref().is_some_and(|warm| warm.waits_for_file) {
        true => "made the file that FLEETFIT_READY_FILE names".into(),
        false => format!(
            "bound all of its ports ({})",
            Vec::from_iter(request.job.ports().map(|it| it.to_string())).join(", ")
        ),
    }
}
