//! What operators ask of the fleet: configure, drain, close, shut down and resume.

use std::sync::Arc;

use super::Fleet;
use super::strays::check_account;
use crate::pool::upkeep::Step;
use crate::pool::vms::Set;
use crate::{
    Change, JobState, Name, PoolChange, PoolSpec, Reason, Refusal, Timestamp, Vm, VmEvent, VmId,
    VmView,
};

impl Fleet {
    /// Replaces the fleet's pools with `specs`. Live VMs keep the type that they were opened with. The whole change is
    /// refused if it would leave VMs that no pool could stop.
    pub fn configure(&mut self, specs: &[PoolSpec], now: Timestamp) -> Result<(), Refusal> {
        self.check_pools(specs)?;
        let names = self.pools.iter().map(|pool| pool.spec().name.clone());
        let removed: Vec<_> =
            names.filter(|old| specs.iter().all(|new| new.name != *old)).collect();
        for name in removed {
            self.emit(Change::Pool(name, PoolChange::Removed), now);
        }
        for spec in specs {
            let pool = self.pool_named(&spec.name).map(|pool| self.view(pool, now));
            // VMs with a shorter lifetime than the new one must drain, or they would take jobs until the moment they
            // end.
            let short_lived = pool
                .as_ref()
                .filter(|it| it.spec.has_shorter_lifetime_than(spec))
                .map(|it| it.vms.ids());
            if pool.is_none_or(|pool| *pool.catalog.market().settings(pool.spec) != *spec) {
                let change = PoolChange::Configured(Arc::new(spec.clone()));
                self.emit(Change::Pool(spec.name.clone(), change), now);
            }
            for vm in short_lived.unwrap_or_default() {
                let pool = self.pool_named(&spec.name).expect("it is configured");
                self.mark_draining(pool, vm, "it was launched with a shorter max_vm_lifetime", now);
            }
        }
        for pool in 0..self.pools.len() {
            let view = self.view(pool, now);
            let starting = view.vms.lists().set(Set::Starting).iter().copied();
            let zones = starting.map(Step::CheckZone).collect();
            let queued = view.queue.serials().map(Step::CheckQueued).collect();
            self.pools[pool].schedule(zones);
            self.pools[pool].schedule(queued);
            self.do_chores(pool, now);
        }
        Ok(())
    }

    /// Checks whether [`Fleet::configure`] would accept these pools.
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

    /// Drains a VM: it takes no new jobs, and closes when its last job ends.
    pub fn drain_vm(&mut self, id: VmId, now: Timestamp) -> Result<VmView, Refusal> {
        if let Some((pool, _)) = self.find_vm(id) {
            self.mark_draining(pool, id, "an operator drained it", now);
            self.do_chores(pool, now);
        }
        self.vm(id)
    }

    /// Closes a VM at once. Its waiting jobs are placed again. Its running jobs are lost, so a VM that has any closes
    /// only with `force`.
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

    /// Shuts a pool down: it refuses new jobs, its queued jobs fail, and every VM drains. With `force`, all its jobs
    /// end at once, and every hold from a restore is lifted.
    pub fn shut_down(&mut self, name: &Name, force: bool, now: Timestamp) -> Result<(), Refusal> {
        let pool = self.find_pool(name)?;
        self.set_shut_down(pool, true, now);
        if force && !self.view(pool, now).activity.is_forced() {
            self.emit_pool(pool, PoolChange::Forced, now);
        }
        self.wind_down(pool, force);
        self.do_chores(pool, now);
        Ok(())
    }

    /// Schedules what a shutdown does to each VM and job.
    pub(super) fn wind_down(&mut self, pool: usize, force: bool) {
        let view = self.view(pool, self.time);
        let drains = view.vms.ids().into_iter().map(Step::Drain).collect();
        let ends = match force {
            true => view.jobs.serials().map(Step::End).collect(),
            false => view.queue.serials().map(Step::End).collect(),
        };
        self.pools[pool].schedule(drains);
        if force {
            self.unhold_all(pool);
        }
        self.pools[pool].schedule(ends);
    }

    /// Lets a pool that was shut down take jobs again. VMs that are draining go on draining.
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
