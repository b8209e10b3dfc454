//! Moves a pool's times back, after a run whose clock was ahead.

use std::sync::Arc;
use std::time::Duration;

use super::Pool;
use crate::inconsistent::Checked;
use crate::pool::vms::HostRecord;
use crate::{Attempt, Doubt, Forecast, Job, Move, Stray, Timestamp, Vm};

/// The correction for a clock that was ahead. Times from `from` onwards were read from that clock, and are `by` too
/// late.
#[derive(Clone, Copy)]
pub(crate) struct Shift {
    from: Timestamp,
    by: Duration,
}

impl Pool {
    /// This pool as it would be if the clock had read `now` when it read `stored`.
    pub(crate) fn set_back(&self, stored: Timestamp, now: Timestamp) -> Checked<(Self, Shift)> {
        let mut record = self.record();
        record.ledger.advance(stored);
        let from = record.ledger.gap_around(now).map_or(now, |gap| gap.to);
        let shift = Shift { from, by: stored - now };
        record.ledger.set_back(now, |time| shift.time(time));
        record.idle_since = shift.time(record.idle_since);
        record.failure.iter_mut().for_each(|failure| failure.at = shift.time(failure.at));

        let mut pool = Self::new(record)?;
        for old in self.vms.iter().map(|host| host.record()) {
            let (vm, idle_since) = (shift.vm(&old.vm), shift.time(old.idle_since));
            pool.restore_vm(HostRecord { vm, idle_since, ..*old })?;
        }
        for doubt in self.offerings.doubts() {
            let [at, until, tried] = [doubt.at, doubt.until, doubt.tried].map(|it| shift.time(it));
            pool.restore_doubt(Arc::new(Doubt { at, until, tried, ..(**doubt).clone() }));
        }
        for stray in self.strays.all().values() {
            let since = shift.time(stray.since);
            pool.restore_stray(Arc::new(Stray { since, ..(**stray).clone() }));
        }
        for job in self.jobs.values() {
            pool.restore_job(&shift.job(&Arc::new(job)))?;
        }
        for moving in self.moves.all().values() {
            let (job, deadline) = (shift.job(&moving.job), shift.time(moving.deadline));
            pool.add_move(&Arc::new(Move { job, deadline, ..(**moving).clone() }))?;
        }
        for host in self.vms.iter() {
            let freed = host.ports().map(|ports| ports.freed());
            freed.map_or(Ok(()), |ports| pool.restore_freed_ports(host.vm().id, &ports))?;
        }
        Ok((pool, shift))
    }
}

impl Shift {
    fn time(self, time: Timestamp) -> Timestamp {
        if time >= self.from { time.before(self.by) } else { time }
    }

    pub(crate) fn job(self, job: &Arc<Job>) -> Arc<Job> {
        if job.ended.unwrap_or(job.created) < self.from {
            return job.clone();
        }
        let forecast = job.forecast.map(|it| Forecast { end: self.time(it.end), ..it });
        let (created, ended) = (self.time(job.created), job.ended.map(|time| self.time(time)));
        Arc::new(Job { created, ended, forecast, ..(**job).clone() })
    }

    /// Corrects a VM's times. Its `deadline` stays as it is, because that time comes from the provider's clock.
    pub(crate) fn vm(self, vm: &Vm) -> Arc<Vm> {
        let [closed, accepted, ready] =
            [vm.closed, vm.accepted, vm.ready].map(|it| it.map(|time| self.time(time)));
        let attempt = vm.attempt.clone().map(|it| Attempt { at: self.time(it.at), ..it });
        let opened = self.time(vm.opened);
        Arc::new(Vm { opened, closed, accepted, ready, attempt, ..vm.clone() })
    }
}
