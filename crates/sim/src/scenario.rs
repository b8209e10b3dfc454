//! What one simulation is given, and what it finds.

use std::time::Duration;

use fleetfit_core::{Name, PoolSpec, Usage};
use serde::Serialize;

use crate::Resizing;

/// Into how many parts a trace is cut, to see how much its waiting varies.
pub(crate) const PARTS: usize = 8;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scenario {
    pub spec: PoolSpec,
    /// A job on a starting VM waits for it, and then runs for its whole duration.
    pub start_delay: Duration,
    /// Jobs wait at the pool's limits, and are not refused.
    pub queue: bool,
    /// The share of the jobs that are movable, spread evenly. `None` is those that the trace marks.
    pub movable: Option<f64>,
    /// How long a job holds both places, before its move is confirmed.
    pub move_time: Duration,
    /// Jobs are sized by what earlier ones used, as tasks are with `sizing = "measured"`.
    pub measured_sizing: bool,
}

impl Scenario {
    pub fn new(spec: PoolSpec) -> Self {
        Self {
            spec,
            start_delay: Duration::ZERO,
            queue: false,
            movable: None,
            move_time: Duration::from_secs(60),
            measured_sizing: false,
        }
    }

    pub fn with_policy(&self, name: &str) -> Self {
        let mut scenario = self.clone();
        scenario.spec.policy.name = name.into();
        scenario
    }

    pub(crate) fn pool(&self) -> PoolSpec {
        let mut spec = self.spec.clone();
        (spec.launching.boot_time, spec.compare_rules) = (self.start_delay, false);
        spec
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outcome {
    pub usage: Usage,
    /// Jobs that the pool turned away, or that never left its queue. They are not tried again.
    pub refused: u64,
    pub waiting: Waiting,
    /// How many moves were confirmed.
    pub moves: u64,
    /// `None` unless the scenario has measured sizing.
    pub resizing: Option<Resizing>,
    pub switches: Vec<Switched>,
    /// For equal slices of the trace's time, the mean number of open VMs and of the lower bound.
    pub timeline: Vec<(f64, f64)>,
    /// The most that its open VMs cost at any one time, in billionths an hour.
    pub(crate) peak_price: u128,
    /// How many jobs waited, in each of several equal runs of the trace's jobs.
    pub(crate) waiting_by_part: [u64; PARTS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Waiting {
    /// Jobs that had to wait, in the queue or for a VM to start.
    pub jobs: u64,
    pub total_seconds: f64,
    pub max_seconds: f64,
    /// Those of them that were queued.
    pub queued_jobs: u64,
}

/// A pool with `auto` took up another rule.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Switched {
    /// Since the first arrival.
    pub seconds: f64,
    pub reason: Name,
}
