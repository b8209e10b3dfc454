//! The notice that a job's VM is draining.

use std::time::SystemTime;

use fleetfit_proto::v1;

/// A notice that a job's VM is draining, which means that it takes no new jobs. The jobs on it run on, until the
/// deadline if there is one.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Drain {
    pub reason: String,
    /// When the provider will take the VM away.
    pub deadline: Option<SystemTime>,
}

impl Drain {
    /// `None` unless the VM is draining.
    pub(crate) fn of(vm: &v1::Vm) -> Option<Self> {
        let deadline = vm.deadline.and_then(|deadline| deadline.try_into().ok());
        (vm.state() == v1::VmState::Draining).then(|| Self { reason: vm.reason.clone(), deadline })
    }
}
