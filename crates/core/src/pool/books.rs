//! Whatever may be running in a pool: its VMs, launched or not, and its strays.

use std::sync::Arc;

use super::Pool;
use crate::{Epoch, Launch, Name, Reason, Refusal, Stray, StrayId, VmId};

impl Pool {
    /// What counts towards `max_vms`.
    pub(crate) fn on_the_books(&self) -> u64 {
        (self.hosts.len() + self.strays.len()) as u64
    }

    /// While the pool is past a limit, the newest of its VMs that this run opened and has not launched.
    pub(crate) fn unlaunched_past_limit(&self, epoch: Epoch) -> Option<VmId> {
        let spec = self.spec();
        let is_past = spec.max_vms.is_some_and(|most| self.on_the_books() > most)
            || spec.max_price.is_some_and(|most| self.record.ledger.committed_rate > most.nanos());
        let is_unlaunched =
            |id: &VmId| id.epoch == epoch && self.hosts[id].vm().launch == Launch::Pending;
        is_past.then(|| self.sets.starting.iter().copied().rfind(is_unlaunched))?
    }

    pub(super) fn apply_stray(&mut self, stray: &Arc<Stray>) {
        if !self.strays.contains_key(&stray.id) {
            self.record.ledger.stray_found(stray);
        }
        self.restore_stray(stray);
    }

    /// Adds a stray as a snapshot is read. The totals already count it.
    pub(crate) fn restore_stray(&mut self, stray: &Arc<Stray>) {
        self.last_stray = self.last_stray.max(stray.serial);
        self.strays.insert(stray.id.clone(), stray.clone());
    }

    pub(super) fn remove_stray(&mut self, id: &StrayId) -> Option<()> {
        self.record.ledger.stray_gone(&*self.strays.remove(id)?);
        Some(())
    }

    pub(crate) fn account_in_use(&self) -> Option<&Name> {
        let launched = || self.hosts.iter().any(|host| host.vm().launch != Launch::Pending);
        self.record.account.as_ref().filter(|_| !self.strays.is_empty() || launched())
    }

    pub(crate) fn check_account(&self, new: &Name) -> Result<(), Refusal> {
        let Some(old) = self.account_in_use().filter(|old| *old != new) else { return Ok(()) };
        Err(Reason::PoolInUse.refuse(format!(
            "pool \"{0}\" would move to account {new}, but still has VMs in account {old}; \
             go back to that account, run `fleetfit shutdown {0}`, and change it once they have stopped",
            self.spec().name
        )))
    }
}
