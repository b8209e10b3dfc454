//! Keeps every instance on the books until it is seen gone, and the account that they are in.

use std::sync::Arc;

use super::{Fleet, Ownership};
use crate::{
    Change, Name, PoolChange, Quoted, Reason, Refusal, Stray, StrayId, StrayKind, Timestamp, Vm,
};

impl Fleet {
    /// A listing of `pool` shows this instance. It becomes a stray unless it is, or may yet prove to
    /// be, a live VM's own.
    pub fn instance_listed(&mut self, pool: &Name, id: StrayId, address: Name, now: Timestamp) {
        let Some(at) = self.pool_named(pool).filter(|at| !self.pools[*at].strays.contains_key(&id))
        else {
            return;
        };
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
        let dearest = self.pools[at].spec().vm_types.iter().max_by_key(|vm_type| vm_type.price);
        let vm_type = known.or(dearest.cloned()).expect("a pool has a VM type");
        let (pool, serial, reason) = (pool.clone(), self.next_stray(), reason.into());
        self.emit_stray(
            Stray { id, pool, serial, kind, vm_type, address, since: now, reason },
            now,
        );
        // They were opened in the belief that there was room for them.
        while let Some(vm) = self.pools[at].unlaunched_past_limit(self.epoch) {
            let (jobs, reason) = (self.jobs_on(at, vm), "a stray has taken the pool to its limit");
            self.close(at, vm, Some(reason), now);
            self.evict(at, jobs, reason, false, now);
        }
    }

    /// Keeps on the books a VM that has just been reported lost.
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

    /// The stray is seen to be gone.
    pub fn stray_gone(&mut self, pool: &Name, id: StrayId, now: Timestamp) {
        if let Some(at) =
            self.pool_named(pool).filter(|at| self.pools[*at].strays.contains_key(&id))
        {
            self.emit(Change::Pool(pool.clone(), PoolChange::StrayGone(id)), now);
            self.do_chores(at, now);
        }
    }

    /// Has the strangers with this VM id stopped, and returns one. `None` if there is none.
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
        let marked = self
            .pools
            .iter()
            .flat_map(|pool| pool.strays.range(&first..).take_while(|(id, _)| id.vm_id == vm_id));
        marked.map(|(_, stray)| stray.clone()).collect()
    }

    /// Up to `most` strays with serials above `after`, oldest first. An empty `pool` means all.
    pub fn list_strays(
        &self,
        pool: &Name,
        after: u64,
        most: usize,
    ) -> Result<Vec<Arc<Stray>>, Refusal> {
        let all = self.pools_in(pool)?.iter().flat_map(|pool| pool.strays.values());
        let mut strays: Vec<_> = all.filter(|stray| stray.serial > after).cloned().collect();
        strays.sort_by_key(|stray| stray.serial);
        strays.truncate(most);
        Ok(strays)
    }

    /// The account in which a pool may have instances. `None` if it has none, or that is not known.
    pub fn account_in_use(&self, pool: &Name) -> Option<&Name> {
        self.pools[self.pool_named(pool)?].account_in_use()
    }

    /// Records the account that the pool's calls go to. Another would list none of its instances, so
    /// a change is refused while it may have any.
    pub fn set_account(
        &mut self,
        pool: &Name,
        account: &Name,
        now: Timestamp,
    ) -> Result<(), Refusal> {
        let own = &self.pools[self.find_pool(pool)?];
        own.check_account(account)?;
        if own.record.account.as_ref() != Some(account) {
            self.emit(
                Change::Pool(own.spec().name.clone(), PoolChange::Account(account.clone())),
                now,
            );
        }
        Ok(())
    }

    fn next_stray(&self) -> u64 {
        self.pools.iter().map(|pool| pool.last_stray).max().unwrap_or(0) + 1
    }

    fn emit_stray(&mut self, stray: Stray, now: Timestamp) {
        self.emit(Change::Pool(stray.pool.clone(), PoolChange::Stray(Arc::new(stray))), now);
    }
}
