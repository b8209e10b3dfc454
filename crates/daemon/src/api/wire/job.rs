//! A job on the wire, and the replies that carry one.

use std::sync::Arc;

use fleetfit_core::{Doubt, Job, JobState, Labels, Move, Released, VmId};
use fleetfit_proto::v1;

use super::{Encoder, devices, doubts, time};
use crate::api::ApiError;
use crate::api::operation::Outcome;

pub(in crate::api) fn job(job: &Job) -> v1::Job {
    let mut out = Encoder::for_jobs(1);
    out.job(job);
    out.decode()
}

pub(in crate::api) fn job_move(moving: &Move) -> v1::JobMove {
    v1::JobMove {
        vm_id: moving.vm.to_string(),
        vm_address: moving.address.to_string(),
        devices: devices(&moving.devices),
        deadline: Some(time(moving.deadline)),
        reason: moving.reason.to_string(),
        move_id: moving.id,
    }
}

impl Encoder {
    /// The fields of a `Job`, but for its doubts and its move.
    pub(super) fn job(&mut self, job: &Job) {
        let spec = &job.spec;
        let state = match job.state {
            JobState::Waiting => v1::JobState::Waiting,
            JobState::Running => v1::JobState::Running,
            JobState::Released => v1::JobState::Released,
            JobState::Lost => v1::JobState::Lost,
            JobState::Failed => v1::JobState::Failed,
        };
        self.text(1, spec.id.as_str());
        self.text(2, &spec.pool);
        for (name, amount) in spec.resources.iter() {
            self.nested(3, |entry| {
                entry.text(1, name);
                entry.shown(2, amount);
            });
        }
        self.number(4, state as i32);
        if job.vm != VmId::NONE {
            self.shown(5, job.vm);
        }
        self.text(6, &job.address);
        self.labels(7, &spec.labels);
        self.message(8, &time(job.created));
        job.ended.inspect(|ended| self.message(9, &time(*ended)));
        self.text(10, &job.reason);
        self.duration(11, spec.expected_duration);
        spec.selector().inspect(|selector| self.labels(12, selector));
        if let Some(group) = spec.group() {
            self.nested(13, |out| {
                out.text(1, &group.name);
                out.number(2, group.max_per_vm);
            });
        }
        self.duration(14, spec.lease());
        if job.devices.iter().next().is_some() {
            self.merge(&v1::Job { devices: devices(&job.devices), ..Default::default() });
        }
        self.text(16, &spec.request_id);
        self.number(18, job.terms().queue);
        self.number(19, job.priority);
        self.number(20, job.terms().movable);
    }

    /// The fields of a `PlaceResponse`.
    pub(in crate::api) fn placed(&mut self, job: &Job, in_doubt: &[Arc<Doubt>], revision: u64) {
        self.nested(1, |out| {
            out.job(job);
            if job.state == JobState::Waiting {
                out.merge(&v1::Job { doubts: doubts(in_doubt), ..Default::default() });
            }
        });
        self.number(2, job.opened_vm);
        self.number(3, revision as i64);
    }

    /// The fields of a `ReleaseResponse`.
    pub(in crate::api) fn released(&mut self, released: &Released, revision: i64) {
        self.nested(1, |out| out.job(&released.job));
        self.number(2, released.closed_vm);
        self.number(3, revision);
    }

    /// The next result of a `BatchResponse`.
    pub(in crate::api) fn result(&mut self, outcome: Result<Outcome, ApiError>) {
        self.nested(1, |result| match outcome {
            Ok(Outcome::Placed(it)) => {
                result.nested(1, |out| out.placed(&it.job, &it.doubts, it.revision))
            }
            Ok(Outcome::Released(it, revision)) => {
                result.nested(2, |out| out.released(&it, revision))
            }
            Err(error) => result.message(3, &v1::OperationError::from(error)),
        });
    }

    fn labels(&mut self, field: u64, labels: &Labels) {
        for (key, value) in labels.iter() {
            self.nested(field, |entry| {
                entry.text(1, key);
                entry.text(2, value);
            });
        }
    }

    fn duration(&mut self, field: u64, span: Option<std::time::Duration>) {
        if let Some(Ok(span)) = span.map(prost_types::Duration::try_from) {
            self.message(field, &span);
        }
    }
}

#[cfg(test)]
mod tests {
    use fleetfit_core::{Epoch, Fleet, JobId, PoolSpec, Timestamp, VmType};
    use fleetfit_proto::full;

    use super::*;

    #[test]
    fn every_field_has_its_number() {
        let map = |pairs: &[(&str, &str)]| {
            pairs.iter().map(|(k, v)| (k.to_string(), v.to_string())).collect()
        };
        let span = |seconds| Some(prost_types::Duration { seconds, nanos: 5000 });
        let group = Some(v1::JobGroup { name: "g".into(), max_per_vm: 3 });
        let request = full::PlaceRequest {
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
            ..Default::default()
        };
        let vm_type = VmType {
            devices: vec!["gpu".into()],
            labels: [("arch", "arm")].into_iter().collect(),
            ..VmType::new("t", "cpu=8,gpu=2".parse().unwrap())
        };
        let (mut fleet, now) = (Fleet::default(), Timestamp::from_micros(1_000_002));
        fleet.begin("f", Epoch(10), now);
        fleet.configure(&[PoolSpec::new("p", [vm_type])], now).unwrap();
        let (spec, terms) = crate::api::request::job(request.clone()).ok().unwrap();
        fleet.place_on_terms(spec, terms, now).unwrap();
        let ended = fleet.release(&JobId::new("a").unwrap(), Timestamp::from_secs(3)).unwrap().job;
        let ended = Job { address: "there".into(), reason: "why".into(), ..Job::clone(&ended) };

        // Written whole, so that a new field fails to compile here.
        let expected = v1::Job {
            job_id: request.job_id,
            pool: "p".into(),
            resources: request.resources,
            state: v1::JobState::Released.into(),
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
            devices: [("gpu".into(), v1::DeviceList { indices: vec![0, 1] })].into(),
            request_id: request.request_id,
            doubts: Vec::new(),
            queue: true,
            priority: -4,
            movable: true,
            r#move: None,
        };
        assert_eq!(job(&ended), expected);
    }
}
