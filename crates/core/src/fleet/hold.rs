//! The *hold* on the VMs of a restored fleet. Those VMs may be running jobs that are newer than the backup. So they
//! take no more jobs, and do not close, until an operator lifts the hold.

use super::Fleet;
use crate::pool::upkeep::Step;
use crate::pool::vms::Set;
use crate::{Name, Refusal, Timestamp, Vm, VmId};

impl Fleet {
    /// Lifts the hold that a restore put on one VM. Returns whether the VM was held.
    pub fn lift_hold(&mut self, id: VmId, now: Timestamp) -> Result<bool, Refusal> {
        self.vm(id)?;
        let Some((pool, _)) = self.find_vm(id).filter(|(_, vm)| vm.is_held()) else {
            return Ok(false);
        };
        self.unhold(pool, id, now);
        self.do_chores(pool, now);
        Ok(true)
    }

    /// Lifts the hold that a restore put on a pool's VMs. Returns how many were held.
    pub fn lift_holds(&mut self, pool: &Name, now: Timestamp) -> Result<u64, Refusal> {
        let pool = self.find_pool(pool)?;
        let lifted = self.unhold_all(pool);
        self.do_chores(pool, now);
        Ok(lifted)
    }

    /// Schedules the lifting of every hold, and returns how many there are.
    pub(super) fn unhold_all(&mut self, pool: usize) -> u64 {
        let held = self.view(pool, self.time).vms.lists().set(Set::Held);
        let (count, steps) = (held.len(), held.iter().copied().map(Step::Lift).collect());
        self.pools[pool].schedule(steps);
        count as u64
    }

    pub(super) fn unhold(&mut self, pool: usize, id: VmId, now: Timestamp) {
        self.emit_quietly(Vm { held: false, ..Vm::clone(self.host(pool, id).vm()) }, now);
    }
}
