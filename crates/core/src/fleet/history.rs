//! The jobs and VMs that ended most recently, kept so that retries and look-ups still find them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::job_table::JobTable;
use crate::{Job, JobId, JobSpec, Vm, VmId};

/// How many ended jobs and VMs a fleet remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::exhaustive_structs, reason = "released this way, and frozen")]
pub struct Retention {
    pub jobs: usize,
    pub vms: usize,
}

impl Retention {
    pub const NONE: Self = Self { jobs: 0, vms: 0 };
}

impl Default for Retention {
    fn default() -> Self {
        Self { jobs: 100_000, vms: 10_000 }
    }
}

#[derive(Debug, Default)]
pub(super) struct History {
    pub(super) retention: Retention,
    /// Oldest first.
    pub(super) jobs: imbl::Vector<Arc<Job>>,
    pub(super) vms: imbl::Vector<Arc<Vm>>,
    job_by_id: JobTable<Arc<Job>>,
    /// Ended jobs that have a request id, and whose job id has since been used by another ended job.
    earlier_by_request: JobTable<Arc<Job>, true>,
    vm_by_id: BTreeMap<VmId, Arc<Vm>>,
}

impl History {
    pub(super) fn new(retention: Retention) -> Self {
        Self { retention, ..Self::default() }
    }

    pub(super) fn add_job(&mut self, job: &Arc<Job>) {
        if self.retention.jobs == 0 {
            return;
        }
        self.jobs.push_back(job.clone());
        if let Some(earlier) = self.job_by_id.insert(job.clone())
            && !earlier.spec.request_id.is_empty()
        {
            self.earlier_by_request.insert(earlier);
        }
        if self.jobs.len() > self.retention.jobs
            && let Some(oldest) = self.jobs.pop_front()
            && self.job_by_id.remove(&oldest).is_none()
        {
            self.earlier_by_request.remove(&oldest);
        }
    }

    pub(super) fn add_vm(&mut self, vm: &Arc<Vm>) {
        self.vms.push_back(vm.clone());
        self.vm_by_id.insert(vm.id, vm.clone());
        if self.vms.len() > self.retention.vms
            && let Some(oldest) = self.vms.pop_front()
        {
            self.vm_by_id.remove(&oldest.id);
        }
    }

    /// The last job to end with this id.
    pub(super) fn job(&self, id: &JobId) -> Option<&Arc<Job>> {
        self.job_by_id.get(id)
    }

    /// The ended job that this very request placed.
    pub(super) fn placed_by(&self, request: &JobSpec) -> Option<&Arc<Job>> {
        let last =
            Some(request).filter(|it| !it.request_id.is_empty()).and_then(|it| self.job(&it.id))?;
        match last.spec.request_id == request.request_id {
            true => Some(last),
            false => self.earlier_by_request.find((&request.id, &request.request_id)),
        }
    }

    pub(super) fn vm(&self, id: VmId) -> Option<&Arc<Vm>> {
        self.vm_by_id.get(&id)
    }
}
