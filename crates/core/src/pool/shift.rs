//! Moves a pool's times back, after a run whose clock was ahead.

use std::sync::Arc;
use std::time::Duration;

use super::{Gap, HostRecord, Pool};
use crate::{Attempt, Doubt, Forecast, Job, Move, Stray, Timestamp, Vm};

/// Times from `from` on were read from the wrong clock, and are too late by `by`.
#[derive(Clone, Copy)]
pub(crate) struct Shift {
    from: Timestamp,
    by: Duration,
}

impl Pool {
    /// The gap that `now` falls in, as the pool is at `stored`.
    pub(crate) fn gap_around(&self, now: Timestamp, stored: Timestamp) -> Option<Gap> {
        let mut ledger = self.record.ledger.clone();
        ledger.advance(stored);
        ledger.gap_around(now).cloned()
    }

    /// This pool as it would be had the clock read `now` when it read `stored`.
    pub(crate) fn set_back(&self, stored: Timestamp, now: Timestamp) -> Option<(Self, Shift)> {
        let mut record = self.record.clone();
        record.ledger.advance(stored);
        let shift = Shift {
            from: record.ledger.gap_around(now).map_or(now, |gap| gap.to),
            by: stored - now,
        };
        record.ledger.set_back(now, |time| shift.time(time));
        record.idle_since = shift.time(record.idle_since);
        record.failure.iter_mut().for_each(|failure| failure.at = shift.time(failure.at));

        let mut pool = Self::new(record)?;
        for HostRecord { vm, turn, last_placed, idle_since } in
            self.hosts.iter().map(|host| host.record.clone())
        {
            pool.add_host(HostRecord {
                vm: Arc::new(shift.vm(&vm)),
                turn,
                last_placed,
                idle_since: shift.time(idle_since),
            })?;
        }
        for doubt in self.doubts.values() {
            let [at, until, tried] =
                [doubt.at, doubt.until, doubt.tried].map(|time| shift.time(time));
            pool.add_doubt(&Arc::new(Doubt { at, until, tried, ..(**doubt).clone() }));
        }
        for stray in self.strays.values() {
            pool.restore_stray(&Arc::new(Stray {
                since: shift.time(stray.since),
                ..(**stray).clone()
            }));
        }
        for job in self.jobs.values() {
            pool.restore_job(&shift.job(&Arc::new(job)))?;
        }
        for moving in self.moves.all.values() {
            let (job, deadline) = (shift.job(&moving.job), shift.time(moving.deadline));
            pool.restore_move(&Arc::new(Move { job, deadline, ..(**moving).clone() }))?;
        }
        Some((pool, shift))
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

    /// A deadline is by the provider's clock, and stays.
    pub(crate) fn vm(self, vm: &Vm) -> Vm {
        let [closed, accepted, ready] =
            [vm.closed, vm.accepted, vm.ready].map(|it| it.map(|time| self.time(time)));
        let attempt = vm.attempt.clone().map(|it| Attempt { at: self.time(it.at), ..it });
        Vm { opened: self.time(vm.opened), closed, accepted, ready, attempt, ..vm.clone() }
    }
}
