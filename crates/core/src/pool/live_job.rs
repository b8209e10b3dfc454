//! A live job as it is kept: in under half the room of a [`Job`], since there may be millions.

use std::sync::Arc;
use std::time::Duration;

use crate::{
    Devices, Forecast, Job, JobId, JobSpec, JobState, Labels, Marks, Name, Note, Resources, Rules,
    Timestamp, Vm, VmId,
};

#[derive(Debug)]
pub(crate) struct LiveJob {
    pub(crate) id: JobId,
    pub(crate) serial: u64,
    pub(crate) resources: Resources,
    place: Place,
    created: Timestamp,
    state: JobState,
    opened_vm: bool,
    failed_starts: u8,
    marks: Marks,
    priority: i32,
    /// `None` if all are empty.
    options: Option<Box<Options>>,
}

// With its `Arc` it fills an allocation of 96 bytes.
const _: () = assert!(size_of::<LiveJob>() <= 80);

/// Its pool, VM and address.
#[derive(Debug)]
enum Place {
    /// As this record has them. It need not be the VM's newest.
    AsOf(Arc<Vm>),
    Own(Box<(Name, VmId, Name)>),
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Options {
    request_id: Note,
    labels: Labels,
    expected_duration: Option<Duration>,
    rules: Option<Arc<Rules>>,
    devices: Devices,
    reason: Note,
    forecast: Option<Forecast>,
}

impl LiveJob {
    /// `vm` is the record of its VM, if it has one.
    pub(super) fn new(job: &Job, vm: Option<&Arc<Vm>>) -> Self {
        let spec = &job.spec;
        let options = Options {
            request_id: spec.request_id.clone(),
            labels: spec.labels.clone(),
            expected_duration: spec.expected_duration,
            rules: spec.rules.clone(),
            devices: job.devices.clone(),
            reason: job.reason.clone(),
            forecast: job.forecast,
        };
        let place = (&spec.pool, job.vm, &job.address);
        Self {
            id: spec.id.clone(),
            serial: job.serial,
            resources: spec.resources.clone(),
            place: match vm.filter(|vm| (&vm.pool, vm.id, &vm.address) == place) {
                Some(vm) => Place::AsOf(vm.clone()),
                None => Place::Own(Box::new((spec.pool.clone(), job.vm, job.address.clone()))),
            },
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
        let Options { request_id, labels, expected_duration, rules, devices, reason, forecast } =
            self.options.as_deref().cloned().unwrap_or_default();
        let (pool, vm, address) = match &self.place {
            Place::AsOf(vm) => (vm.pool.clone(), vm.id, vm.address.clone()),
            Place::Own(place) => (**place).clone(),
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
            forecast,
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
