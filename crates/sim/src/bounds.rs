//! Lower bounds on what a trace costs under any packing, even one that could move jobs at will. "The paper" is the one
//! that `guarantee.rs` cites.

use std::time::Duration;

use fleetfit_core::{CostBound, Name, PoolSpec, Resources, Timestamp, seconds};

use fleetfit_trace::{Step, Trace};

/// Three lower bounds on VM time, and the range of the durations.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Bounds {
    /// The total time during which at least one job is active (Proposition 2 of Tang, Li, Ren and Cai).
    pub span_seconds: f64,
    /// The sum over all jobs of size times duration, where size is a share of a VM. It is taken in the resource that
    /// gives the largest sum (Proposition 1 of the same paper).
    pub demand_vm_seconds: f64,
    /// The fewest VMs that could hold the load, summed over time. At each moment that is the largest
    /// `ceil(load / capacity)` of any resource. This bound is at least as high as the other two.
    pub lower_bound_vm_seconds: f64,
    pub shortest: Duration,
    pub longest: Duration,
}

impl Bounds {
    /// Computes the bounds. With several VM types, they assume a VM that has the most of each resource.
    pub fn of(trace: &Trace, capacities: &[Resources]) -> Self {
        let mut load = Load::new(capacities);
        let (mut span, mut bound) = (0u128, 0u128);
        let mut demand = vec![0.0; load.lines.len()];
        let mut last = Timestamp::MAX;
        for (now, step) in trace.steps() {
            let micros = u128::from(now.micros_since(last));
            if micros > 0 {
                let vms = load.fewest_vms();
                span += micros * vms.min(1);
                bound += micros * vms;
                for (total, line) in demand.iter_mut().zip(&load.lines) {
                    *total += line.load as f64 / line.largest as f64 * micros as f64;
                }
            }
            last = now;
            load.apply(trace, step);
        }
        let durations = || trace.jobs.iter().map(|job| job.departure - job.arrival);
        Self {
            span_seconds: seconds(span),
            demand_vm_seconds: demand.into_iter().fold(0.0, f64::max) / 1e6,
            lower_bound_vm_seconds: seconds(bound),
            shortest: durations().min().unwrap_or_default(),
            longest: durations().max().unwrap_or_default(),
        }
    }

    /// μ, the longest job's duration divided by the shortest's. The policies' guarantees are stated in terms of it.
    pub fn mu(&self) -> f64 {
        self.longest.div_duration_f64(self.shortest)
    }
}

/// The least money that the trace could cost on any mix of these types. `None` if none has a price.
pub(crate) fn least_cost(trace: &Trace, spec: &PoolSpec) -> Option<f64> {
    spec.is_priced().then_some(())?;
    let mut bound = CostBound::default();
    bound.set_types(spec.vm_types.iter().map(|vm_type| &**vm_type));
    let mut load = Load::new(&spec.vm_types.iter().map(|it| it.usable()).collect::<Vec<_>>());
    let (mut cost, mut last) = (0.0, Timestamp::MAX);
    for (now, step) in trace.steps() {
        if now > last {
            let of =
                |name: &Name| load.lines.iter().find(|it| it.name == *name).map_or(0, |it| it.load);
            cost += bound.per_hour(of) * (now - last).as_secs_f64() / 3600.0;
        }
        last = now;
        load.apply(trace, step);
    }
    Some(cost)
}

struct Load {
    lines: Vec<Line>,
}

struct Line {
    name: Name,
    largest: u128,
    load: u128,
}

impl Load {
    fn new(capacities: &[Resources]) -> Self {
        let mut lines: Vec<Line> = Vec::new();
        for (name, amount) in capacities.iter().flat_map(Resources::iter) {
            let largest = amount.millis().into();
            match lines.iter_mut().find(|line| line.name == *name) {
                Some(line) => line.largest = line.largest.max(largest),
                None => lines.push(Line { name: name.clone(), largest, load: 0 }),
            }
        }
        Self { lines }
    }

    fn apply(&mut self, trace: &Trace, step: Step) {
        let (Step::Arrive(job) | Step::Depart(job)) = step;
        let demand = &trace.demands[trace.jobs[job].demand as usize];
        for line in &mut self.lines {
            let amount = u128::from(demand.get(&line.name).millis());
            line.load =
                if step == Step::Arrive(job) { line.load + amount } else { line.load - amount };
        }
    }

    fn fewest_vms(&self) -> u128 {
        self.lines.iter().map(|line| line.load.div_ceil(line.largest)).max().unwrap_or(0)
    }
}
