//! What a job asks of a VM besides free resources: room under its group's `max_per_vm`, and free ports.

use super::Vms;
use super::host::Host;
use crate::{Group, JobSpec, PortRange};

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Conditions {
    group: Option<Group>,
    /// How many ports of this range must be free on the VM.
    ports: Option<(usize, PortRange)>,
}

impl Conditions {
    pub(super) fn hold_on(&self, host: &Host) -> bool {
        host.admits(self.group.as_ref())
            && self.ports.is_none_or(|(count, range)| host.free_ports(range) >= count)
    }
}

impl Vms {
    /// The job's conditions. `None` for the usual job, which has neither a group nor ports.
    pub(super) fn conditions(&self, job: &JobSpec) -> Option<Conditions> {
        let ports = Some((job.port_count(), self.spec.launching.ports)).filter(|it| it.0 > 0);
        let group = job.group().cloned();
        (group.is_some() || ports.is_some()).then_some(Conditions { group, ports })
    }

    /// Whether the VM has room for the job under its group's `max_per_vm`, and has the ports that the job needs.
    pub(crate) fn admits(&self, host: &Host, job: &JobSpec) -> bool {
        self.conditions(job)
            .is_none_or(|it| it.hold_on(host) && self.has_shared_ports(job.port_count()))
    }

    /// Whether the shared network has `count` ports free. Always true if the VMs do not share a network.
    pub(crate) fn has_shared_ports(&self, count: usize) -> bool {
        !self.spec.launching.shares_network || count <= self.free_shared_ports
    }

    /// Sets how many ports of the pool's range are free on the shared network. The fleet keeps that count.
    pub(crate) fn set_free_shared_ports(&mut self, count: usize) {
        self.free_shared_ports = count;
    }
}
