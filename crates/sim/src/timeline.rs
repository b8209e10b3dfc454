//! The open VMs and their lower bound over a simulation's time, for charts.

use std::time::Duration;

use fleetfit_core::{Timestamp, Usage};

pub(crate) const SLICES: u32 = 400;

pub(crate) struct Timeline {
    slice: Duration,
    slice_end: Timestamp,
    /// The total VM time and its lower bound, as they stood at the start of the current slice.
    totals: (f64, f64),
    /// The mean number of open VMs and the mean of its lower bound, for each slice that has ended.
    pub(crate) means: Vec<(f64, f64)>,
}

impl Timeline {
    pub(crate) fn new(first: Timestamp, last: Timestamp) -> Self {
        let slice = ((last - first) / SLICES).max(Duration::from_micros(1));
        Self { slice, slice_end: first + slice, totals: (0.0, 0.0), means: Vec::new() }
    }

    /// Ends every slice up to `now`. Call this before applying anything that happens at `now`.
    pub(crate) fn advance(&mut self, now: Timestamp, usage_at: impl Fn(Timestamp) -> Usage) {
        while self.slice_end <= now && self.means.len() < SLICES as usize {
            let usage = usage_at(self.slice_end);
            let totals = (usage.vm_seconds, usage.lower_bound_vm_seconds);
            let (before, seconds) =
                (std::mem::replace(&mut self.totals, totals), self.slice.as_secs_f64());
            self.means.push(((totals.0 - before.0) / seconds, (totals.1 - before.1) / seconds));
            self.slice_end = self.slice_end + self.slice;
        }
    }
}
