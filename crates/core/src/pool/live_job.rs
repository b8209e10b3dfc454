//! A live job as it is kept: in under half the room of a [`Job`], since there may be millions.

use std::sync::Arc;
use std::time::Duration;

use crate::{
    Devices, Forecast, Job, JobId, JobSpec, JobState, Labels, Marks, Name, Note, Resources, Rules,
    Timestamp, Vm, VmId,
};

/// This `Arc` has no count of weak references, which leaves a word for the job.
pub(crate) type Kept = triomphe::Arc<LiveJob>;

#[derive(Debug)]
pub(crate) struct LiveJob {
    pub(crate) id: JobId,
    pub(crate) serial: u64,
    pub(crate) resources: Resources,
    /// A record that has its pool, VM and address, though perhaps not the VM's newest. `None` if its options have those.
    vm: Option<Arc<Vm>>,
    created: Timestamp,
    forecast: Option<Forecast>,
    state: JobState,
    opened_vm: bool,
    failed_starts: u8,
    marks: Marks,
    priority: i32,
    /// `None` if all are empty.
    options: Option<Box<Options>>,
}

// With its `Arc` it fills an allocation of 96 bytes.
const _: () = assert!(size_of::<LiveJob>() <= 88);

#[derive(Clone, Debug, Default, PartialEq)]
struct Options {
    request_id: Note,
    labels: Labels,
    expected_duration: Option<Duration>,
    rules: Option<Arc<Rules>>,
    devices: Devices,
    reason: Note,
    place: Option<Box<(Name, VmId, Name)>>,
}

impl LiveJob {
    /// `vm` is the record of its VM, if it has one.
    pub(super) fn new(job: &Job, vm: Option<&Arc<Vm>>) -> Self {
        let spec = &job.spec;
        let vm =
            vm.filter(|vm| (&vm.pool, vm.id, &vm.address) == (&spec.pool, job.vm, &job.address));
        let options = Options {
            request_id: spec.request_id.clone(),
            labels: spec.labels.clone(),
            expected_duration: spec.expected_duration,
            rules: spec.rules.clone(),
            devices: job.devices.clone(),
            reason: job.reason.clone(),
            place: vm.is_none().then(|| Box::new((spec.pool.clone(), job.vm, job.address.clone()))),
        };
        Self {
            id: spec.id.clone(),
            serial: job.serial,
            resources: spec.resources.clone(),
            vm: vm.cloned(),
            forecast: job.forecast,
            created: job.created,
            state: job.state,
            opened_vm: job.opened_vm,
            failed_starts: job.failed_starts,
            marks: job.marks,
            priority: job.priority,
            options: (options != Options::default()).then(|| Box::new(options)),
        }
    }

    /// The record that it was made from.
    pub(crate) fn whole(&self) -> Job {
        let Options { request_id, labels, expected_duration, rules, devices, reason, place } =
            self.options.as_deref().cloned().unwrap_or_default();
        let (pool, vm, address) = match &self.vm {
            Some(vm) => (vm.pool.clone(), vm.id, vm.address.clone()),
            None => *place.expect("one of the two has its place"),
        };
        let (id, resources) = (self.id.clone(), self.resources.clone());
        Job {
            spec: JobSpec { id, pool, resources, request_id, labels, expected_duration, rules },
            serial: self.serial,
            state: self.state,
            vm,
            address,
            opened_vm: self.opened_vm,
            devices,
            created: self.created,
            ended: None,
            failed_starts: self.failed_starts,
            reason,
            forecast: self.forecast,
            marks: self.marks,
            priority: self.priority,
        }
    }

    pub(super) fn rules(&self) -> Option<&Arc<Rules>> {
        self.options.as_ref()?.rules.as_ref()
    }
}

impl PartialEq for LiveJob {
    fn eq(&self, other: &Self) -> bool {
        self.whole() == other.whole()
    }
}
