//! Converts the core's types to the wire format.

mod event;
mod job;
mod pool;
mod server;
mod task;
mod team;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{
    Cause, Devices, Doubt, Explanation, Labels, Resources, Stray, StrayKind, Timestamp, Verdict,
    VmState, VmView,
};
use fleetfit_proto::{current, message};

pub(super) use event::event;
pub(super) use job::{job, job_move, placed, released};
pub(super) use pool::pool;
pub(super) use server::{server, server_status, session};
pub(crate) use task::{attempt_end, task, task_counts, task_spec, task_state};
pub(super) use team::team;

fn ports(devices: &Devices) -> BTreeMap<String, u32> {
    devices.ports().map(|(port, number)| (port.name.into(), number.into())).collect()
}

fn devices(devices: &Devices) -> BTreeMap<String, current::DeviceList> {
    let lists = devices
        .iter()
        .map(|(name, indices)| (name.to_string(), indices.map(|index| index as u32).collect()));
    lists.map(|(name, indices)| (name, message!(current::DeviceList { indices }))).collect()
}

pub(super) fn vm(VmView { vm, used, jobs }: &VmView) -> current::Vm {
    let state = match vm.state {
        VmState::Starting | VmState::Ready if vm.draining => current::VmState::Draining,
        VmState::Starting => current::VmState::Starting,
        VmState::Ready => current::VmState::Ready,
        VmState::Stopping => current::VmState::Stopping,
        VmState::Stopped => current::VmState::Stopped,
        VmState::Lost => current::VmState::Lost,
    };
    let usable = vm.vm_type.usable();
    message!(current::Vm {
        vm_id: vm.id.to_string(),
        pool: vm.pool.as_str().into(),
        vm_type: vm.vm_type.name.as_str().into(),
        state: state.into(),
        capacity: resources(&usable),
        used: usable
            .iter()
            .map(|(name, _)| (name.as_str().into(), used.get(name).to_string()))
            .collect(),
        job_count: *jobs as i64,
        provider_id: vm.provider_id().map(ToString::to_string).unwrap_or_default(),
        address: vm.address.as_str().into(),
        open_time: Some(time(vm.opened)),
        close_time: vm.closed.map(time),
        reason: vm.reason.as_str().into(),
        zone: vm.attempt.as_ref().map(|attempt| attempt.zone.to_string()).unwrap_or_default(),
        launch_attempts: vm.attempt.as_ref().map_or(0, |attempt| attempt.number as i32),
        price_per_hour: vm.vm_type.price.as_f64(),
        spot: vm.vm_type.spot,
        labels: labels(&vm.vm_type.labels),
        held: vm.is_held(),
        deadline: vm.deadline.map(time),
        stray: current::StrayKind::Unspecified.into(),
    })
}

pub(super) fn stray(stray: &Stray) -> current::Vm {
    let (kind, state) = match stray.kind {
        StrayKind::Lost => (current::StrayKind::Lost, current::VmState::Lost),
        StrayKind::Duplicate => (current::StrayKind::Duplicate, current::VmState::Stopping),
        StrayKind::Stranger => (current::StrayKind::Stranger, current::VmState::Draining),
        StrayKind::Dismissed => (current::StrayKind::Stranger, current::VmState::Stopping),
        _ => (current::StrayKind::Orphan, current::VmState::Stopping),
    };
    // A *stranger* is an instance that has this fleet's id but is not in its history. Its VM type is only a guess, made
    // so that limits can count it, and so is not shown.
    let vm_type = Some(&stray.vm_type).filter(|_| kind != current::StrayKind::Stranger);
    message!(current::Vm {
        vm_id: stray.id.vm_id.to_string(),
        pool: stray.pool.to_string(),
        vm_type: vm_type.map(|vm_type| vm_type.name.to_string()).unwrap_or_default(),
        state: state.into(),
        provider_id: stray.id.provider_id.to_string(),
        address: stray.address.to_string(),
        open_time: Some(time(stray.since)),
        reason: stray.reason.to_string(),
        price_per_hour: stray.vm_type.price.as_f64(),
        spot: vm_type.is_some_and(|vm_type| vm_type.spot),
        stray: kind.into(),
    })
}

pub(super) fn explanation(
    explanation: Explanation,
    in_doubt: &[Arc<Doubt>],
    revision: i64,
) -> current::ExplainPlaceResponse {
    use current::explain_place_response::Outcome;
    let outcome = match explanation.verdict {
        Verdict::Existing(view) => Outcome::Vm(vm(&view)),
        Verdict::Open(vm_type) => Outcome::OpenVmType(vm_type.name.to_string()),
        Verdict::Placed(placed) => Outcome::Job(job(&placed)),
        Verdict::Refused(refusal) => Outcome::Refusal(super::ApiError::from(refusal).into()),
    };
    let passed_over = explanation
        .passed_over
        .into_iter()
        .map(|(id, reason)| message!(current::PassedOver { vm_id: id.to_string(), reason }));
    message!(current::ExplainPlaceResponse {
        outcome: Some(outcome),
        summary: explanation.summary,
        queued: explanation.queues,
        passed_over: passed_over.collect(),
        vm_type_costs: explanation
            .type_costs
            .into_iter()
            .map(|(name, cost)| (name.into(), cost))
            .collect(),
        revision,
        doubts: doubts(in_doubt),
    })
}

pub(super) fn doubts(doubts: &[Arc<Doubt>]) -> Vec<current::Doubt> {
    let wire = |doubt: &Arc<Doubt>| {
        let cause = match doubt.cause {
            Cause::NoCapacity => current::DoubtCause::NoCapacity,
            Cause::Throttled => current::DoubtCause::Throttled,
            Cause::Refused => current::DoubtCause::Refused,
            Cause::Unanswered => current::DoubtCause::Unanswered,
            Cause::Vanished => current::DoubtCause::Vanished,
            Cause::NotReady => current::DoubtCause::NotReady,
            _ => current::DoubtCause::Unspecified,
        };
        message!(current::Doubt {
            vm_type: doubt.vm_type.to_string(),
            zone: doubt.zone.to_string(),
            cause: cause.into(),
            reason: doubt.reason.to_string(),
            failure_count: doubt.failures.into(),
            failure_time: Some(time(doubt.at)),
            retry_time: Some(time(doubt.until)),
        })
    };
    doubts.iter().map(wire).collect()
}

pub(super) fn time(time: Timestamp) -> prost_types::Timestamp {
    let (seconds, micros) =
        (time.micros().div_euclid(1_000_000), time.micros().rem_euclid(1_000_000));
    prost_types::Timestamp { seconds, nanos: micros as i32 * 1000 }
}

fn resources(resources: &Resources) -> BTreeMap<String, String> {
    resources.iter().map(|(name, amount)| (name.as_str().into(), amount.to_string())).collect()
}

fn labels(labels: &Labels) -> BTreeMap<String, String> {
    labels.iter().map(|(key, value)| (key.as_str().into(), value.as_str().into())).collect()
}
