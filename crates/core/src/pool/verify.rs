//! A pool's invariants, worked out again from its plain records.

use std::collections::BTreeMap;

use super::{Host, Pool};
use crate::{Job, JobState, Quantity, VmState};

macro_rules! ensure {
    ($holds:expr, $($problem:tt)+) => {
        if !$holds {
            return Err(format!($($problem)+));
        }
    };
}

impl Pool {
    pub(crate) fn verify(&self) -> Result<(), String> {
        let mut hosted = 0;
        for host in self.hosts.iter() {
            let id = host.vm().id;
            let jobs: Option<Vec<_>> =
                host.jobs.iter().map(|serial| self.jobs.get(*serial)).collect();
            let jobs = jobs.ok_or_else(|| format!("{id} holds a job that is not live"))?;
            hosted += jobs.len();
            let outgoing =
                host.jobs.iter().filter(|serial| self.moves.all.contains_key(serial)).count();
            ensure!(outgoing == host.outgoing, "{id} and its moves do not match");
            let arrivals = host.incoming.iter().filter_map(|serial| self.moves.all.get(serial));
            verify_host(host, &jobs, &arrivals.map(|moving| moving.arrived()).collect::<Vec<_>>())?;
        }
        for (serial, moving) in &self.moves.all {
            let has_room =
                self.hosts.get(&moving.vm).is_some_and(|host| host.incoming.contains(serial));
            ensure!(
                has_room && self.jobs.get(*serial).as_ref() == Some(&moving.job),
                "the move of job {} is out of date",
                moving.job.spec.id
            );
        }
        for serial in &self.stranded {
            let job = self.jobs.get(*serial).ok_or("a stranded job is not live")?;
            let on_open_vm = self.hosts.get(&job.vm).is_some_and(|host| host.vm().state.is_open());
            ensure!(
                job.state == JobState::Waiting && !on_open_vm,
                "job {} is not stranded",
                job.spec.id
            );
        }
        let queued: Vec<_> = self.jobs.values().filter(Job::is_queued).collect();
        let placed = self.jobs.values().filter(|job| !job.is_queued());
        let placed: Vec<_> = placed.map(|job| job.spec.resources).collect();
        ensure!(hosted + self.stranded.len() == placed.len(), "a live job is on no VM");
        let is_whole =
            queued.len() == self.queue.len() && queued.iter().all(|job| self.queue.contains(job));
        ensure!(is_whole, "the queue and its jobs do not match");

        let ledger = &self.record.ledger;
        let vms = || self.hosts.iter().map(|host| host.vm());
        let open = || vms().filter(|vm| vm.state.is_open());
        ensure!(ledger.open_vms == open().count() as u64, "the count of open VMs is wrong");
        let starting = open().filter(|vm| vm.state == VmState::Starting && !vm.draining).count();
        let counts = [starting, open().filter(|vm| vm.draining).count()].map(|count| count as u64);
        ensure!(
            [ledger.starting_vms, ledger.draining_vms] == counts,
            "the counts of VMs are wrong"
        );
        let types = vms().map(|vm| &vm.vm_type).chain(self.strays.values().map(|it| &it.vm_type));
        let rate: u128 = types.map(|vm_type| vm_type.price.nanos()).sum();
        ensure!(ledger.committed_rate == rate, "the price per hour is wrong");
        for line in &ledger.lines {
            let name = &line.name;
            let load = total(placed.iter().map(|demand| demand.get(name)));
            let capacity = total(open().map(|vm| vm.vm_type.usable_of(name)));
            ensure!(
                (line.load, line.capacity) == (load, capacity),
                "the totals of {name} are wrong"
            );
        }
        Ok(())
    }
}

fn verify_host(host: &Host, own: &[Job], incoming: &[Job]) -> Result<(), String> {
    let (vm, id, used) = (host.vm(), host.vm().id, host.room.used());
    let (mut devices, mut groups) = (BTreeMap::new(), BTreeMap::new());
    let jobs: Vec<_> = own.iter().chain(incoming).collect();
    for job in &jobs {
        let (job_id, demand) = (&job.spec.id, &job.spec.resources);
        ensure!(
            job.vm == id && vm.vm_type.suits(&job.spec),
            "job {job_id} does not belong on {id}"
        );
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
    for job in own {
        let (job_id, running) = (&job.spec.id, job.state == JobState::Running);
        ensure!(running == (vm.state == VmState::Ready), "job {job_id} and {id} disagree on state");
        ensure!(job.address == vm.address, "job {job_id} does not have the address of {id}");
    }
    ensure!(devices.values().all(|used| *used <= 1000), "a device of {id} is overfilled");
    for (name, all) in vm.vm_type.usable().iter() {
        let load = total(jobs.iter().map(|job| job.spec.resources.get(name)));
        ensure!(load <= all.millis().into(), "{id} is overfilled with {name}");
        ensure!(load == used.get(name).millis().into(), "{id} has the wrong amount of {name} free");
    }
    Ok(())
}

fn total(amounts: impl Iterator<Item = Quantity>) -> u128 {
    amounts.map(|amount| u128::from(amount.millis())).sum()
}
