//! A job on the wire, and the replies that carry one.

use std::time::Duration;

use fleetfit_core::{Group, Job, JobState, Move, Released, VmId};
use fleetfit_proto::{current, message};

use super::{devices, doubts, labels, ports, resources, time};
use crate::api::operation::Placed;

/// Converts a job, without its doubts and its move. Only some replies add those.
pub(in crate::api) fn job(job: &Job) -> current::Job {
    let (spec, terms) = (&job.spec, job.terms());
    let state = match job.state {
        JobState::Waiting => current::JobState::Waiting,
        JobState::Running => current::JobState::Running,
        JobState::Released => current::JobState::Released,
        JobState::Lost => current::JobState::Lost,
        JobState::Failed => current::JobState::Failed,
    };
    let span = |span: Option<Duration>| span?.try_into().ok();
    let group = |it: &Group| {
        message!(current::JobGroup {
            name: spec.group_name().unwrap_or_default().into(),
            max_per_vm: it.max_per_vm
        })
    };
    message!(current::Job {
        job_id: spec.id.as_str().into(),
        pool: spec.pool.as_str().into(),
        resources: resources(&spec.resources),
        state: state.into(),
        vm_id: if job.vm == VmId::NONE { String::new() } else { job.vm.to_string() },
        vm_address: job.address.as_str().into(),
        labels: labels(&spec.own_labels()),
        ports: ports(&job.devices),
        create_time: Some(time(job.created)),
        end_time: job.ended.map(time),
        reason: String::from(&*job.reason),
        expected_duration: span(spec.expected_duration),
        selector: spec.selector().map(labels).unwrap_or_default(),
        group: spec.group().map(group),
        lease: span(spec.lease()),
        devices: devices(&job.devices),
        request_id: String::from(&*spec.request_id),
        queue: terms.queue,
        priority: terms.priority,
        movable: terms.movable,
        team: spec.team().as_str().into(),
    })
}

pub(in crate::api) fn job_move(moving: &Move) -> current::JobMove {
    message!(current::JobMove {
        vm_id: moving.vm.to_string(),
        vm_address: moving.address.to_string(),
        devices: devices(&moving.devices),
        deadline: Some(time(moving.deadline)),
        reason: moving.reason.to_string(),
        move_id: moving.id,
        ports: ports(&moving.devices),
    })
}

pub(in crate::api) fn placed(placed: &Placed) -> current::PlaceResponse {
    let in_doubt = if placed.job.state == JobState::Waiting { &placed.doubts[..] } else { &[] };
    let job = Some(message!(current::Job { doubts: doubts(in_doubt), ..job(&placed.job) }));
    message!(current::PlaceResponse {
        job,
        opened_vm: placed.job.opened_vm,
        revision: placed.revision as i64
    })
}

pub(in crate::api) fn released(it: &Released, revision: i64) -> current::ReleaseResponse {
    message!(current::ReleaseResponse {
        job: Some(job(&it.job)),
        closed_vm: it.closed_vm,
        revision
    })
}

#[cfg(test)]
mod tests {
    use fleetfit_core::{Epoch, Fleet, JobId, PoolSpec, Timestamp, VmType};

    use super::*;

    #[test]
    fn every_field_of_a_job_reaches_the_wire() {
        let map = |pairs: &[(&str, &str)]| {
            pairs.iter().map(|(k, v)| (k.to_string(), v.to_string())).collect()
        };
        let span = |seconds| Some(prost_types::Duration { seconds, nanos: 5000 });
        let group = Some(message!(current::JobGroup { name: "g".into(), max_per_vm: 3 }));
        let request = message!(current::PlaceRequest {
            job_id: "a".into(),
            resources: map(&[("cpu", "1500m"), ("gpu", "2")]),
            labels: map(&[("empty", ""), ("team", "x")]),
            selector: map(&[("arch", "arm")]),
            request_id: "r".into(),
            expected_duration: span(7),
            lease: span(9),
            group: group.clone(),
            queue: true,
            priority: -4,
            movable: true,
            adopt: false,
            ports: vec!["game/udp".into()],
        });
        let vm_type = VmType {
            devices: vec!["gpu".into()],
            labels: [("arch", "arm")].into_iter().collect(),
            ..VmType::new("t", "cpu=8,gpu=2".parse().unwrap())
        };
        let (mut fleet, now) = (Fleet::default(), Timestamp::from_micros(1_000_002));
        fleet.begin("f", Epoch(10), now);
        fleet.configure(&[PoolSpec::new("p", [vm_type])], now).unwrap();
        let (spec, terms) = crate::api::request::job(request.clone(), &"red".into()).ok().unwrap();
        fleet.place_on_terms(spec, terms, now).unwrap();
        let ended = fleet.release(&JobId::new("a").unwrap(), Timestamp::from_secs(3)).unwrap().job;
        let ended = Job { address: "there".into(), reason: "why".into(), ..Job::clone(&ended) };

        let expected = message!(current::Job {
            job_id: request.job_id,
            pool: "p".into(),
            resources: request.resources,
            state: current::JobState::Released.into(),
            vm_id: "vm-1-0000000a".into(),
            vm_address: "there".into(),
            labels: request.labels,
            create_time: Some(prost_types::Timestamp { seconds: 1, nanos: 2000 }),
            end_time: Some(prost_types::Timestamp { seconds: 3, nanos: 0 }),
            reason: "why".into(),
            expected_duration: span(7),
            selector: request.selector,
            group,
            lease: span(9),
            devices: [("gpu".into(), message!(current::DeviceList { indices: vec![0, 1] }))].into(),
            request_id: request.request_id,
            doubts: Vec::new(),
            queue: true,
            priority: -4,
            movable: true,
            r#move: None,
            team: "red".into(),
            ports: [("game".into(), 7000)].into(),
        });
        assert_eq!(job(&ended), expected);
    }
}
