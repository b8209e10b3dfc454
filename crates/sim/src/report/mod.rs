//! Compares several policies on one trace. A report's fields are also its JSON format.

pub(crate) mod chart;
pub(crate) mod html;
mod words;

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::{Name, Refusal};
use serde::Serialize;

use crate::bounds::least_cost;
pub use crate::models::BASELINE;
use crate::models::Model;
use crate::parallel::in_parallel;
use crate::{Bounds, Outcome, Resizing, Scenario, Switched, Waiting, guarantee, optimum, simulate};
use fleetfit_trace::{Notices, Trace};

pub const BASELINE_NOTE: &str = "The baseline spreads jobs (Worst Fit) and keeps empty VMs for 10 minutes. \
    It is a model of common defaults, not a measurement of any product.";
/// How many jobs are placed between calls to the progress function.
const PROGRESS_STEP: usize = 4096;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub jobs: usize,
    /// μ, the longest job's duration divided by the shortest's.
    pub mu: f64,
    pub span_seconds: f64,
    pub demand_vm_seconds: f64,
    pub lower_bound_vm_seconds: f64,
    /// The least money that the trace could cost, on any mix of the VM types. `None` if no type has a price.
    pub lower_bound_cost: Option<f64>,
    /// The exact optimum. `None` unless the trace is small and the pool has one VM type, with no devices.
    pub optimum_vm_seconds: Option<f64>,
    pub results: Vec<PolicyResult>,
    pub baseline: Option<PolicyResult>,
    /// The models of what people do without fleetfit, other than the baseline. Empty unless the baseline was asked for.
    pub models: Vec<PolicyResult>,
    /// The share of the cheapest model's bill that the cheapest policy saves. It can be negative.
    pub saving: Option<f64>,
    pub notices: Notices,
    /// From the first arrival to the last departure.
    #[serde(skip)]
    extent: Duration,
    #[serde(skip)]
    vm_types: String,
}

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PolicyResult {
    pub policy: Name,
    pub vm_seconds: f64,
    /// `vm_seconds` divided by the trace's lower bound.
    pub ratio: f64,
    /// The money spent. `None` if no VM type has a price.
    pub cost: Option<f64>,
    /// `cost` divided by its lower bound. `None` if there are no prices, or the bound is zero.
    pub cost_ratio: Option<f64>,
    pub vms_opened: u64,
    pub peak_vms: u64,
    /// For each resource, the share of the open VMs' capacity that jobs used.
    pub utilisation: BTreeMap<Name, f64>,
    /// The most that the policy is proven to cost, as a multiple of the optimum. `None` if no proof applies.
    pub guarantee: Option<f64>,
    pub refused_jobs: u64,
    pub waiting: Waiting,
    /// How many moves were confirmed.
    pub moves: u64,
    /// The effect of measured sizing. `None` unless jobs were sized by measurement.
    pub sizing: Option<SizingResult>,
    /// The times when the pool switched rules, which only `auto` does.
    pub switches: Vec<Switched>,
    #[serde(skip)]
    timeline: Vec<(f64, f64)>,
}

/// What measured sizing saved, and what it did to the jobs.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct SizingResult {
    /// The VM time with the same policy, if every job were as large as its request.
    pub vm_seconds_as_requested: f64,
    pub cost_as_requested: Option<f64>,
    /// The share of `cost_as_requested` that was saved or, with no prices, of `vm_seconds_as_requested`.
    /// It can be negative.
    pub saving: f64,
    #[serde(flatten)]
    pub jobs: Resizing,
}

enum Run {
    Policy(Box<Scenario>),
    Model(Model),
}

impl Report {
    /// Simulates `pool` with each policy, in parallel. With `with_baseline`, it also runs the baseline and the other
    /// models. `progress` is called with the number of jobs placed since its last call.
    pub fn new(
        trace: &Trace,
        pool: &Scenario,
        policies: &[&str],
        with_baseline: bool,
        progress: impl Fn(u64) + Sync,
    ) -> Result<Self, Refusal> {
        let capacities: Vec<_> =
            pool.spec.vm_types.iter().map(|vm_type| vm_type.usable()).collect();
        let models = Model::ALL.into_iter().filter(|_| with_baseline).map(Run::Model);
        let runs = policies.iter().map(|name| Run::Policy(pool.with_policy(name).into()));
        let as_requested = policies.iter().filter(|_| pool.measured_sizing).map(|name| {
            Run::Policy(Scenario { measured_sizing: false, ..pool.with_policy(name) }.into())
        });
        let runs: Vec<_> = runs.chain(as_requested).chain(models).collect();
        let run = |run: &Run| {
            let placed = |job: usize, _| {
                if (job + 1).is_multiple_of(PROGRESS_STEP) {
                    progress(PROGRESS_STEP as u64);
                }
            };
            match run {
                Run::Policy(own) => simulate(trace, own, placed),
                Run::Model(model) => model.run(trace, pool, placed),
            }
        };
        let (outcomes, (bounds, lower_bound_cost)) = std::thread::scope(|scope| {
            let bounds =
                scope.spawn(|| (Bounds::of(trace, &capacities), least_cost(trace, &pool.spec)));
            (in_parallel(&runs, run), bounds.join().expect("a bound does not panic"))
        });
        let result = |(run, outcome): (&Run, Result<_, _>)| {
            let (name, guarantee) = match run {
                Run::Policy(own) => (
                    &*own.spec.policy.name,
                    guarantee(trace, &bounds, own).filter(|_| !own.measured_sizing),
                ),
                Run::Model(model) => (model.name(), None),
            };
            Ok(PolicyResult {
                guarantee,
                ..PolicyResult::new(name, outcome?, &bounds, lower_bound_cost)
            })
        };
        let mut results =
            runs.iter().zip(outcomes).map(result).collect::<Result<Vec<_>, Refusal>>()?;
        let mut models = results.split_off(policies.len());
        let as_requested = models.drain(..if pool.measured_sizing { policies.len() } else { 0 });
        results.iter_mut().zip(as_requested).for_each(|(own, other)| own.compare_sizes(&other));
        let saving =
            cheapest(&results).zip(cheapest(&models)).map(|(own, model)| own.saving_on(model));
        let baseline = models.pop();

        let optimum_vm_seconds = match &pool.spec.vm_types[..] {
            [only] if only.devices.is_empty() => optimum(trace, &capacities[0]),
            _ => None,
        };
        let (first, last) = trace.extent();
        Ok(Self {
            jobs: trace.jobs.len(),
            mu: bounds.mu(),
            span_seconds: bounds.span_seconds,
            demand_vm_seconds: bounds.demand_vm_seconds,
            lower_bound_vm_seconds: bounds.lower_bound_vm_seconds,
            lower_bound_cost,
            optimum_vm_seconds,
            results,
            baseline,
            models,
            saving,
            notices: trace.notices.clone(),
            extent: last - first,
            vm_types: match &capacities[..] {
                [only] => only.to_string(),
                several => format!("{} types", several.len()),
            },
        })
    }

    /// The rows of the table: the policies, then the models, with the baseline last.
    pub fn rows(&self) -> impl Iterator<Item = &PolicyResult> {
        self.results.iter().chain(&self.models).chain(&self.baseline)
    }

    /// The cheapest model, which savings are measured against.
    fn rival(&self) -> Option<&PolicyResult> {
        cheapest(self.models.iter().chain(&self.baseline))
    }
}

impl PolicyResult {
    fn new(name: &str, outcome: Outcome, bounds: &Bounds, least_cost: Option<f64>) -> Self {
        let usage = outcome.usage;
        Self {
            policy: name.into(),
            vm_seconds: usage.vm_seconds,
            ratio: usage.vm_seconds / bounds.lower_bound_vm_seconds,
            cost: least_cost.map(|_| usage.spent),
            cost_ratio: least_cost.filter(|least| *least > 0.0).map(|least| usage.spent / least),
            vms_opened: usage.vms_opened,
            peak_vms: usage.peak_vms,
            utilisation: usage.mean_utilisation.into_iter().collect(),
            guarantee: None,
            refused_jobs: outcome.refused,
            waiting: outcome.waiting,
            moves: outcome.moves,
            sizing: outcome.resizing.map(|jobs| SizingResult {
                vm_seconds_as_requested: usage.vm_seconds,
                cost_as_requested: None,
                saving: 0.0,
                jobs,
            }),
            switches: outcome.switches,
            timeline: outcome.timeline,
        }
    }

    fn compare_sizes(&mut self, as_requested: &Self) {
        self.sizing = self.sizing.map(|own| SizingResult {
            vm_seconds_as_requested: as_requested.vm_seconds,
            cost_as_requested: as_requested.cost,
            saving: self.saving_on(as_requested),
            ..own
        });
    }

    fn is_model(&self) -> bool {
        Model::ALL.iter().any(|model| self.policy == model.name())
    }

    fn saving_on(&self, other: &Self) -> f64 {
        if bill(other) > 0.0 { 1.0 - bill(self) / bill(other) } else { 0.0 }
    }

    /// The ratio to the lower bound, and whether it is a ratio of money or of VM time.
    fn shown_ratio(&self) -> (f64, &'static str) {
        self.cost_ratio.map_or((self.ratio, "VM time"), |ratio| (ratio, "money"))
    }
}

/// What a result is ranked by: money if there are prices, and otherwise VM time.
fn bill(result: &PolicyResult) -> f64 {
    result.cost.unwrap_or(result.vm_seconds)
}

fn cheapest<'a>(results: impl IntoIterator<Item = &'a PolicyResult>) -> Option<&'a PolicyResult> {
    results.into_iter().min_by(|a, b| bill(a).total_cmp(&bill(b)))
}
