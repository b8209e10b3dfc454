//! What one simulation is given, and what it finds.

use std::time::Duration;

use fleetfit_core::{Name, PoolSpec, Usage};
use serde::Serialize;

use crate::Resizing;

/// How many parts a trace is cut into, to see how much its waiting varies.
pub(crate) const PARTS: usize = 8;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scenario {
    pub spec: PoolSpec,
    /// How long a VM takes to start. A job on a starting VM waits for it, and then runs for its whole duration.
    pub start_delay: Duration,
    /// Whether jobs queue when the pool is at its limits, instead of being refused.
    pub queue: bool,
    /// The share of the jobs that are movable, spread evenly through the trace. With `None`, the trace says which are.
    pub movable: Option<f64>,
    /// How long a moving job occupies both its old and its new VM before the move is confirmed.
    pub move_time: Duration,
    /// Whether jobs are sized by what earlier ones used, as tasks are with `sizing = "measured"`.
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
    /// What measured sizing did to the jobs. `None` unless the scenario has measured sizing.
    pub resizing: Option<Resizing>,
    pub switches: Vec<Switched>,
    /// For each equal slice of the trace's time, the mean number of open VMs and the mean of its lower bound.
    pub timeline: Vec<(f64, f64)>,
    /// The highest total hourly price of the VMs that were open at one time, in billionths of the currency.
    pub(crate) peak_price: u128,
    /// How many jobs waited in each of `PARTS` consecutive, equally large groups of the trace's jobs.
    pub(crate) waiting_by_part: [u64; PARTS],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Waiting {
    /// Jobs that had to wait, in the queue or for a VM to start.
    pub jobs: u64,
    pub total_seconds: f64,
    pub max_seconds: f64,
    /// How many of the jobs that waited were queued.
    pub queued_jobs: u64,
}

/// A moment when a pool with `auto` switched to another rule.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Switched {
    /// When it happened, in seconds since the first arrival.
    pub seconds: f64,
    pub reason: Name,
}
