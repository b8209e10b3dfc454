//! A live job in its compact form. It takes under half the memory of a [`Job`], and there may be millions.

use std::sync::Arc;
use std::time::Duration;

use crate::{
    Devices, Forecast, Job, JobId, JobSpec, JobState, Labels, Marks, Name, Note, Resources, Rules,
    Timestamp, Vm, VmId,
};

/// A shared [`LiveJob`]. This kind of `Arc` has no count of weak references, which saves a word.
pub(crate) type SharedJob = triomphe::Arc<LiveJob>;

#[derive(Debug)]
pub(crate) struct LiveJob {
    pub(crate) id: JobId,
    pub(crate) serial: u64,
    pub(crate) resources: Resources,
    /// A record of the job's VM, which need not be the newest. The job's pool, VM id and address are read from it.
    /// `None` if those three are in [`Options::place`] instead.
    vm: Option<Arc<Vm>>,
    created: Timestamp,
    forecast: Option<Forecast>,
    state: JobState,
    opened_vm: bool,
    failed_starts: u8,
    marks: Marks,
    priority: i32,
    /// The fields that most jobs leave empty. `None` if they are all empty.
    options: Option<Box<Options>>,
}

// With its `Arc`, a `LiveJob` fills an allocation of 96 bytes.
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
    /// The compact form of `job`. `vm` is the record of the job's VM, if it has one.
    pub(crate) fn new(job: &Job, vm: Option<&Arc<Vm>>) -> Self {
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

    /// Rebuilds the full record that this compact form was made from.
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

    pub(crate) fn rules(&self) -> Option<&Arc<Rules>> {
        self.options.as_ref()?.rules.as_ref()
    }
}

impl PartialEq for LiveJob {
    fn eq(&self, other: &Self) -> bool {
        self.whole() == other.whole()
    }
}
