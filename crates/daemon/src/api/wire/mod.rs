//! From the core's types to the wire.

mod pool;

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::Arc;

use fleetfit_core::{
    Change, Devices, Doubt, Event, Explanation, Job, JobEvent, JobState, Labels, Move, MoveEvent,
    PoolChange, Resources, Stray, StrayKind, Timestamp, Verdict, VmEvent, VmId, VmState, VmView,
};
use fleetfit_proto::v1;

pub(super) use pool::{doubts, pool};

pub(super) fn job(job: &Job) -> v1::Job {
    let mut wire = v1::Job::default();
    refill_job(&mut wire, job);
    wire
}

/// Overwrites every field, and keeps the memory. Allocating a dozen strings for each job of a batch or
/// a watch would cost more than deciding where it goes.
pub(super) fn refill_job(wire: &mut v1::Job, job: &Job) {
    let spec = &job.spec;
    let state = match job.state {
        JobState::Waiting => v1::JobState::Waiting,
        JobState::Running => v1::JobState::Running,
        JobState::Released => v1::JobState::Released,
        JobState::Lost => v1::JobState::Lost,
        JobState::Failed => v1::JobState::Failed,
    };
    let mut old = std::mem::take(wire);
    let same_names = old
        .resources
        .keys()
        .map(String::as_str)
        .eq(spec.resources.iter().map(|(name, _)| name.as_str()));
    if same_names {
        for (text, (_, amount)) in old.resources.values_mut().zip(spec.resources.iter()) {
            *text = print(std::mem::take(text), amount);
        }
    }
    let copy = |mut buffer: String, text: &str| {
        text.clone_into(&mut buffer);
        buffer
    };
    *wire = v1::Job {
        job_id: copy(old.job_id, spec.id.as_str()),
        pool: copy(old.pool, &spec.pool),
        resources: if same_names { old.resources } else { resources(&spec.resources) },
        state: state.into(),
        vm_id: if job.vm == VmId::NONE { String::new() } else { print(old.vm_id, job.vm) },
        vm_address: copy(old.vm_address, &job.address),
        labels: labels(&spec.labels),
        create_time: Some(time(job.created)),
        end_time: job.ended.map(time),
        reason: copy(old.reason, &job.reason),
        expected_duration: spec.expected_duration.and_then(|span| span.try_into().ok()),
        selector: spec.selector().map(labels).unwrap_or_default(),
        group: spec.group().map(|group| v1::JobGroup {
            name: group.name.as_str().into(),
            max_per_vm: group.max_per_vm,
        }),
        lease: spec.lease().and_then(|span| span.try_into().ok()),
        devices: devices(&job.devices),
        request_id: copy(old.request_id, &spec.request_id),
        doubts: Vec::new(),
        queue: job.terms().queue,
        priority: job.priority,
        movable: job.terms().movable,
        r#move: None,
    };
}

pub(super) fn job_move(moving: &Move) -> v1::JobMove {
    v1::JobMove {
        vm_id: moving.vm.to_string(),
        vm_address: moving.address.to_string(),
        devices: devices(&moving.devices),
        deadline: Some(time(moving.deadline)),
        reason: moving.reason.to_string(),
        move_id: moving.id,
    }
}

fn devices(devices: &Devices) -> BTreeMap<String, v1::DeviceList> {
    let lists = devices
        .iter()
        .map(|(name, indices)| (name.to_string(), indices.map(|index| index as u32).collect()));
    lists.map(|(name, indices)| (name, v1::DeviceList { indices })).collect()
}

fn print(mut buffer: String, value: impl Display) -> String {
    buffer.clear();
    buffer.reserve(24);
    write!(buffer, "{value}").expect("a string takes any text");
    buffer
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

/// `spare` is a job whose memory can be used again.
pub(super) fn event(event: &Event, spare: Option<v1::Job>) -> v1::Event {
    use v1::EventType as Type;
    let mut wire = v1::Event {
        revision: event.revision as i64,
        event_time: Some(time(event.time)),
        ..Default::default()
    };
    match &event.change {
        Change::Job(kind, record) => {
            wire.set_type(match kind {
                JobEvent::Placed => Type::JobPlaced,
                JobEvent::Running => Type::JobRunning,
                JobEvent::Released => Type::JobReleased,
                JobEvent::Lost => Type::JobLost,
                JobEvent::Failed => Type::JobFailed,
            });
            refill_job(wire.job.insert(spare.unwrap_or_default()), record);
            wire.reason = record.reason.as_str().into();
        }
        Change::Vm(kind, view) => {
            wire.set_type(match kind {
                VmEvent::Opened => Type::VmOpened,
                VmEvent::LaunchFailed => Type::VmLaunchFailed,
                VmEvent::Ready => Type::VmReady,
                VmEvent::Draining => Type::VmDraining,
                VmEvent::Closed => Type::VmClosed,
                VmEvent::Stopped => Type::VmStopped,
                VmEvent::Lost => Type::VmLost,
            });
            (wire.vm, wire.reason) = (Some(vm(view)), view.vm.reason.as_str().into());
        }
        Change::Pool(_, PoolChange::Move(kind, moving)) => {
            let (kind, job) = match kind {
                MoveEvent::Asked => (
                    Type::JobMoveAsked,
                    v1::Job { r#move: Some(job_move(moving)), ..job(&moving.job) },
                ),
                MoveEvent::Confirmed => (Type::JobMoved, job(&moving.arrived())),
                _ => (Type::JobMoveCalledOff, job(&moving.job)),
            };
            wire.set_type(kind);
            (wire.job, wire.reason) = (Some(job), moving.reason.to_string());
        }
        Change::Pool(pool, PoolChange::Switched(switch)) => {
            wire.set_type(Type::RuleSwitched);
            let (pool, setting, rule) =
                (pool.to_string(), switch.rule.setting().into(), switch.rule.to_string());
            (wire.rule_switch, wire.reason) =
                (Some(v1::RuleSwitch { pool, setting, rule }), switch.reason.to_string());
        }
        Change::Launch(_) | Change::Pool(..) | Change::Founded(_) => {
            unreachable!("the feed has only public events")
        }
    }
    wire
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
