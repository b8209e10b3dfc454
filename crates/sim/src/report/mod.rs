//! Several policies on one trace, side by side. A report's fields are its JSON.

mod chart;
mod html;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fleetfit_core::{Name, Refusal, TypeRule};
use serde::Serialize;

use crate::bounds::least_cost;
use crate::{Bounds, Scenario, Switched, Waiting, guarantee, optimum, simulate};
use fleetfit_trace::{Notices, Trace};

pub const BASELINE: &str = "baseline";
pub const BASELINE_NOTE: &str = "The baseline spreads jobs (Worst Fit) and keeps empty VMs for 10 minutes. \
    It is a model of common defaults, not a measurement of any product.";
const BASELINE_IDLE: Duration = Duration::from_secs(600);
/// Jobs placed between calls to the progress function.
const PROGRESS_STEP: usize = 4096;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    pub jobs: usize,
    /// The longest duration over the shortest.
    pub mu: f64,
    pub span_seconds: f64,
    pub demand_vm_seconds: f64,
    pub lower_bound_vm_seconds: f64,
    /// In money, on any mix of the VM types. `None` if none has a price.
    pub lower_bound_cost: Option<f64>,
    /// OPT_total. `None` unless the trace is small and the pool has one plain VM type.
    pub optimum_vm_seconds: Option<f64>,
    pub results: Vec<PolicyResult>,
    pub baseline: Option<PolicyResult>,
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
    /// `vm_seconds` over the trace's lower bound.
    pub ratio: f64,
    /// `None` if no VM type has a price.
    pub cost: Option<f64>,
    /// `cost` over its lower bound. `None` if that is zero.
    pub cost_ratio: Option<f64>,
    pub vms_opened: u64,
    pub peak_vms: u64,
    /// For each resource, the share of the open VMs' capacity that jobs used.
    pub utilisation: BTreeMap<Name, f64>,
    /// The proven most that it can cost, as a multiple of the optimum, where that applies.
    pub guarantee: Option<f64>,
    pub refused_jobs: u64,
    pub waiting: Waiting,
    /// Those that were confirmed.
    pub moves: u64,
    /// Only `auto` makes any.
    pub switches: Vec<Switched>,
    #[serde(skip)]
    timeline: Vec<(f64, f64)>,
}

impl Report {
    /// Runs `pool` with each policy, and the baseline if asked, on every core. `progress` is told how
    /// many more jobs have been placed.
    pub fn new(
        trace: &Trace,
        pool: &Scenario,
        policies: &[&str],
        with_baseline: bool,
        progress: impl Fn(u64) + Sync,
    ) -> Result<Self, Refusal> {
        let capacities: Vec<_> =
            pool.spec.vm_types.iter().map(|vm_type| vm_type.usable()).collect();
        let (bounds, lower_bound_cost) =
            (Bounds::of(trace, &capacities), least_cost(trace, &pool.spec));
        let mut scenarios: Vec<_> = policies.iter().map(|name| pool.with_policy(name)).collect();
        if with_baseline {
            let mut baseline = pool.with_policy("worst-fit");
            if baseline.spec.type_rule == TypeRule::Auto {
                baseline.spec.type_rule = TypeRule::default();
            }
            (baseline.spec.idle_timeout, baseline.movable) = (BASELINE_IDLE, Some(0.0));
            scenarios.push(baseline);
        }
        let results = in_parallel(&scenarios, |scenario| {
            PolicyResult::new(trace, &bounds, lower_bound_cost, scenario, &progress)
        });
        let mut results = results.into_iter().collect::<Result<Vec<_>, _>>()?;
        let baseline = results
            .pop_if(|_| with_baseline)
            .map(|result| PolicyResult { policy: BASELINE.into(), ..result });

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
            notices: trace.notices.clone(),
            extent: last - first,
            vm_types: match &capacities[..] {
                [only] => only.to_string(),
                several => format!("{} types", several.len()),
            },
        })
    }

    /// The policies, and then the baseline.
    pub fn rows(&self) -> impl Iterator<Item = &PolicyResult> {
        self.results.iter().chain(&self.baseline)
    }

    /// The trace's own figures, each with its name.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let mut facts = vec![
            ("jobs", self.jobs.to_string()),
            ("VMs", self.vm_types.clone()),
            ("μ (longest over shortest job)", rounded(self.mu)),
            ("span", format!("{} s", rounded(self.span_seconds))),
            ("time-space demand", format!("{} VM-s", rounded(self.demand_vm_seconds))),
            ("lower bound", format!("{} VM-s", rounded(self.lower_bound_vm_seconds))),
        ];
        facts.extend(
            self.lower_bound_cost.map(|cost| ("lower bound in money", format!("{cost:.2}"))),
        );
        facts.extend(
            self.optimum_vm_seconds
                .map(|best| ("exact optimum", format!("{} VM-s", rounded(best)))),
        );
        facts
    }

    /// The names of [`Report::cells`].
    pub const COLUMNS: [&str; 11] = [
        "policy",
        "VM seconds",
        "ratio",
        "cost",
        "saving",
        "VMs opened",
        "peak VMs",
        "in use",
        "waiting",
        "refused",
        "guarantee",
    ];

    /// One row of the table. A cell that does not apply is empty.
    pub fn cells(&self, result: &PolicyResult) -> [String; 11] {
        let baseline = self
            .baseline
            .as_ref()
            .filter(|baseline| result.policy != BASELINE && bill(baseline) > 0.0);
        let scarcest = result.utilisation.iter().max_by(|a, b| a.1.total_cmp(b.1));
        let Waiting { jobs, total_seconds, .. } = result.waiting;
        let waiting = || {
            format!(
                "{:.1}% of jobs, {:.0} s each",
                100.0 * jobs as f64 / self.jobs as f64,
                total_seconds / jobs as f64
            )
        };
        [
            Some(result.policy.to_string()),
            Some(rounded(result.vm_seconds)),
            Some(format!("{:.3}", result.shown_ratio().0)),
            result.cost.map(|cost| format!("{cost:.2}")),
            baseline
                .map(|baseline| format!("{:.1}%", 100.0 * (1.0 - bill(result) / bill(baseline)))),
            Some(result.vms_opened.to_string()),
            Some(result.peak_vms.to_string()),
            scarcest.map(|(name, share)| format!("{name} {:.0}%", 100.0 * share)),
            (jobs > 0).then(waiting),
            (result.refused_jobs > 0).then(|| result.refused_jobs.to_string()),
            result.guarantee.map(|most| format!("{}x", rounded(most))),
        ]
        .map(Option::unwrap_or_default)
    }

    /// What a reader needs to know about the table.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::from_iter(self.rows().next().map(|result| {
            format!(
                "The ratio is {} over the lower bound, which no packing can beat.",
                result.shown_ratio().1
            )
        }));
        if self.baseline.is_some() {
            notes.push(format!("Savings are against the baseline. {BASELINE_NOTE}"));
        }
        if self.rows().any(|result| result.guarantee.is_some()) {
            notes.push("A guarantee is the proven worst case against the optimum, for any trace with this μ.".into());
        }
        for result in self.rows().filter(|result| result.waiting.queued_jobs > 0) {
            let Waiting { queued_jobs, max_seconds, .. } = result.waiting;
            notes.push(format!("With {}, {queued_jobs} jobs were queued, and the longest wait was {max_seconds:.0} s.", result.policy));
        }
        if self.rows().any(|result| result.waiting.queued_jobs > 0) {
            notes.push("The lower bound is for jobs that start as they arrive, so a queue can take the ratio below 1.".into());
        }
        let moved = self.rows().filter(|result| result.moves > 0);
        let moved: Vec<_> =
            moved.map(|result| format!("{} with {}", result.moves, result.policy)).collect();
        if !moved.is_empty() {
            notes.push(format!("Jobs moved: {}.", moved.join(", ")));
        }
        for result in &self.results {
            notes.extend(result.switches.last().map(|last| {
                let (count, hours) = (result.switches.len(), last.seconds / 3600.0);
                format!("With {}, the pool switched rules {count} time(s), last after {hours:.1} hours: {}.", result.policy, last.reason)
            }));
        }
        if self.rows().any(|result| result.refused_jobs > 0) {
            notes.push("Refused jobs cost nothing here, so rows that refuse jobs look cheaper than they are.".into());
        }
        notes
    }
}

impl PolicyResult {
    fn new(
        trace: &Trace,
        bounds: &Bounds,
        least_cost: Option<f64>,
        scenario: &Scenario,
        progress: &impl Fn(u64),
    ) -> Result<Self, Refusal> {
        let outcome = simulate(trace, scenario, |job, _| {
            if (job + 1) % PROGRESS_STEP == 0 {
                progress(PROGRESS_STEP as u64);
            }
        })?;
        let usage = outcome.usage;
        Ok(Self {
            policy: scenario.spec.policy.name.clone(),
            vm_seconds: usage.vm_seconds,
            ratio: usage.vm_seconds / bounds.lower_bound_vm_seconds,
            cost: scenario.spec.is_priced().then_some(usage.spent),
            cost_ratio: least_cost.filter(|least| *least > 0.0).map(|least| usage.spent / least),
            vms_opened: usage.vms_opened,
            peak_vms: usage.peak_vms,
            utilisation: usage.mean_utilisation.into_iter().collect(),
            guarantee: guarantee(trace, bounds, scenario),
            refused_jobs: outcome.refused,
            waiting: outcome.waiting,
            moves: outcome.moves,
            switches: outcome.switches,
            timeline: outcome.timeline,
        })
    }

    /// With what it is a ratio of.
    fn shown_ratio(&self) -> (f64, &'static str) {
        self.cost_ratio.map_or((self.ratio, "VM time"), |ratio| (ratio, "money"))
    }
}

/// Money where there are prices, and else VM time.
fn bill(result: &PolicyResult) -> f64 {
    result.cost.unwrap_or(result.vm_seconds)
}

fn rounded(value: f64) -> String {
    ((value * 100.0).round() / 100.0).to_string()
}

fn in_parallel<T: Sync, R: Send>(inputs: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let take = || Some(next.fetch_add(1, Relaxed)).filter(|at| *at < inputs.len());
    let worker = || std::iter::from_fn(take).map(|at| (at, work(&inputs[at]))).collect::<Vec<_>>();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let results: BTreeMap<_, _> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores.min(inputs.len())).map(|_| scope.spawn(worker)).collect();
        workers
            .into_iter()
            .flat_map(|worker| worker.join().expect("a simulation does not panic"))
            .collect()
    });
    results.into_values().collect()
}
