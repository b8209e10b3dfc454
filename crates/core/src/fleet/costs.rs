//! Feeds the [meter](crate::costs) as events are applied, and reads it.

use std::sync::Arc;

use super::{Fleet, Item};
use crate::costs::{Meter, MeterRecord};
use crate::inconsistent::Checked;
use crate::{
    Change, CostSettings, Job, JobState, Name, PoolChange, Resources, Statement, Timestamp, VmId,
};

impl Fleet {
    /// Starts to track costs, or continues with other settings. All that was spent before tracking first started is
    /// recorded as one unattributed sum.
    pub fn keep_costs(&mut self, settings: &CostSettings, now: Timestamp) {
        if self.meter.settings().is_none_or(|own| **own != *settings) {
            self.emit_metered(Arc::new(settings.clone()), now);
        }
    }

    /// The fleet's costs up to `now`, day by day. The result is a copy that is quick to take, and can be read later.
    pub fn statement(&self, now: Timestamp) -> Statement {
        self.meter.statement(now)
    }

    /// What a job of this size would have cost by `now`, had it run on this VM since the VM's first job began. A job's
    /// own cost is the reading at its end less the reading at its start.
    ///
    /// `None` if the VM has run no job, has no price, or ended more than a moment ago.
    pub fn cost_reading(&self, vm: VmId, size: &Resources, now: Timestamp) -> Option<f64> {
        self.meter.reading(vm, size, now)
    }

    /// Emits an event on each day that the daemon runs, so that a gap of days in the journal means that it was down.
    pub(super) fn note_new_day(&mut self, now: Timestamp) {
        if let Some(settings) = self.meter.settings().filter(|_| self.meter.is_new_day(now)) {
            self.emit_metered(settings.clone(), now);
        }
    }

    fn emit_metered(&mut self, settings: Arc<CostSettings>, now: Timestamp) {
        self.emit(Change::Pool(Name::default(), PoolChange::Metered(settings)), now);
    }

    /// Applies a change, and gives the meter the resulting difference in the pool's bill. The tracked costs thus always
    /// add up to that bill, whatever the billing rules are.
    pub(super) fn apply_with_costs(&mut self, change: &Change) -> Checked {
        let now = self.time;
        if self.meter.settings().is_none() {
            return self.apply_with_ports(change);
        }
        self.meter.advance(now);
        let (pool, vm_type, then) = match (change, change.vm()) {
            (_, Some(vm)) => (&vm.pool, Some(vm.vm_type.name.clone()), now),
            (Change::Pool(pool, PoolChange::Stray(it)), _) => {
                (pool, Some(it.vm_type.name.clone()), now)
            }
            (Change::Pool(pool, PoolChange::StrayGone(id)), _) => {
                let stray = self
                    .views()
                    .filter(|it| it.spec.name == *pool)
                    .find_map(|it| it.strays.all().get(id));
                (pool, stray.map(|it| it.vm_type.name.clone()), now)
            }
            (Change::Pool(pool, PoolChange::SetBack(stored)), _) => {
                self.meter.set_back(*stored, now);
                (pool, None, *stored)
            }
            _ => return self.apply_with_ports(change),
        };
        let before = self.bill_of(pool, then);
        self.apply_with_ports(change)?;
        let after = self.bill_of(pool, now);
        self.meter.add_to_bill(
            vm_type.map(|it| (pool.clone(), it)),
            (after.0 - before.0, after.1 - before.1),
            now,
        );
        change.vm().filter(|vm| vm.state.has_ended()).inspect(|vm| self.meter.vm_ended(vm.id, now));
        Ok(())
    }

    pub(super) fn apply_metered(&mut self, settings: &Arc<CostSettings>) {
        let now = self.time;
        match self.meter.settings() {
            Some(own) if own == settings => return,
            Some(_) => self.meter.change_settings(settings.clone(), now),
            None => {
                self.meter = Meter::new(settings.clone(), now);
                for pool in self.pools.iter().map(|pool| pool.view(now)) {
                    self.meter.add_to_bill(None, (signed(pool.ledger.bill(now).0), 0), now);
                    let vms = pool
                        .vms
                        .iter()
                        .map(|host| host.vm())
                        .filter(|vm| vm.billed_from().is_some());
                    for vm_type in vms
                        .map(|vm| &vm.vm_type)
                        .chain(pool.strays.all().values().map(|it| &it.vm_type))
                    {
                        let item = (pool.spec.name.clone(), vm_type.name.clone());
                        self.meter.add_to_bill(Some(item), (0, signed(vm_type.price.nanos())), now);
                    }
                }
            }
        }
        for pool in self.pools.iter().map(|pool| pool.view(now)) {
            for job in pool.jobs.values().filter(|job| job.state == JobState::Running) {
                pool.vms.get(job.vm).inspect(|host| self.meter.job_began(&job, host.vm(), now));
            }
        }
    }

    /// Follows a change to a job's record. A job pays only while it runs, and only for the VM that it runs on.
    pub(super) fn meter_job(&mut self, old: Option<&Job>, new: &Job) {
        let (now, runs) = (self.time, |job: &&Job| job.state == JobState::Running);
        if self.meter.settings().is_none() {
            return;
        }
        old.filter(runs).inspect(|old| self.meter.job_ended(old, now));
        if runs(&new)
            && let Some(host) = self.pools.iter().find_map(|pool| pool.view(now).vms.get(new.vm))
        {
            self.meter.job_began(new, host.vm(), now);
        }
    }

    pub(super) fn cost_items(&self) -> Vec<Item> {
        let Some((record, days)) = self.meter.record(self.time) else { return Vec::new() };
        let days = days.into_iter().map(|(number, day)| Item::CostDay(number, day));
        [Item::Meter(record.into())].into_iter().chain(days).collect()
    }

    /// Restores the meter from a snapshot. This must come after the VMs are restored, and before the jobs are.
    pub(super) fn restore_meter(&mut self, record: MeterRecord) {
        self.meter = Meter::restore(record, self.time, |id| Some(self.find_vm(id)?.1));
    }

    /// What a pool has spent by `time`, and what it costs an hour.
    fn bill_of(&self, pool: &Name, time: Timestamp) -> (i128, i128) {
        let bill = self.views().find(|it| it.spec.name == *pool).map(|it| it.ledger.bill(time));
        bill.map(|(spent, rate)| (signed(spent), signed(rate))).unwrap_or_default()
    }
}

fn signed(amount: u128) -> i128 {
    amount.try_into().unwrap_or(i128::MAX)
}
