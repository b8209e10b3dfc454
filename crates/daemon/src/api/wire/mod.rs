//! From the core's types to the wire.

mod encoder;
mod event;
mod job;
mod pool;

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::{
    Devices, Doubt, Explanation, Labels, Resources, Stray, StrayKind, Timestamp, Verdict, VmState,
    VmView,
};
use fleetfit_proto::v1;

pub(super) use encoder::Encoder;
pub(super) use event::event;
pub(super) use job::{job, job_move};
pub(super) use pool::{doubts, pool};

fn devices(devices: &Devices) -> BTreeMap<String, v1::DeviceList> {
    let lists = devices
        .iter()
        .map(|(name, indices)| (name.to_string(), indices.map(|index| index as u32).collect()));
    lists.map(|(name, indices)| (name, v1::DeviceList { indices })).collect()
}

pub(super) fn vm(VmView { vm, used, jobs }: &VmView) -> v1::Vm {
    let state = match vm.state {
        VmState::Starting | VmState::Ready if vm.draining => v1::VmState::Draining,
        VmState::Starting => v1::VmState::Starting,
        VmState::Ready => v1::VmState::Ready,
        VmState::Stopping => v1::VmState::Stopping,
        VmState::Stopped => v1::VmState::Stopped,
        VmState::Lost => v1::VmState::Lost,
    };
    let usable = vm.vm_type.usable();
    v1::Vm {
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
        stray: v1::StrayKind::Unspecified.into(),
    }
}

pub(super) fn stray(stray: &Stray) -> v1::Vm {
    let (kind, state) = match stray.kind {
        StrayKind::Lost => (v1::StrayKind::Lost, v1::VmState::Lost),
        StrayKind::Duplicate => (v1::StrayKind::Duplicate, v1::VmState::Stopping),
        StrayKind::Stranger => (v1::StrayKind::Stranger, v1::VmState::Draining),
        StrayKind::Dismissed => (v1::StrayKind::Stranger, v1::VmState::Stopping),
        _ => (v1::StrayKind::Orphan, v1::VmState::Stopping),
    };
    // A stranger's type is only a guess for the limits' sake.
    let vm_type = Some(&stray.vm_type).filter(|_| kind != v1::StrayKind::Stranger);
    v1::Vm {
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
        ..Default::default()
    }
}

pub(super) fn explanation(
    explanation: Explanation,
    in_doubt: &[Arc<Doubt>],
    revision: i64,
) -> v1::ExplainPlaceResponse {
    use v1::explain_place_response::Outcome;
    let outcome = match explanation.verdict {
        Verdict::Existing(view) => Outcome::Vm(vm(&view)),
        Verdict::Open(vm_type) => Outcome::OpenVmType(vm_type.name.to_string()),
        Verdict::Placed(placed) => Outcome::Job(job(&placed)),
        Verdict::Refused(refusal) => Outcome::Refusal(super::ApiError::from(refusal).into()),
    };
    let passed_over = explanation
        .passed_over
        .into_iter()
        .map(|(id, reason)| v1::PassedOver { vm_id: id.to_string(), reason });
    v1::ExplainPlaceResponse {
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
    }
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
