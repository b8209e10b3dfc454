//! Handles VMs that are running, but should get no more jobs. They drain, so that no job is ended on mere suspicion.

use std::sync::Arc;

use super::{Fleet, Released};
use crate::{
    Job, JobId, JobState, Quoted, Reason, Refusal, Timestamp, Vm, VmEvent, VmId, VmState, limits,
};

/// A VM drains when this many of its jobs in a row are released with a report that the VM was at fault.
const MAX_FAULTS: u8 = 3;

impl Fleet {
    /// Drains a VM that is sick, or that its provider will take away at `deadline`. If the VM is draining already,
    /// watchers are told again only if the deadline is new or earlier.
    pub fn vm_unfit(
        &mut self,
        id: VmId,
        reason: &str,
        deadline: Option<Timestamp>,
        now: Timestamp,
    ) {
        if let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.is_news(deadline)) {
            let unfit = Vm { draining: true, reason: reason.into(), deadline, ..(*vm).clone() };
            self.emit_vm(pool, VmEvent::Draining, unfit, now);
            if vm.state == VmState::Ready {
                self.count_early_end(pool, &vm, reason, now);
            }
            self.do_chores(pool, now);
        }
    }

    /// Like [`Fleet::release`], for a job whose caller says that the VM was at fault. `fault` describes the problem.
    pub fn release_with_fault(
        &mut self,
        id: &JobId,
        fault: &str,
        now: Timestamp,
    ) -> Result<Released, Refusal> {
        self.release_blaming(id, fault, false, now)
    }

    /// Like [`Fleet::release_with_fault`], for a fault that every later job would meet, such as a full disk. The VM
    /// drains at once.
    pub fn release_from_unfit_vm(
        &mut self,
        id: &JobId,
        fault: &str,
        now: Timestamp,
    ) -> Result<Released, Refusal> {
        self.release_blaming(id, fault, true, now)
    }

    fn release_blaming(
        &mut self,
        id: &JobId,
        fault: &str,
        is_unfit: bool,
        now: Timestamp,
    ) -> Result<Released, Refusal> {
        if fault.len() > limits::FAULT_BYTES {
            let (bytes, most) = (fault.len(), limits::FAULT_BYTES);
            return Err(Reason::InvalidField
                .refuse(format!("vm_fault has {bytes} bytes; the limit is {most}")));
        }
        let job = self.job(id)?;
        if job.state != JobState::Running {
            return self.release(id, now);
        }
        let (pool, vm) = self.find_vm(job.vm).expect("a running job has a VM");
        let faults = vm.faults.saturating_add(1);
        self.emit_quietly(Vm { faults, ..(*vm).clone() }, now);
        if is_unfit {
            self.mark_draining(
                pool,
                vm.id,
                &format!("a job found it unfit: {}", Quoted(fault)),
                now,
            );
        } else if faults >= MAX_FAULTS {
            let reason =
                format!("{faults} jobs in a row blamed it; the last said {}", Quoted(fault));
            self.mark_draining(pool, vm.id, &reason, now);
        }
        let reason = format!("its VM was at fault: {fault}");
        Ok(self.release_live(Arc::unwrap_or_clone(job), &reason, now))
    }

    /// Resets the count of faults of a job's VM, because this job has ended without one.
    pub(super) fn forgive(&mut self, job: &Job, now: Timestamp) {
        let host = self.views().find_map(|pool| pool.vms.get(job.vm));
        if let Some(vm) = host.map(|host| host.vm()).filter(|vm| vm.faults > 0) {
            self.emit_quietly(Vm { faults: 0, ..(**vm).clone() }, now);
        }
    }
}
