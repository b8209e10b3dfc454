//! Tracks [strays](crate::Stray), so that every cloud instance is counted until it is seen to be gone. Also tracks the
//! cloud account that a pool's instances are in.

use std::sync::Arc;

use super::{Fleet, Ownership};
use crate::pool::View;
use crate::pool::launch::opening::unlaunched_past_limit;
use crate::{
    Change, Launch, Name, PoolChange, Quoted, Reason, Refusal, Stray, StrayId, StrayKind,
    Timestamp, Vm,
};

impl Fleet {
    /// Reports an instance that the provider listed for `pool`. The instance becomes a stray unless it belongs to a
    /// live VM, or may yet turn out to.
    pub fn instance_listed(&mut self, pool: &Name, id: StrayId, address: Name, now: Timestamp) {
        let Some(at) = self.pool_named(pool).filter(|at| !self.has_stray(*at, &id)) else { return };
        let vm_id = id.vm_id.parse().ok();
        let (kind, reason) = match vm_id.map_or(Ownership::Stranger, |vm_id| self.ownership(vm_id))
        {
            Ownership::Live(vm) if vm.provider_id().is_none_or(|own| *own == id.provider_id) => {
                return;
            }
            Ownership::Live(_) => (StrayKind::Duplicate, "it is a second instance of the VM"),
            Ownership::Ended => (StrayKind::Orphan, "it is left over from a VM that has ended"),
            Ownership::Stranger => (StrayKind::Stranger, "it is not in this fleet's history"),
        };
        let known = vm_id.and_then(|vm_id| self.vm(vm_id).ok()).map(|view| view.vm.vm_type.clone());
        let priciest = self.pools[at].spec().vm_types.iter().max_by_key(|vm_type| vm_type.price);
        let vm_type = known.or(priciest.cloned()).expect("a pool has a VM type");
        let (pool, serial, reason) = (pool.clone(), self.next_stray(), reason.into());
        self.emit_stray(
            Stray { id, pool, serial, kind, vm_type, address, since: now, reason },
            now,
        );
        // The stray may have used up the limits. VMs that were opened within them but are not yet launched then close.
        while let Some(vm) = unlaunched_past_limit(&self.view(at, now), self.epoch) {
            let (jobs, reason) = (self.jobs_on(at, vm), "a stray has taken the pool to its limit");
            self.close(at, vm, Some(reason), now);
            self.evict(at, jobs, reason, false, now);
        }
    }

    /// Makes a stray of a VM that has just been reported lost, since it may still be running.
    pub(super) fn keep_lost(&mut self, vm: &Vm, reason: &str, now: Timestamp) {
        let Some((provider_id, since)) = vm.provider_id().cloned().zip(vm.billed_from()) else {
            return;
        };
        let stray = Stray {
            id: StrayId { vm_id: vm.id.to_string().into(), provider_id },
            pool: vm.pool.clone(),
            serial: self.next_stray(),
            kind: StrayKind::Lost,
            vm_type: vm.vm_type.clone(),
            address: vm.address.clone(),
            since,
            reason: reason.into(),
        };
        self.emit_stray(stray, now);
    }

    /// Reports that a stray is gone.
    pub fn stray_gone(&mut self, pool: &Name, id: StrayId, now: Timestamp) {
        if let Some(at) = self.pool_named(pool).filter(|at| self.has_stray(*at, &id)) {
            self.emit_pool(at, PoolChange::StrayGone(id), now);
            self.do_chores(at, now);
        }
    }

    /// Marks the [strangers](StrayKind::Stranger) with this VM id to be stopped, which takes `force`. Returns one of
    /// them, or `None` if there are none.
    pub fn close_stranger(
        &mut self,
        vm_id: &str,
        force: bool,
        now: Timestamp,
    ) -> Result<Option<Arc<Stray>>, Refusal> {
        let strangers = |fleet: &Self| {
            let found = fleet.strays_of(vm_id).into_iter();
            found.filter(|stray| matches!(stray.kind, StrayKind::Stranger | StrayKind::Dismissed))
        };
        for stranger in strangers(self).filter(|stray| stray.is_kept()) {
            if !force {
                return Err(Reason::JobsRunning.refuse(format!(
                    "{} is not in this fleet's history, and may be running jobs; set force to stop it",
                    Quoted(vm_id)
                )));
            }
            let (kind, reason) = (StrayKind::Dismissed, "an operator closed the VM".into());
            self.emit_stray(Stray { kind, reason, ..(*stranger).clone() }, now);
        }
        Ok(strangers(self).next())
    }

    /// The strays that are marked with this VM id.
    pub fn strays_of(&self, vm_id: &str) -> Vec<Arc<Stray>> {
        let first = StrayId { vm_id: vm_id.into(), provider_id: Name::default() };
        let from_first = self.views().map(|pool| pool.strays.all().range(&first..));
        let marked = from_first.flat_map(|it| it.take_while(|(id, _)| id.vm_id == vm_id));
        marked.map(|(_, stray)| stray.clone()).collect()
    }

    /// Up to `most` strays with serials above `after`, oldest first. An empty `pool` means all.
    pub fn list_strays(
        &self,
        pool: &Name,
        after: u64,
        most: usize,
    ) -> Result<Vec<Arc<Stray>>, Refusal> {
        let all = self.pools_in(pool)?.flat_map(|pool| pool.strays.all().values());
        let mut strays: Vec<_> = all.filter(|stray| stray.serial > after).cloned().collect();
        strays.sort_by_key(|stray| stray.serial);
        strays.truncate(most);
        Ok(strays)
    }

    /// The cloud account in which a pool may have instances. `None` if it has no instances, or the account is not
    /// known.
    pub fn account_in_use(&self, pool: &Name) -> Option<&Name> {
        account_in_use(&self.view(self.pool_named(pool)?, self.time))
    }

    /// Records the cloud account that the pool's calls go to. A change is refused while the pool may have instances,
    /// because a listing of another account would not show them.
    pub fn set_account(
        &mut self,
        pool: &Name,
        account: &Name,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let pool = self.find_pool(pool)?;
        check_account(&self.view(pool, now), account)?;
        if self.view(pool, now).offerings.account() != Some(account) {
            self.emit_pool(pool, PoolChange::Account(account.clone()), now);
        }
        Ok(())
    }

    fn has_stray(&self, pool: usize, id: &StrayId) -> bool {
        self.view(pool, self.time).strays.all().contains_key(id)
    }

    fn next_stray(&self) -> u64 {
        self.views().map(|pool| pool.strays.last_serial()).max().unwrap_or(0) + 1
    }

    fn emit_stray(&mut self, stray: Stray, now: Timestamp) {
        self.emit(Change::Pool(stray.pool.clone(), PoolChange::Stray(Arc::new(stray))), now);
    }
}

fn account_in_use<'a>(pool: &View<'a>) -> Option<&'a Name> {
    let has_launched = || pool.vms.iter().any(|host| host.vm().launch != Launch::Pending);
    pool.offerings.account().filter(|_| !pool.strays.all().is_empty() || has_launched())
}

/// Refuses a change of account while the pool may have instances in the old one.
pub(super) fn check_account(pool: &View, new: &Name) -> Result<(), Refusal> {
    let Some(old) = account_in_use(pool).filter(|old| *old != new) else { return Ok(()) };
    Err(Reason::PoolInUse.refuse(format!(
        "pool \"{0}\" would move to account {new}, but still has VMs in account {old}; \
         go back to that account, run `fleetfit shutdown {0}`, and change it once they have stopped",
        pool.spec.name
    )))
}
