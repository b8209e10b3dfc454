//! Read-only queries about lanes and servers.

use std::time::Duration;

use fleetfit_core::{Name, Quoted, Timestamp, VmId};
use fleetfit_tasks::WarmView;

use super::lane::Tally;
use super::survey::Standing;
use super::{Failure, LaneKey, Roster};
use crate::error::Result;
use crate::{Error, ErrorKind, Scope};

/// A failure is still shown for this long after it happened, even if a server has worked since.
const FAILURE_SHOWN: Duration = Duration::from_secs(600);

/// The status of one kind of server in one pool.
#[derive(Clone)]
#[non_exhaustive]
pub struct LaneStatus {
    pub server: Name,
    /// The kind's team. Empty if it has none, or if the kind has been removed from the settings.
    pub team: Name,
    pub pool: Name,
    /// How many unclaimed servers the lane should have just now.
    pub wanted: usize,
    pub ready: usize,
    pub starting: usize,
    /// How many of the ready or starting servers have an earlier build.
    pub outdated: usize,
    pub claimed: usize,
    /// How many claims are waiting for a server of this lane.
    pub waiting: usize,
    pub is_idle: bool,
    pub tally: Tally,
    /// What keeps the lane from starting servers, other than the servers' own failures.
    pub obstacle: Option<String>,
    pub failure: Option<Failure>,
}

#[derive(Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Phase {
    Starting,
    Ready,
    Claimed,
    Stopping,
    /// The server's VM is not heard from, or the server is held after a restore.
    Unknown,
}

/// One server that has not ended.
#[non_exhaustive]
pub struct ServerView {
    pub task_id: Name,
    pub team: Name,
    pub pool: Name,
    pub phase: Phase,
    pub is_outdated: bool,
    pub vm: Option<VmId>,
    /// Where players reach the server. Empty until it is ready.
    pub address: Name,
    pub ports: Vec<(Name, u16)>,
    pub created: Timestamp,
    /// When the server was claimed, and with which request id.
    pub claim: Option<(Timestamp, Name)>,
}

impl Roster {
    /// The status of every lane or, if `team` is not empty, of that team's lanes.
    pub fn statuses(&self, team: &Name, now: Timestamp) -> Vec<LaneStatus> {
        let seen = self.lanes.keys().filter(|(server, _)| self.is_seen_by(team, server));
        seen.map(|key| self.status(key, now)).collect()
    }

    /// Whether a team may see a kind of server. A caller with no team sees every kind.
    pub(super) fn is_seen_by(&self, team: &Name, server: &Name) -> bool {
        team.is_empty() || self.kinds.get(server).is_some_and(|kind| kind.team == *team)
    }

    pub(crate) fn uses_pool(&self, pool: &Name) -> bool {
        self.lanes.keys().any(|(_, own)| own == pool)
    }

    pub(crate) fn list(
        &self,
        (team, server): (&Name, &Name),
        most: usize,
        scope: &Scope,
    ) -> Result<(Vec<LaneStatus>, Vec<ServerView>)> {
        if server.is_empty() {
            return Ok((self.statuses(team, scope.now), Vec::new()));
        }
        let lanes = || {
            self.lanes.iter().filter(|((own, _), _)| own == server && self.is_seen_by(team, own))
        };
        let statuses = Vec::from_iter(lanes().map(|(key, _)| self.status(key, scope.now)));
        let serials = lanes()
            .flat_map(|(_, lane)| &lane.unclaimed)
            .chain(lanes().flat_map(|(_, lane)| &lane.claimed));
        let servers = serials.filter_map(|serial| self.view(*serial, scope));
        let servers = servers.filter(|it| team.is_empty() || it.team == *team).take(most).collect();
        if statuses.is_empty() { Err(self.unknown(team, server)) } else { Ok((statuses, servers)) }
    }

    pub(super) fn unknown(&self, team: &Name, server: &str) -> Error {
        let seen = self.kinds.keys().filter(|server| self.is_seen_by(team, server));
        let remedy = match Vec::from_iter(seen.map(Name::as_str)).join(", ") {
            known if known.is_empty() && !team.is_empty() => {
                format!("none in the daemon's settings has team = \"{team}\"")
            }
            known if known.is_empty() => "add [servers.NAME] to the daemon's settings".into(),
            known => format!("the settings have {known}"),
        };
        ErrorKind::NotFound.error(format!("there is no server {}; {remedy}", Quoted(server)))
    }

    /// A clause that tells a refused caller why a lane has no server for it. `is_demand` says whether the claim counts
    /// as demand in this lane.
    pub(super) fn outlook(&self, key: &LaneKey, is_demand: bool, now: Timestamp) -> String {
        let status = self.status(key, now);
        match (status.obstacle, status.failure.filter(|it| it.count > 0), status.starting) {
            (Some(obstacle), _, 0) => obstacle,
            (_, Some(Failure { task_id, reason, .. }), _) => {
                format!("they fail, the last being {task_id}: {reason}")
            }
            (_, _, 0) if status.is_idle => "it is idle".into(),
            (_, _, 0) if !is_demand && status.wanted == 0 => "it keeps none".into(),
            (_, _, 0) => "more are about to start".into(),
            (_, _, starting) => format!("{starting} more are starting"),
        }
    }

    fn status(&self, key: &LaneKey, now: Timestamp) -> LaneStatus {
        let (lane, (server, pool)) = (&self.lanes[key], key.clone());
        let (findings, kind) =
            (&lane.findings, self.kinds.get(&server).filter(|kind| kind.pools.contains(&pool)));
        let failures =
            lane.failures.values().filter(|it| it.count > 0 || now < it.time + FAILURE_SHOWN);
        let obstacle = match kind {
            None => Some("the settings no longer have it, and its last sessions run on".into()),
            Some(_) if findings.is_shut_down => {
                Some(format!("the pool is shut down, until `fleetfit resume {pool}`"))
            }
            Some(kind) => kind.obstacle.clone().or(findings.refusal.clone()),
        };
        LaneStatus {
            team: self.kinds.get(&server).map(|kind| kind.team.clone()).unwrap_or_default(),
            server,
            pool,
            wanted: findings.wanted,
            ready: findings.offers.len(),
            starting: findings.starting,
            outdated: findings.outdated,
            claimed: lane.claimed.len(),
            waiting: self.waiting_for(key),
            is_idle: lane.is_idle,
            tally: lane.tally,
            obstacle,
            failure: failures.max_by_key(|it| (it.count > 0, it.time)).cloned(),
        }
    }

    fn view(&self, serial: u64, scope: &Scope) -> Option<ServerView> {
        let (member, view) = (self.members.get(&serial)?, scope.books.warm(serial)?);
        let job = view.task.job_id().and_then(|id| scope.fleet.job(id).ok());
        let newest = self.kinds.get(&member.lane.0).and_then(|kind| kind.build.as_ref());
        Some(ServerView {
            task_id: view.given.name.clone(),
            team: view.given.request.job.team().clone(),
            pool: member.lane.1.clone(),
            phase: match self.see(serial, scope)?.standing {
                Standing::Stopping => Phase::Stopping,
                _ if member.claim.is_some() => Phase::Claimed,
                Standing::Starting(_) => Phase::Starting,
                Standing::Ready(_) => Phase::Ready,
                Standing::Unfit => Phase::Stopping,
                Standing::Unconfirmed | Standing::Aside => Phase::Unknown,
            },
            is_outdated: newest.is_none_or(|build| build.id != member.build),
            vm: job.as_ref().map(|job| job.vm),
            address: view.ready.map(|(_, address)| address.clone()).unwrap_or_default(),
            ports: job
                .iter()
                .flat_map(|job| job.ports())
                .map(|(port, number)| (port.name, number))
                .collect(),
            created: view.given.created,
            claim: member.claim.as_ref().map(|claim| (claim.time, claim.request_id.clone())),
        })
    }
}

/// Why a server has ended or is being stopped. `None` if neither is so.
pub(super) fn end_of(view: &WarmView) -> Option<Name> {
    match view.task.state.has_ended() {
        true => Some(view.task.reason.clone()),
        false if !view.why_stopped.is_empty() => Some(view.why_stopped.clone()),
        false => view.is_stopping.then(|| "it is being stopped".into()),
    }
}
