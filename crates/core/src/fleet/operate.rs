//! What operators ask of the fleet: configure, drain, close, shut down and resume.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Fleet;
use super::strays::check_account;
use crate::pool::launch::zones;
use crate::{
    Change, JobState, Launch, Name, PoolChange, PoolSpec, Price, Reason, Refusal, Timestamp, Vm,
    VmEvent, VmId, VmView,
};

impl Fleet {
    /// Makes these the fleet's pools. Live VMs keep the type that they were opened with. A change
    /// that would leave VMs with nothing to stop them is refused whole.
    pub fn configure(&mut self, specs: &[PoolSpec], now: Timestamp) -> Result<(), Refusal> {
        self.check_pools(specs)?;
        let names = self.pools.iter().map(|pool| pool.spec().name.clone());
        let removed: Vec<_> =
            names.filter(|old| specs.iter().all(|new| new.name != *old)).collect();
        for name in removed {
            self.emit(Change::Pool(name, PoolChange::Removed), now);
        }
        for spec in specs {
            if self.pool_named(&spec.name).is_none_or(|pool| self.pools[pool].spec() != spec) {
                let change = PoolChange::Configured(Arc::new(spec.clone()));
                self.emit(Change::Pool(spec.name.clone(), change), now);
            }
        }
        for pool in 0..self.pools.len() {
            for vm in self.vm_records(&self.pools[pool].spec().name) {
                if vm.launch == Launch::Pending
                    && zones::is_clearance_stale(&self.view(pool, now), &vm)
                {
                    self.block(pool, vm.id, "its zone is no longer configured", now);
                }
            }
            self.fail_queued_misfits(pool, now);
            self.do_chores(pool, now);
        }
        Ok(())
    }

    /// Takes new prices for a pool's spot types, by name. Live VMs keep those that they were opened with.
    pub fn set_spot_prices(&mut self, pool: &Name, prices: &BTreeMap<Name, Price>, now: Timestamp) {
        let Some(at) = self.pool_named(pool) else { return };
        let mut spec = self.pools[at].spec().clone();
        for vm_type in spec.vm_types.iter_mut().filter(|vm_type| vm_type.spot) {
            Arc::make_mut(vm_type).price =
                prices.get(&vm_type.name).copied().unwrap_or(vm_type.price);
        }
        if spec != *self.pools[at].spec() && spec.validate().is_ok() {
            self.emit_pool(at, PoolChange::Configured(Arc::new(spec)), now);
            self.do_chores(at, now);
        }
    }

    /// Whether [`Fleet::configure`] would take these pools.
    pub fn check_pools(&self, specs: &[PoolSpec]) -> Result<(), Refusal> {
        for spec in specs {
            let invalid =
                |cause| Reason::InvalidField.refuse(format!("pools.{}.{cause}", spec.name));
            spec.validate().map_err(invalid)?;
        }
        for pool in self.views() {
            let (old, vms) = (pool.spec, pool.instances());
            let new = specs.iter().find(|spec| spec.name == old.name);
            let change = match new {
                None => "is no longer configured".into(),
                Some(new) if new.provider == old.provider => {
                    new.launching.account.iter().try_for_each(|new| check_account(&pool, new))?;
                    continue;
                }
                Some(new) => format!("now has the provider {}", new.provider),
            };
            if vms > 0 || !pool.jobs.is_empty() {
                let queued = if vms == 0 { ", and jobs that wait for one" } else { "" };
                return Err(Reason::PoolInUse.refuse(format!(
                    "pool \"{}\" {change}, but still has {vms} VM(s) at {}{queued}; put its settings back, \
                     run `fleetfit shutdown {0}`, and change them once its VMs have stopped",
                    old.name, old.provider
                )));
            }
        }
        Ok(())
    }

    /// The VM takes no new jobs, and closes when its last one ends.
    pub fn drain_vm(&mut self, id: VmId, now: Timestamp) -> Result<VmView, Refusal> {
        if let Some((pool, _)) = self.find_vm(id) {
            self.mark_draining(pool, id, "an operator drained it", now);
            self.do_chores(pool, now);
        }
        self.vm(id)
    }

    /// Closes a VM now. Waiting jobs are placed again; running ones are lost, which takes `force`.
    pub fn close_vm(&mut self, id: VmId, force: bool, now: Timestamp) -> Result<VmView, Refusal> {
        if let Some((pool, vm)) = self.find_vm(id).filter(|(_, vm)| vm.state.is_open()) {
            if vm.held && !force {
                return Err(Reason::JobsRunning.refuse(format!(
                    "{id} is held after a restore, and may be running jobs that this fleet does not know; \
                     lift the hold, or set force to end them"
                )));
            }
            let jobs = self.jobs_on(pool, id);
            // A caller that was asked to move a job here may have started it already.
            let (moves, incoming) =
                (self.view(pool, now).moves.all(), self.host(pool, id).incoming());
            let running = jobs.iter().filter(|job| job.state == JobState::Running).count()
                + incoming.iter().filter(|serial| moves[serial].is_asked).count();
            if running > 0 && !force {
                return Err(Reason::JobsRunning.refuse(format!(
                    "{id} is running {running} job(s); drain it, or set force to end them"
                )));
            }
            let reason = "an operator closed the VM";
            self.close(pool, id, Some(reason), now);
            self.evict(pool, jobs, reason, false, now);
        }
        self.vm(id)
    }

    /// The pool refuses new jobs, its queued jobs fail and every VM drains. With `force`, its jobs end now, and no VM stays held.
    pub fn shut_down(&mut self, name: &Name, force: bool, now: Timestamp) -> Result<(), Refusal> {
        let pool = self.find_pool(name)?;
        self.set_shut_down(pool, true, now);
        let reason = "an operator shut the pool down";
        for id in self.view(pool, now).vms.ids() {
            self.mark_draining(pool, id, reason, now);
        }
        if force {
            self.unhold_all(pool, now);
        }
        let jobs = match force {
            true => self.view(pool, now).jobs.values().collect(),
            false => self.queued_jobs(pool),
        };
        for job in jobs {
            let running = job.state == JobState::Running;
            self.end_job(job, if running { JobState::Lost } else { JobState::Failed }, reason, now);
        }
        self.do_chores(pool, now);
        Ok(())
    }

    /// The pool takes jobs again. VMs that are draining go on draining.
    pub fn resume(&mut self, name: &Name, now: Timestamp) -> Result<(), Refusal> {
        let pool = self.find_pool(name)?;
        self.set_shut_down(pool, false, now);
        self.do_chores(pool, now);
        Ok(())
    }

    fn set_shut_down(&mut self, pool: usize, shut_down: bool, now: Timestamp) {
        if self.view(pool, now).activity.is_shut_down() != shut_down {
            let change = if shut_down { PoolChange::ShutDown } else { PoolChange::Resumed };
            self.emit_pool(pool, change, now);
        }
    }

    pub(super) fn mark_draining(&mut self, pool: usize, id: VmId, reason: &str, now: Timestamp) {
        let vm = self.host(pool, id).vm();
        if vm.state.is_open() && !vm.draining {
            let vm = Vm { draining: true, reason: reason.into(), ..(**vm).clone() };
            self.emit_vm(pool, VmEvent::Draining, vm, now);
        }
    }
}
