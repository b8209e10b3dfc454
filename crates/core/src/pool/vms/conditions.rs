//! What a job asks of a VM besides free resources: a place in its group, and free ports.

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
    /// `None` for the usual job, which has neither a group nor ports.
    pub(super) fn conditions(&self, job: &JobSpec) -> Option<Conditions> {
        let ports = Some((job.port_count(), self.spec.launching.ports)).filter(|it| it.0 > 0);
        let group = job.group().cloned();
        (group.is_some() || ports.is_some()).then_some(Conditions { group, ports })
    }

    /// Whether the VM has a place for the job in its group, and the ports that it needs.
    pub(crate) fn admits(&self, host: &Host, job: &JobSpec) -> bool {
        self.conditions(job)
            .is_none_or(|it| it.hold_on(host) && self.has_shared_ports(job.port_count()))
    }

    /// False if the VMs share a network, and fewer ports than this are free there.
    pub(crate) fn has_shared_ports(&self, count: usize) -> bool {
        !self.spec.launching.shares_network || count <= self.free_shared_ports
    }

    /// Takes the number of free ports in the pool's range on the shared network, which the fleet keeps count of.
    pub(crate) fn set_free_shared_ports(&mut self, count: usize) {
        self.free_shared_ports = count;
    }
}
