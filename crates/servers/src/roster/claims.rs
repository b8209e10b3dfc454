//! Gives servers to claims: at once, or as they become ready.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use fleetfit_core::{Name, Quoted, Timestamp, VmId, limits};
use tokio::sync::oneshot;

use super::status::end_of;
use super::survey::is_claimable;
use super::{LaneKey, Roster};
use crate::claim::{Claim, RequestKey};
use crate::error::Result;
use crate::kind::fingerprint;
use crate::{ClaimRequest, Error, ErrorKind, Scope, Session};

/// The most claims that can wait at once. Each holds its payload in memory.
const MOST_WAITERS: usize = 10_000;
/// How long even a claim with no `wait` waits for servers that were ready before the daemon restarted or lost its
/// connection to their VM. Such servers are usually confirmed within moments.
const WAIT_FOR_WORD: Duration = Duration::from_secs(5);

pub(crate) enum Answer {
    Now(Box<Session>),
    /// The claim is waiting: its ticket, its longest wait, and the channel for its reply. Call [`Roster::end_wait`]
    /// once the reply arrives or the time is up.
    Later(u64, Duration, oneshot::Receiver<Result<Session>>),
}

/// The claims that wait, in order of arrival.
#[derive(Default)]
pub(super) struct Waiters {
    by_ticket: BTreeMap<u64, Waiter>,
    last_ticket: u64,
    cancelled: Cancelled,
}

/// The request ids whose claims were cancelled. They are remembered because a cancellation can overtake its claim, as
/// after a stall, and the late claim must then be refused.
#[derive(Default)]
struct Cancelled {
    ids: BTreeSet<RequestKey>,
    oldest_first: VecDeque<RequestKey>,
}

impl Cancelled {
    fn insert(&mut self, request: &RequestKey) {
        if self.ids.insert(request.clone()) {
            self.oldest_first.push_back(request.clone());
        }
        if self.ids.len() > MOST_WAITERS {
            self.oldest_first.pop_front().map(|oldest| self.ids.remove(&oldest));
        }
    }
}

struct Waiter {
    request: ClaimRequest,
    since: Timestamp,
    reply: oneshot::Sender<Result<Session>>,
}

impl Roster {
    pub(crate) fn claim(&mut self, mut request: ClaimRequest, scope: &mut Scope) -> Result<Answer> {
        if let Some(earlier) = self.repeat(&request, scope) {
            return earlier.map(|session| Answer::Now(session.into()));
        }
        if self.waiters.cancelled.ids.contains(&request.key()) {
            return Err(cancelled());
        }
        self.name_pools(&mut request)?;
        let taken = self.take_offer(&request, scope);
        self.note_demand(&request, taken.is_none() && request.wait.is_zero(), scope);
        if let Some(session) = taken {
            return Ok(Answer::Now(session.into()));
        }
        let expects_word = self.lanes_of(&request).any(|(_, lane)| lane.findings.expects_word);
        let patience = request.wait.max(if expects_word { WAIT_FOR_WORD } else { Duration::ZERO });
        if patience.is_zero() || self.waiters.by_ticket.len() >= MOST_WAITERS {
            return Err(self.refuse(&request, scope.now));
        }
        let (reply, receiver) = oneshot::channel();
        self.waiters.last_ticket += 1;
        self.waiters
            .by_ticket
            .insert(self.waiters.last_ticket, Waiter { request, since: scope.now, reply });
        Ok(Answer::Later(self.waiters.last_ticket, patience, receiver))
    }

    /// Withdraws a waiting claim, and returns the refusal for its caller. If the claim has already had a reply, this
    /// changes nothing.
    pub(crate) fn end_wait(&mut self, ticket: u64, scope: &mut Scope) -> Error {
        let Some(Waiter { request, .. }) = self.waiters.by_ticket.remove(&ticket) else {
            return cancelled();
        };
        self.note_demand(&request, true, scope);
        self.refuse(&request, scope.now)
    }

    pub(crate) fn cancel_claim(&mut self, request: &RequestKey, scope: &mut Scope) -> bool {
        if !(1..=limits::ID_BYTES).contains(&request.1.len()) {
            return false;
        }
        self.waiters.cancelled.insert(request);
        let is_meant = |waiter: &Waiter| waiter.request.key() == *request;
        let withdrawn = self.waiters.by_ticket.extract_if(.., |_, waiter| is_meant(waiter)).count();
        let session = self.sessions.find(request);
        session.inspect(|serial| {
            scope.books.stop_warm(*serial, "its claim was cancelled", scope.fleet, scope.now)
        });
        withdrawn > 0 || session.is_some()
    }

    /// Refuses the waiting claims that can never be served under the new settings.
    pub(super) fn check_waiters(&mut self) {
        for (ticket, mut waiter) in std::mem::take(&mut self.waiters.by_ticket) {
            match self.name_pools(&mut waiter.request) {
                Ok(()) => _ = self.waiters.by_ticket.insert(ticket, waiter),
                Err(refusal) => _ = waiter.reply.send(Err(refusal)),
            }
        }
    }

    /// Gives a lane's ready servers to the claims that wait for one, oldest claim first.
    pub(super) fn serve_waiters(&mut self, key: &LaneKey, scope: &mut Scope) {
        self.waiters.by_ticket.retain(|_, waiter| !waiter.reply.is_closed());
        let wants_it =
            |it: &Waiter| it.request.server == key.0 && it.request.pools.contains(&key.1);
        let tickets =
            self.waiters.by_ticket.iter().filter(|(_, it)| wants_it(it)).map(|(ticket, _)| *ticket);
        for ticket in Vec::from_iter(tickets) {
            let waiter = self.waiters.by_ticket.remove(&ticket).expect("it waits");
            // Another try of the same claim may have been served meanwhile.
            let served = self.repeat(&waiter.request, scope);
            let Some(served) = served.or_else(|| self.take_offer(&waiter.request, scope).map(Ok))
            else {
                self.waiters.by_ticket.insert(ticket, waiter);
                return;
            };
            let session = served.as_ref().ok().filter(|session| !session.is_repeat);
            if let Some(lane) =
                session.and_then(|it| self.lanes.get_mut(&(it.server.clone(), it.pool.clone())))
            {
                lane.tally.waits += 1;
                lane.tally.waited += scope.now - waiter.since;
            }
            _ = waiter.reply.send(served);
        }
    }

    /// How many claims wait for a server of this lane. A claim counts in its first pool, and also in the next if the
    /// first is stuck (see `Lane::is_stuck`).
    pub(super) fn waiting_for(&self, key: &LaneKey) -> usize {
        let waiters = self
            .waiters
            .by_ticket
            .values()
            .filter(|it| !it.request.wait.is_zero() && !it.reply.is_closed());
        waiters
            .filter(|it| {
                it.request.server == key.0 && self.relied_on(&it.request).any(|own| own == key)
            })
            .count()
    }

    /// The session that an earlier claim with this request id got, if there was one.
    fn repeat(&mut self, request: &ClaimRequest, scope: &Scope) -> Option<Result<Session>> {
        let serial = self.sessions.find(&request.key())?;
        let session = self.session(serial, true, scope)?;
        let other = if session.server != request.server {
            "of another server"
        } else if session.claim.payload != fingerprint(&request.payload) {
            "with another payload"
        } else if let Some(why) = end_of(&scope.books.warm(serial)?) {
            // The ended session's port may belong to another match by now, so its address must not be returned.
            let task = &session.task_id;
            return Some(Err(
                ErrorKind::Ended.error(format!("that claim's session, {task}, has ended: {why}"))
            ));
        } else {
            // A caller that repeats its request is alive, so renew its lease.
            self.sessions.renew(serial, scope.now);
            return Some(Ok(session));
        };
        let id = Quoted(&request.request_id);
        Some(Err(ErrorKind::Exists
            .error(format!("the request id {id} was used for a claim {other}; use a new one"))))
    }

    /// Reduces `request.pools` to the pools that the kind has, so that removing a region breaks no matchmaker. A
    /// request that names no pools gets them all. Fails if the kind is unknown, or if no pool is left.
    fn name_pools(&self, request: &mut ClaimRequest) -> Result<()> {
        let kind = self
            .kinds
            .get(&request.server)
            .filter(|_| self.is_seen_by(&request.team, &request.server));
        let kind = kind.ok_or_else(|| self.unknown(&request.team, &request.server))?;
        let (mut left, named) =
            (BTreeSet::from_iter(&kind.pools), std::mem::take(&mut request.pools));
        let wanted = if named.is_empty() { &kind.pools } else { &named };
        request.pools = wanted.iter().filter(|pool| left.remove(pool)).cloned().collect();
        if request.pools.is_empty() {
            let (server, pool, own) = (&request.server, Quoted(&wanted[0]), kind.pools.join(", "));
            return Err(ErrorKind::Invalid
                .error(format!("server \"{server}\" has no pool {pool}; its pools are {own}")));
        }
        Ok(())
    }

    fn take_offer(&mut self, request: &ClaimRequest, scope: &mut Scope) -> Option<Session> {
        let serial = request.pools.iter().find_map(|pool| {
            let lane = self.lanes.get_mut(&(request.server.clone(), pool.clone()))?;
            // The offers date from the last review, so each is checked again. The kind may even have changed teams
            // since.
            let serial = std::iter::from_fn(|| lane.findings.offers.pop_front())
                .find(|it| is_claimable(*it, scope) && is_for(&request.team, *it, scope))?;
            lane.tally.claims += 1;
            Some(serial)
        })?;
        self.record_claim(serial, request, scope);
        scope.books.hand_over(serial, request.payload.clone());
        self.follow(serial, scope);
        self.wake(&self.members[&serial].lane.clone(), false, scope);
        self.session(serial, false, scope)
    }

    pub(super) fn record_claim(&mut self, serial: u64, request: &ClaimRequest, scope: &mut Scope) {
        let (member, view) =
            (self.members.get_mut(&serial).expect("it is a member"), scope.books.warm(serial));
        let job = view.as_ref().and_then(|it| scope.fleet.job(it.task.job_id()?).ok());
        let longest = self.kinds.get(&member.lane.0).and_then(|kind| kind.max_session);
        member.claim = Some(Box::new(Claim {
            request_id: request.request_id.clone(),
            time: scope.now,
            vm: job.as_ref().map_or(VmId::NONE, |job| job.vm),
            address: view
                .and_then(|it| it.ready)
                .map(|(_, address)| address.clone())
                .unwrap_or_default(),
            ports: job
                .iter()
                .flat_map(|job| job.ports())
                .map(|(port, number)| (port.name, number))
                .collect(),
            deadline: longest
                .into_iter()
                .chain(request.max_session)
                .min()
                .map(|span| scope.now + span),
            lease: request.lease,
            payload: fingerprint(&request.payload),
            team: request.team.clone(),
        }));
        self.write_member(serial, scope);
    }

    fn session(&self, serial: u64, is_repeat: bool, scope: &Scope) -> Option<Session> {
        let (member, view) = (self.members.get(&serial)?, scope.books.warm(serial)?);
        let ((server, pool), claim) = (member.lane.clone(), *member.claim.clone()?);
        let team = view.given.request.job.team().clone();
        Some(Session { task_id: view.given.name.clone(), server, team, pool, claim, is_repeat })
    }

    /// Counts a claim as demand in the pool that it prefers, even if another pool serves it.
    fn note_demand(&mut self, request: &ClaimRequest, was_refused: bool, scope: &mut Scope) {
        for key in Vec::from_iter(self.relied_on(request).cloned()) {
            self.wake(&key, was_refused, scope);
        }
    }

    fn wake(&mut self, key: &LaneKey, was_refused: bool, scope: &mut Scope) {
        if self.lanes.get_mut(key).is_some_and(|lane| lane.note_demand(was_refused, scope.now)) {
            self.write_settings(scope);
        }
    }

    /// The lanes in which a claim counts as demand: those of its pools, up to and including the first that is not
    /// stuck.
    fn relied_on(&self, request: &ClaimRequest) -> impl Iterator<Item = &LaneKey> {
        let mut goes_on = true;
        self.lanes_of(request)
            .take_while(move |(_, lane)| std::mem::replace(&mut goes_on, lane.is_stuck()))
            .map(|it| it.0)
    }

    pub(super) fn lanes_of(
        &self,
        request: &ClaimRequest,
    ) -> impl Iterator<Item = (&LaneKey, &super::Lane)> {
        request
            .pools
            .iter()
            .filter_map(|pool| self.lanes.get_key_value(&(request.server.clone(), pool.clone())))
    }

    fn refuse(&mut self, request: &ClaimRequest, now: Timestamp) -> Error {
        let first = request
            .pools
            .first()
            .and_then(|pool| self.lanes.get_mut(&(request.server.clone(), pool.clone())));
        first.into_iter().for_each(|lane| lane.tally.refused += 1);
        let relied_on = self.relied_on(request).count();
        let reasons = self.lanes_of(request).enumerate().map(|(at, (key, _))| {
            format!("in {}, {}", key.1, self.outlook(key, at < relied_on, now))
        });
        let (server, reasons) = (&request.server, Vec::from_iter(reasons).join("; "));
        ErrorKind::NoneReady.error(format!("no server \"{server}\" is ready: {reasons}"))
    }
}

fn is_for(team: &Name, serial: u64, scope: &Scope) -> bool {
    team.is_empty()
        || scope.books.warm(serial).is_some_and(|it| it.given.request.job.team() == team)
}

fn cancelled() -> Error {
    ErrorKind::Ended.error("the claim with that request id was cancelled")
}
