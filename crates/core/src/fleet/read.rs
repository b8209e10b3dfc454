//! Read-only queries of the fleet. Only `vm_records` and `verify` take longer as the fleet grows.

use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use super::Fleet;
use crate::inconsistent::{ensure, inconsistent};
use crate::pool::View;
use crate::pool::queue::{Position, why};
use crate::{
    Doubt, Epoch, Inconsistent, Job, JobId, JobSpec, JobState, Labels, Name, PoolStatus, Quoted,
    Reason, Refusal, Resources, Timestamp, Vm, VmId, VmView,
};

/// How the fleet regards a cloud instance that is marked with this fleet's id.
#[derive(Clone, Debug, PartialEq)]
#[expect(clippy::exhaustive_enums, reason = "released this way, and frozen")]
pub enum Ownership {
    Live(Arc<Vm>),
    /// This fleet opened the VM, and the VM has ended. Any instance that is left of it can be stopped.
    Ended,
    /// The fleet has no record of opening the VM. It may be newer than a restored backup, and may be running jobs.
    Stranger,
}

impl Fleet {
    pub fn id(&self) -> &Name {
        &self.id
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// The epoch of this run, as given to [`Fleet::begin`].
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The time of the last event.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    /// The live job with this id, or else the last one to end.
    pub fn job(&self, id: &JobId) -> Result<Arc<Job>, Refusal> {
        self.live_job(id)
            .map(Arc::new)
            .or_else(|| self.history.job(id).cloned())
            .ok_or_else(|| id.unknown())
    }

    pub(super) fn live_job(&self, id: &JobId) -> Option<Job> {
        self.jobs_by_id().get(id).map(|job| job.whole())
    }

    pub fn vm(&self, id: VmId) -> Result<VmView, Refusal> {
        let live = self.views().find_map(|pool| pool.vms.get(id)).map(|host| host.view());
        let ended = |vm: &Arc<Vm>| VmView { vm: vm.clone(), used: Resources::default(), jobs: 0 };
        live.or_else(|| self.history.vm(id).map(ended))
            .ok_or_else(|| crate::vm_id::unknown_vm(&id.to_string()))
    }

    /// Up to `most` live jobs with serials above `after`, oldest first. An empty `pool` means all.
    pub fn list_jobs(
        &self,
        pool: &Name,
        vm: Option<VmId>,
        after: u64,
        most: usize,
    ) -> Result<Vec<Arc<Job>>, Refusal> {
        let (mut jobs, range) = (Vec::new(), (Excluded(after), Unbounded));
        if let Some(vm) = vm {
            self.vm(vm)?;
        }
        for pool in self.pools_in(pool)? {
            match vm.map(|vm| pool.vms.get(vm)) {
                None => jobs.extend(pool.jobs.after(after).take(most)),
                Some(None) => {}
                Some(Some(host)) => {
                    jobs.extend(host.jobs().range(range).take(most).map(|at| pool.jobs.whole(*at)));
                }
            }
        }
        jobs.sort_by_key(|job| job.serial);
        Ok(jobs.into_iter().take(most).map(Arc::new).collect())
    }

    /// Up to `most` VMs that have not ended, with numbers above `after`, in order of opening.
    pub fn list_vms(&self, pool: &Name, after: u64, most: usize) -> Result<Vec<VmView>, Refusal> {
        let range = (Excluded(VmId { number: after, epoch: Epoch(u32::MAX) }), Unbounded);
        let pools = self.pools_in(pool)?;
        let mut hosts: Vec<_> = pools.flat_map(|pool| pool.vms.range(range).take(most)).collect();
        hosts.sort_by_key(|host| host.vm().id);
        Ok(hosts.iter().take(most).map(|host| host.view()).collect())
    }

    /// The records of all of a pool's VMs that have not ended.
    pub fn vm_records(&self, pool: &Name) -> Vec<Arc<Vm>> {
        let pool = self.views().filter(|it| it.spec.name == *pool);
        pool.flat_map(|pool| pool.vms.iter()).map(|host| host.vm().clone()).collect()
    }

    /// The status of every pool, in order of name.
    pub fn pools(&self, now: Timestamp) -> Vec<PoolStatus> {
        self.pools.iter().map(|pool| PoolStatus::of(&pool.view(now))).collect()
    }

    /// The status of one pool. An empty name selects the default pool.
    pub fn pool(&self, name: &Name, now: Timestamp) -> Result<PoolStatus, Refusal> {
        Ok(PoolStatus::of(&self.view(self.find_pool(name)?, now)))
    }

    /// The doubts about the VM types that suit a job: where each type has failed to start, and why.
    pub fn doubts_for(&self, job: &JobSpec) -> Vec<Arc<Doubt>> {
        let pool = self.find_pool(&job.pool).ok().map(|at| self.view(at, self.time));
        let Some(pool) = pool.filter(|pool| pool.offerings.has_doubts()) else { return Vec::new() };
        let types = pool.catalog.suiting(job).map(|(vm_type, _)| vm_type);
        types.flat_map(|it| pool.offerings.doubts_of(it, pool.spec)).flatten().cloned().collect()
    }

    /// Whether a waiting job has lost its VM, and its pool's limits allow it no other yet.
    pub fn is_stranded(&self, job: &Job) -> bool {
        self.views().any(|pool| pool.waiting.stranded().contains(&job.serial))
    }

    /// A sentence that says which limit keeps a job from a VM, and where it is in the queue. `None` if no limit does.
    pub fn why_waiting(&self, job: &Job) -> Option<String> {
        let pool = self.pool_named(&job.spec.pool).filter(|_| job.state == JobState::Waiting)?;
        let limit =
            job.is_queued().then(|| self.team_limit(&job.spec, Position::of(job))).flatten();
        match limit {
            Some(limit) => Some(format!("it is queued, and {}", self.describe(&limit, &job.spec))),
            None => why::why_waiting(&self.view(pool, self.time), job),
        }
    }

    /// The labels of each job that is on a VM or moving to it. Consecutive equal sets are given only once.
    pub fn labels_on(&self, id: VmId) -> Vec<Labels> {
        let on = |pool: View| {
            let host = pool.vms.get(id)?;
            let serials = host.jobs().iter().chain(host.incoming());
            Some(Vec::from_iter(serials.map(|serial| pool.jobs.whole(*serial).spec.labels)))
        };
        let mut labels = self.views().find_map(on).unwrap_or_default();
        labels.dedup();
        labels
    }

    pub fn ownership(&self, id: VmId) -> Ownership {
        if let Some((_, vm)) = self.find_vm(id) {
            return Ownership::Live(vm);
        }
        let begun = self.epochs.partition_point(|first| first.number <= id.number);
        let epoch = begun.checked_sub(1).map(|at| self.epochs[at].epoch);
        match id.number <= self.last_vm && epoch == Some(id.epoch) {
            true => Ownership::Ended,
            false => Ownership::Stranger,
        }
    }

    /// Checks every invariant against the records of the jobs and VMs. Tests and the offline check both use this.
    pub fn verify(&self) -> Result<(), Inconsistent> {
        for pool in &self.pools {
            let name = &pool.spec().name;
            pool.verify().map_err(|problem| inconsistent!("pool \"{name}\": {problem}"))?;
        }
        self.verify_shared_ports()?;
        let live = || self.views().flat_map(|pool| pool.jobs.iter());
        let found = live().all(|(_, job)| self.jobs_by_id().get(&job.id) == Some(job));
        ensure!(
            found && live().count() == self.jobs_by_id().len(),
            "live jobs and their ids do not match"
        );
        Ok(())
    }

    /// The pool with this name, or every pool if the name is empty.
    pub(super) fn pools_in(&self, name: &Name) -> Result<impl Iterator<Item = View<'_>>, Refusal> {
        (!name.is_empty()).then(|| self.find_pool(name)).transpose()?;
        Ok(self.views().filter(move |pool| name.is_empty() || pool.spec.name == *name))
    }

    /// The pool's [`PoolSpec::longest_run`](crate::PoolSpec::longest_run). Also `None` if there is no such pool.
    pub fn longest_run(&self, pool: &Name) -> Option<std::time::Duration> {
        self.pools[self.find_pool(pool).ok()?].spec().longest_run()
    }

    /// The index of the pool with this name. An empty name selects the only pool, or else the one called `default`.
    pub(super) fn find_pool(&self, name: &Name) -> Result<usize, Refusal> {
        self.find_pool_among(name, |_| true)
    }

    /// Like [`Fleet::find_pool`], as if only the `allowed` pools existed.
    pub(super) fn find_pool_among(
        &self,
        name: &Name,
        allowed: impl Fn(&Name) -> bool,
    ) -> Result<usize, Refusal> {
        let all = || {
            self.pools
                .iter()
                .map(|pool| &pool.spec().name)
                .enumerate()
                .filter(|(_, own)| allowed(own))
        };
        let found = match name.is_empty() {
            true if all().count() == 1 => all().next(),
            true => all().find(|(_, own)| *own == "default"),
            false => all().find(|(_, own)| *own == name),
        };
        found.map(|(at, _)| at).ok_or_else(|| {
            let known: Vec<_> = all().map(|(_, own)| own.as_str()).collect();
            let problem = match name.is_empty() {
                true => "pool is empty, and none is called \"default\"".into(),
                false => format!("there is no pool {}", Quoted(name)),
            };
            Reason::UnknownPool.refuse(format!("{problem}; the pools are {}", known.join(", ")))
        })
    }
}
