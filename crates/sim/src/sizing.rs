//! Measured sizing in a simulation. The daemon's own rule gives the grants, and this says what follows from them.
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
    /// Those of them that ran out of memory, and ran again.
    pub killed_jobs: u64,
    /// Those of them that had less CPU than they would have used.
    pub slowed_jobs: u64,
    /// How many times as long all jobs took together, with the runs that were killed.
    pub slowdown: f64,
}

pub(crate) struct Sizer<'a> {
    trace: &'a Trace,
    machines: Machines,
    /// By class and demand.
    histories: HashMap<(u32, u32), History>,
    /// The jobs that have been killed, and have not yet ended.
    killed: HashSet<usize>,
    queued: BTreeSet<usize>,
    totals: Resizing,
    /// How long the jobs that have ended took, and how long the trace says.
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

    /// What the job at `index` is granted just now.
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

    /// The queued jobs that the daemon would now look at again.
    pub(crate) fn first_queued(&self) -> impl Iterator<Item = usize> {
        self.queued.iter().copied().take(QUEUED_JOBS_TO_RESIZE)
    }

    /// Returns for how long the job runs.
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
            // Such a job shows nothing, as a task that failed shows the daemon nothing.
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

    /// Use above the request counts as the request, since the job did run with that.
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
