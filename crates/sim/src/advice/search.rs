//! Searches for settings in stages: VM types, then policies, then headroom and idle time. Each stage starts from the
//! best settings so far.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fleetfit_core::{
    Headroom, HeadroomUnit, PoolSpec, Refusal, Resources, TypeRule, VmType, policy,
};
use fleetfit_trace::Trace;

use super::Figures;
use crate::models::{cheapest_for, share_of_price};
use crate::parallel::in_parallel;
use crate::{Scenario, simulate};

const POLICIES: [&str; 4] = ["best-fit", "move-to-front", "hybrid-first-fit", "lifetime"];
const IDLE_MINUTES: [u64; 18] =
    [0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 45, 60, 90, 120, 180, 300, 480, 1440];
/// The job sizes that headroom is tried for, as quantiles: 0.8 is a job that is larger than 80% of the jobs.
const HEADROOM_SIZES: [f64; 2] = [0.8, 0.995];
const MOST_HEADROOM: u32 = 8192;
/// The share of the cost that fewer types or another policy must save to be chosen. A smaller saving is probably just
/// overfitting to this trace.
const WORTH_IT: f64 = 0.01;

pub(super) struct Trial {
    pub(super) spec: PoolSpec,
    pub(super) figures: Figures,
}

pub(super) struct Search<'a> {
    trace: &'a Trace,
    pool: &'a Scenario,
    max_waiting: f64,
    /// The settings that have been simulated. The first is the pool as it was given.
    trials: Vec<Trial>,
    /// How many jobs never ran with the pool as it was given. Settings that refuse more are discarded.
    refused: u64,
    progress: &'a (dyn Fn(f64) + Sync),
    runs: AtomicUsize,
}

impl<'a> Search<'a> {
    pub(super) fn new(
        trace: &'a Trace,
        pool: &'a Scenario,
        max_waiting: f64,
        progress: &'a (dyn Fn(f64) + Sync),
    ) -> Self {
        Self {
            trace,
            pool,
            max_waiting,
            trials: Vec::new(),
            refused: 0,
            progress,
            runs: AtomicUsize::new(0),
        }
    }

    /// Runs the search. `all` has every demand that the settings must be able to place, including those that occur only
    /// in the second half of the trace.
    pub(super) fn run(&mut self, all: &[Resources]) -> Result<(), Refusal> {
        let given = self.pool.spec.clone();
        let mut plain = PoolSpec {
            headroom: None,
            idle_timeout: Duration::ZERO,
            type_rule: TypeRule::ExpectedCost,
            ..given.clone()
        };
        plain.policy.name = policy::PolicySpec::default().name;
        let singles = given.vm_types.iter().map(|single| with_only(&plain, single, all));
        let types = [plain.clone(), PoolSpec { type_rule: TypeRule::Cheapest, ..plain.clone() }]
            .into_iter()
            .chain(singles);
        self.try_all([given.clone()])?;
        let rivals = Vec::from_iter(types.clone());
        let mixed =
            self.cheapest_of(types.clone().take(if given.vm_types.len() > 1 { 2 } else { 1 }))?;
        let mut bases =
            vec![mixed.clone(), self.cheapest_of([mixed].into_iter().chain(types.skip(2)))?];
        bases.dedup();

        let mut starts = Vec::new();
        for base in bases {
            let policies = POLICIES.map(|name| with_policy(&base, name));
            let base = self.cheapest_of([base].into_iter().chain(policies))?;
            starts.extend(self.climb_headroom(&base)?);
            starts.push(base);
        }
        self.trade_headroom_for_idle_time(starts)?;
        self.try_types_again(rivals)?;

        let best = self.best().spec.clone();
        let less = |sixteenths: u32| {
            let less =
                |own: Headroom| Headroom { jobs: (own.jobs * sixteenths).div_ceil(16), ..own };
            PoolSpec { headroom: best.headroom.clone().map(less), ..best.clone() }
        };
        self.try_all([13, 14, 15].map(less))?;
        // The `auto` rules simulate many alternatives internally and are slow, so they are tried only at the end.
        let best = self.best().spec.clone();
        let types = PoolSpec {
            type_rule: TypeRule::Auto,
            vm_types: given.vm_types.clone(),
            ..best.clone()
        };
        let types = Some(types).filter(|_| given.vm_types.len() > 1);
        self.try_all(types.into_iter().chain([with_policy(&best, policy::AUTO)]))
    }

    /// For each size of job, doubles the headroom until hardly any job waits or the cost has grown too high. Returns,
    /// for each size, the least headroom that meets the limit on waiting, or else the most that was tried.
    fn climb_headroom(&mut self, base: &PoolSpec) -> Result<Vec<PoolSpec>, Refusal> {
        let mut sizes = HEADROOM_SIZES.map(|share| self.demand_above(share, base)).to_vec();
        sizes.dedup();
        let least = self.figures_of(base).map_or(0.0, |it| it.cost);
        let counts = || {
            std::iter::successors(Some(1), |jobs| Some(2 * jobs).filter(|it| *it <= MOST_HEADROOM))
        };
        let with = |jobs, resources: &Resources| {
            let headroom = Some(Headroom { jobs, resources: resources.clone(), idle_after: None });
            PoolSpec { headroom, headroom_unit: HeadroomUnit::Jobs, ..base.clone() }
        };
        let mut climbing = sizes.clone();
        for jobs in counts() {
            self.try_all(climbing.iter().map(|size| with(jobs, size)))?;
            let is_met = self.is_within_limit(self.best().figures);
            let goes_on = |it: Figures| {
                it.waiting_with_margin > self.max_waiting / 8.0
                    && it.cost < least * if is_met { 1.5 } else { 100.0 }
            };
            climbing.retain(|size| self.figures_of(&with(jobs, size)).is_some_and(goes_on));
        }
        let enough = |size: &Resources| {
            let tried = || {
                counts()
                    .map(|jobs| with(jobs, size))
                    .filter_map(|it| Some((self.figures_of(&it)?, it)))
            };
            tried().find(|(figures, _)| self.is_within_limit(*figures)).or_else(|| tried().last())
        };
        Ok(sizes.iter().filter_map(enough).map(|(_, spec)| spec).collect())
    }

    /// Looks for the cheapest mix of headroom and idle time, which both reduce waiting. From each starting point, this
    /// removes headroom while the limit on waiting is met, and adds idle time while it is not.
    fn trade_headroom_for_idle_time(&mut self, mut walks: Vec<PoolSpec>) -> Result<(), Refusal> {
        while !walks.is_empty() {
            self.try_all(walks.iter().cloned())?;
            walks = walks.iter().filter_map(|spec| self.step_from(spec)).collect();
        }
        Ok(())
    }

    /// Reconsiders the VM types, which were first chosen with no idle time, and so with a bias towards small VMs.
    /// Headroom and idle time are tuned again for up to four other sets of types: the two that do best with the
    /// settings found so far, and the two cheap ones that had the least waiting without headroom or idle time.
    fn try_types_again(&mut self, rivals: Vec<PoolSpec>) -> Result<(), Refusal> {
        let best = self.best().spec.clone();
        let mut quick =
            Vec::from_iter(rivals.iter().filter_map(|it| Some((self.figures_of(it)?, it.clone()))));
        quick.retain(|(figures, _)| figures.cost < self.best().figures.cost);
        quick.sort_by(|(a, _), (b, _)| a.waiting_with_margin.total_cmp(&b.waiting_with_margin));
        let like_best = |it: PoolSpec| PoolSpec {
            vm_types: it.vm_types,
            type_rule: it.type_rule,
            ..best.clone()
        };
        let rivals = Vec::from_iter(rivals.into_iter().map(like_best).filter(|it| *it != best));
        self.try_all(rivals.iter().cloned())?;
        let mut ranked =
            Vec::from_iter(rivals.into_iter().filter_map(|it| Some((self.figures_of(&it)?, it))));
        ranked.sort_by(|(a, _), (b, _)| {
            self.is_within_limit(*b).cmp(&self.is_within_limit(*a)).then(a.cost.total_cmp(&b.cost))
        });
        let starts = ranked
            .into_iter()
            .take(2)
            .map(|(_, it)| PoolSpec { idle_timeout: Duration::ZERO, ..it });
        self.trade_headroom_for_idle_time(
            starts.chain(quick.into_iter().take(2).map(|(_, it)| it)).collect(),
        )
    }

    fn step_from(&self, spec: &PoolSpec) -> Option<PoolSpec> {
        let (figures, best) = (self.figures_of(spec)?, self.best().figures);
        let is_beaten = self.is_within_limit(best) && figures.cost > best.cost;
        match &spec.headroom {
            Some(own) if is_beaten || self.is_within_limit(figures) => {
                let less = Headroom { jobs: own.jobs * 3 / 4, ..own.clone() };
                Some(PoolSpec { headroom: Some(less).filter(|it| it.jobs > 0), ..spec.clone() })
            }
            None if is_beaten => None,
            _ => {
                let mut times = IDLE_MINUTES.into_iter().map(Duration::from_mins);
                Some(PoolSpec {
                    idle_timeout: times.find(|it| *it > spec.idle_timeout)?,
                    ..spec.clone()
                })
            }
        }
    }

    fn is_within_limit(&self, figures: Figures) -> bool {
        figures.waiting_with_margin <= self.max_waiting
    }

    /// A demand that is larger than this share of the jobs. A job's size is the part of a VM's price that
    /// it accounts for.
    fn demand_above(&self, share: f64, spec: &PoolSpec) -> Resources {
        let worth = |demand: &Resources| {
            cheapest_for(&spec.vm_types, demand).map_or(0.0, |it| share_of_price(it, demand))
        };
        let step = self.trace.jobs.len().div_ceil(10_000);
        let jobs = self.trace.jobs.iter().step_by(step);
        let demands = jobs.map(|job| &self.trace.demands[job.demand as usize]);
        let mut sample: Vec<_> = demands.map(|it| (worth(it), it)).collect();
        sample.sort_by(|a, b| a.0.total_cmp(&b.0));
        sample[(share * sample.len() as f64) as usize].1.clone()
    }

    /// Simulates these settings, and returns the first unless another is clearly cheaper. Settings that refuse extra
    /// jobs never count as cheaper.
    fn cheapest_of(
        &mut self,
        specs: impl IntoIterator<Item = PoolSpec>,
    ) -> Result<PoolSpec, Refusal> {
        let specs: Vec<_> = specs.into_iter().collect();
        self.try_all(specs.iter().cloned())?;
        let cost = |(at, spec): &(usize, PoolSpec)| {
            self.figures_of(spec)
                .map_or(f64::INFINITY, |it| it.cost * if *at == 0 { 1.0 - WORTH_IT } else { 1.0 })
        };
        let cheapest = specs.into_iter().enumerate().min_by(|a, b| cost(a).total_cmp(&cost(b)));
        Ok(cheapest.expect("there is one").1)
    }

    /// Simulates those of `specs` that are valid and have not been tried yet.
    fn try_all(&mut self, specs: impl IntoIterator<Item = PoolSpec>) -> Result<(), Refusal> {
        let mut new = Vec::new();
        for spec in specs {
            if (self.trials.is_empty() || spec.validate().is_ok())
                && self.figures_of(&spec).is_none()
                && !new.contains(&spec)
            {
                new.push(spec);
            }
        }
        let outcomes = in_parallel(&new, |spec| {
            simulate(self.trace, &Scenario { spec: spec.clone(), ..self.pool.clone() }, |_, _| ())
                .inspect(|_| self.note_run())
        });
        for (spec, outcome) in new.into_iter().zip(outcomes) {
            let outcome = outcome?;
            // Jobs that never run cost nothing, which must not make a setting look cheap.
            if self.trials.is_empty() {
                self.refused = outcome.refused;
            }
            if outcome.refused <= self.refused {
                self.trials.push(Trial { spec, figures: Figures::of(self.trace, &outcome) });
            }
        }
        Ok(())
    }

    /// Counts a finished simulation, and reports progress. The total number of simulations is only an estimate.
    pub(super) fn note_run(&self) {
        let (done, expected) =
            (self.runs.fetch_add(1, Relaxed) + 1, 120 + 2 * self.pool.spec.vm_types.len());
        (self.progress)(done as f64 / expected.max(done + 5) as f64);
    }

    fn figures_of(&self, spec: &PoolSpec) -> Option<Figures> {
        self.trials.iter().find(|it| it.spec == *spec).map(|it| it.figures)
    }

    pub(super) fn given(&self) -> &Trial {
        &self.trials[0]
    }

    pub(super) fn tried(&self) -> usize {
        self.trials.len()
    }

    /// The trials that no other beats in both cost and waiting, cheapest first.
    pub(super) fn frontier(&self) -> Vec<&Trial> {
        let mut all: Vec<_> = self.trials.iter().collect();
        all.sort_by(|a, b| {
            a.figures
                .cost
                .total_cmp(&b.figures.cost)
                .then(a.figures.waiting_with_margin.total_cmp(&b.figures.waiting_with_margin))
        });
        let mut least = f64::INFINITY;
        all.retain(|it| {
            let is_better = it.figures.waiting_with_margin < least;
            least = least.min(it.figures.waiting_with_margin);
            is_better
        });
        all
    }

    /// The cheapest trial that meets the limit on waiting, or else the trial with the least waiting.
    pub(super) fn best(&self) -> &Trial {
        let frontier = self.frontier();
        let within_limit = frontier.iter().find(|it| self.is_within_limit(it.figures));
        within_limit.or(frontier.last()).expect("one was tried")
    }
}

fn with_policy(spec: &PoolSpec, name: &str) -> PoolSpec {
    let mut spec = spec.clone();
    spec.policy.name = name.into();
    spec
}

/// Narrows a pool to the `single` type, plus the cheapest type that fits each demand that is too large for it.
fn with_only(spec: &PoolSpec, single: &Arc<VmType>, demands: &[Resources]) -> PoolSpec {
    let too_large = demands
        .iter()
        .filter(|demand| cheapest_for(std::slice::from_ref(single), demand).is_none());
    let mut needed = vec![single];
    for vm_type in too_large.filter_map(|demand| cheapest_for(&spec.vm_types, demand)) {
        needed.extend(Some(vm_type).filter(|it| !needed.contains(it)));
    }
    let vm_types: Vec<_> = spec.vm_types.iter().filter(|it| needed.contains(it)).cloned().collect();
    PoolSpec { vm_types, ..spec.clone() }
}
