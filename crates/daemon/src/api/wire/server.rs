//! Game servers and their sessions, on the wire.

use std::collections::BTreeMap;

use fleetfit_core::Name;
use fleetfit_proto::{current, message};
use fleetfit_servers::{LaneStatus, Phase, ServerView, Session};

use super::time;

pub(in crate::api) fn session(
    Session { task_id, team, pool, claim, is_repeat, .. }: Session,
) -> current::ClaimResponse {
    message!(current::ClaimResponse {
        task_id: task_id.into(),
        address: claim.address.into(),
        ports: ports(claim.ports),
        pool: pool.into(),
        vm_id: claim.vm.to_string(),
        claim_time: Some(time(claim.time)),
        deadline: claim.deadline.map(time),
        repeat: is_repeat,
        team: team.into(),
    })
}

pub(in crate::api) fn server_status(lane: LaneStatus) -> current::ServerStatus {
    let trouble = lane.failure.as_ref().map(|it| {
        message!(current::Trouble {
            message: it.reason.to_string(),
            time: Some(time(it.time)),
            count: it.count.into()
        })
    });
    message!(current::ServerStatus {
        server: lane.server.into(),
        pool: lane.pool.into(),
        team: lane.team.into(),
        wanted_count: lane.wanted as i64,
        ready_count: lane.ready as i64,
        starting_count: lane.starting as i64,
        outdated_count: lane.outdated as i64,
        claimed_count: lane.claimed as i64,
        waiting_claim_count: lane.waiting as i64,
        idle: lane.is_idle,
        claims_served: lane.tally.claims as i64,
        claims_refused: lane.tally.refused as i64,
        claims_waited: lane.tally.waits as i64,
        wait_seconds: lane.tally.waited.as_secs_f64(),
        obstacle: lane.obstacle.unwrap_or_default(),
        trouble,
        failed_task_id: lane.failure.map(|it| it.task_id.into()).unwrap_or_default(),
    })
}

pub(in crate::api) fn server(view: ServerView) -> current::Server {
    let state = match view.phase {
        Phase::Starting => current::ServerState::Starting,
        Phase::Ready => current::ServerState::Ready,
        Phase::Claimed => current::ServerState::Claimed,
        Phase::Stopping => current::ServerState::Stopping,
        _ => current::ServerState::Unknown,
    };
    let (claimed, request_id) = view.claim.unzip();
    message!(current::Server {
        task_id: view.task_id.into(),
        pool: view.pool.into(),
        team: view.team.into(),
        state: state.into(),
        outdated: view.is_outdated,
        vm_id: view.vm.map(|vm| vm.to_string()).unwrap_or_default(),
        address: view.address.into(),
        ports: ports(view.ports),
        create_time: Some(time(view.created)),
        claim_time: claimed.map(time),
        request_id: request_id.unwrap_or_default().into(),
    })
}

fn ports(ports: Vec<(Name, u16)>) -> BTreeMap<String, u32> {
    ports.into_iter().map(|(name, number)| (name.into(), number.into())).collect()
}
