//! The invariants of a pool's VMs, worked out again from the plain records of their jobs.

use std::collections::BTreeMap;

use super::Vms;
use super::host::Host;
use super::lists::Lists;
use crate::inconsistent::{Checked, ensure, inconsistent};
use crate::pool::jobs::LiveJobs;
use crate::{Job, JobState, Quantity, VmState};

impl Vms {
    /// Checks that no VM is overfilled, and that each is listed where it belongs. `arrival` gives the
    /// record that a moving job would have on its new VM. If `is_relisting`, some VMs may still be
    /// listed by earlier rules.
    pub(crate) fn verify(
        &self,
        jobs: &LiveJobs,
        is_relisting: bool,
        arrival: impl Fn(u64) -> Option<Job>,
    ) -> Checked {
        let mut lists = Lists::default();
        for (host, listed) in self.order.iter().map(|id| &*self.by_id[id]) {
            let (id, own) = (host.vm().id, host.jobs().iter().map(|serial| jobs.get(*serial)));
            let all = own.chain(host.incoming().iter().map(|serial| arrival(*serial)));
            let all: Option<Vec<_>> = all.collect();
            verify_host(
                host,
                &all.ok_or_else(|| inconsistent!("{id} holds a job that is not live"))?,
            )?;
            ensure!(
                is_relisting || self.listing_of(host).with_review(listed.review) == *listed,
                "{id} is listed wrongly"
            );
            lists.update(id, &Default::default(), listed);
        }
        ensure!(lists == self.lists, "the lists of VMs are out of date");
        Ok(())
    }
}

/// Checks one VM against `jobs`, which has the VM's own jobs, followed by the jobs that are moving to it.
fn verify_host(host: &Host, jobs: &[Job]) -> Checked {
    let (vm, id, used) = (host.vm(), host.vm().id, host.room().used());
    let (mut devices, mut groups) = (BTreeMap::new(), BTreeMap::new());
    for job in jobs {
        let (job_id, demand) = (&job.spec.id, &job.spec.resources);
        ensure!(
            job.vm == id && vm.vm_type.suits(&job.spec),
            "job {job_id} does not belong on {id}"
        );
        let has_its_ports = job.ports().map(|(port, _)| port).eq(job.spec.ports());
        ensure!(has_its_ports, "job {job_id} does not have the ports that it asked for");
        for (name, indices) in job.devices.iter() {
            for index in indices {
                *devices.entry((name, index)).or_insert(0) += demand.get(name).millis().min(1000);
            }
        }
        if let Some(group) = job.spec.group() {
            let (count, limit) = groups.entry(&group.name).or_insert((0, u32::MAX));
            (*count, *limit) = (*count + 1, group.max_per_vm.min(*limit));
            ensure!(count <= limit, "{id} has too many jobs of one group");
        }
    }
    for job in &jobs[..host.jobs().len()] {
        let (job_id, running) = (&job.spec.id, job.state == JobState::Running);
        ensure!(running == (vm.state == VmState::Ready), "job {job_id} and {id} disagree on state");
        ensure!(job.address == vm.address, "job {job_id} does not have the address of {id}");
    }
    let ports = jobs.iter().flat_map(|job| job.devices.port_numbers());
    host.ports().unwrap_or(&Default::default()).verify(ports)?;
    ensure!(devices.values().all(|used| *used <= 1000), "a device of {id} is overfilled");
    for (name, all) in vm.vm_type.usable().iter() {
        let load = Quantity::total(jobs.iter().map(|job| job.spec.resources.get(name)));
        ensure!(load <= all.millis().into(), "{id} is overfilled with {name}");
        ensure!(load == used.get(name).millis().into(), "{id} has the wrong amount of {name} free");
    }
    Ok(())
}
