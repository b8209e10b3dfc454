//! Simulates measured sizing. The daemon's own rule decides each job's grant, which is the size that the job really
//! gets. This module models what then happens to the job.
//!
//! A job with too little memory is killed halfway, and runs again with its whole request. A job with too little
//! CPU takes longer in proportion. That is the worst case, since a real task may use idle CPU up to its request.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use fleetfit_core::{Quantity, Resources};
use fleetfit_sizing::{History, Machines, QUEUED_JOBS_TO_RESIZE, Size, Use};
use fleetfit_trace::Trace;
use serde::Serialize;

use crate::Scenario;

/// What sizing did to the jobs of one simulation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Resizing {
    /// Jobs that were granted less than they asked for.
    pub resized_jobs: u64,
    /// Resized jobs that ran out of memory, and ran again.
    pub killed_jobs: u64,
    /// Resized jobs that had less CPU than they would have used.
    pub slowed_jobs: u64,
    /// The total run time of all jobs, including killed runs, divided by their total run time in the trace.
    pub slowdown: f64,
}

pub(crate) struct Sizer<'a> {
    trace: &'a Trace,
    machines: Machines,
    /// What earlier jobs used, by the indexes of their class and demand.
    histories: HashMap<(u32, u32), History>,
    /// The jobs that were killed, and have not yet finished their second run.
    killed: HashSet<usize>,
    queued: BTreeSet<usize>,
    totals: Resizing,
    /// The total run time of the jobs that have ended: as simulated, and as the trace has it.
    seconds: (f64, f64),
}

/// How one run of a job goes.
struct Fate {
    time: Duration,
    is_killed: bool,
    is_slowed: bool,
}

impl<'a> Sizer<'a> {
    pub(crate) fn new(trace: &'a Trace, scenario: &Scenario) -> Self {
        let machines = Machines::in_any_unit(&scenario.spec.vm_types);
        let (histories, killed, queued, totals, seconds) = Default::default();
        Self { trace, machines, histories, killed, queued, totals, seconds }
    }

    /// The size that the job at `index` would be granted at this moment.
    pub(crate) fn grant(&self, index: usize) -> Resources {
        let (asked, key) = (self.asked(index), self.key(index));
        let history =
            key.filter(|_| !self.killed.contains(&index)).and_then(|key| self.histories.get(&key));
        history.map_or_else(
            || asked.clone(),
            |it| it.grant(Size::of(asked), &self.machines).within(asked),
        )
    }

    pub(crate) fn note_queued(&mut self, index: usize) {
        self.queued.insert(index);
    }

    /// The jobs at the front of the queue, whose grants the daemon would reconsider.
    pub(crate) fn first_queued(&self) -> impl Iterator<Item = usize> {
        self.queued.iter().copied().take(QUEUED_JOBS_TO_RESIZE)
    }

    /// Starts a job with this grant, and returns how long it will run.
    pub(crate) fn start(&mut self, index: usize, granted: &Resources) -> Duration {
        self.queued.remove(&index);
        self.fate(index, Size::of(granted)).time
    }

    /// Learns from a run that has ended. Returns whether the job must run again.
    pub(crate) fn end(&mut self, index: usize, granted: &Resources) -> bool {
        let (asked, granted) = (Size::of(self.asked(index)), Size::of(granted));
        let (fate, used, job) =
            (self.fate(index, granted), self.trace.used(index), &self.trace.jobs[index]);
        self.totals.resized_jobs += u64::from(granted != asked);
        self.totals.slowed_jobs += u64::from(fate.is_slowed);
        self.seconds.0 += fate.time.as_secs_f64();
        let history = self.key(index).map(|key| self.histories.entry(key).or_default());
        if fate.is_killed {
            history.into_iter().for_each(History::forget);
            self.totals.killed_jobs += 1;
            self.killed.insert(index);
        } else {
            // An unmeasured job adds nothing to the history, just as a failed task adds nothing in the daemon.
            let history = history.filter(|_| used != Default::default());
            history.into_iter().for_each(|it| {
                it.learn(asked, granted, Use::new(used.cpu, used.memory, fate.time))
            });
            self.seconds.1 += (job.departure - job.arrival).as_secs_f64();
            self.killed.remove(&index);
        }
        fate.is_killed
    }

    pub(crate) fn totals(&self) -> Resizing {
        let slowdown = if self.seconds.1 > 0.0 { self.seconds.0 / self.seconds.1 } else { 1.0 };
        Resizing { slowdown, ..self.totals }
    }

    /// Works out how a run goes with this grant. Use above the request is capped at the request, since the real job ran
    /// with no more than that.
    fn fate(&self, index: usize, granted: Size) -> Fate {
        let (job, used, asked) =
            (&self.trace.jobs[index], self.trace.used(index), Size::of(self.asked(index)));
        let need = |used: Option<Quantity>, asked: Quantity| used.unwrap_or_default().min(asked);
        let (cpu, memory) = (need(used.cpu, asked.cpu), need(used.memory, asked.memory));
        let (is_slowed, is_killed) = (cpu > granted.cpu, memory > granted.memory);
        let mut time = job.departure - job.arrival;
        if is_slowed {
            time = time.mul_f64(cpu.millis() as f64 / granted.cpu.millis() as f64);
        }
        Fate { time: if is_killed { time / 2 } else { time }, is_killed, is_slowed }
    }

    fn asked(&self, index: usize) -> &'a Resources {
        &self.trace.demands[self.trace.jobs[index].demand as usize]
    }

    fn key(&self, index: usize) -> Option<(u32, u32)> {
        let job = &self.trace.jobs[index];
        Some((job.class()?, job.demand))
    }
}
