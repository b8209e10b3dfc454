//! Searches for a pool's cheapest settings on the first half of a trace, and reports how they do on the second half,
//! which is called the rest.

mod chart;
mod html;
mod requests;
mod search;
mod settings;
mod words;

use std::time::Duration;

use fleetfit_core::{PoolSpec, Refusal};
use fleetfit_trace::{Notices, Trace};
use serde::Serialize;

use crate::models::Model;
use crate::parallel::in_parallel;
use crate::scenario::PARTS;
use crate::{Outcome, Scenario, simulate};
pub use requests::{Oversized, Requests};
use search::Search;

/// The fewest jobs that advice needs. With fewer, one half of the trace says nothing about the other.
pub const FEWEST_JOBS: usize = 10;
const MONTH_SECONDS: f64 = 730.0 * 3600.0;
/// Roughly how many choices are shown, out of those that no other beats in both cost and waiting.
const MOST_ROWS: usize = 8;
/// A choice that costs more than this many times the best is not shown.
const MOST_COST: f64 = 2.0;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Advice {
    /// The limit on the share of jobs that may wait.
    pub max_waiting: f64,
    /// The number of jobs in the first half of the trace, and in the rest.
    pub jobs: [usize; 2],
    /// The length of the period that the rest of the trace covers.
    pub rest_seconds: f64,
    pub best: Choice,
    /// The best choice, as a configuration file for the daemon and the simulator.
    pub settings: String,
    /// How the best choice does on the whole trace.
    pub whole_trace: Figures,
    /// The choices worth comparing, from the cheapest to the one with the least waiting. They include the best.
    pub choices: Vec<Choice>,
    /// How the pool does with the settings that it was given.
    pub given: Choice,
    pub models: Vec<Choice>,
    /// The share of the cheapest model's cost that the best choice saves. It can be negative.
    pub saving: f64,
    /// How many settings were simulated.
    pub tried: usize,
    /// Advice on smaller requests. `None` unless the trace says what its jobs used, and some ask for too much.
    pub requests: Option<Requests>,
    pub notices: Notices,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Choice {
    /// The choice's VM types, policy, idle time and headroom, in words. A model has only its name, in the first place.
    pub description: [String; 4],
    /// How the choice did on the first half of the trace. `None` for a model, which is run only on the rest.
    pub first_half: Option<Figures>,
    pub rest: Figures,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Figures {
    pub cost: f64,
    pub monthly_cost: f64,
    /// The share of the jobs that waited, or never ran.
    pub waiting: f64,
    /// `waiting` plus a safety margin for another period. The margin depends on how much waiting varied
    /// within this one.
    pub waiting_with_margin: f64,
    /// The mean wait of the jobs that waited.
    pub mean_wait_seconds: f64,
    pub longest_wait_seconds: f64,
    pub vm_hours: f64,
    /// Jobs that no VM type holds, or that never left the queue.
    pub refused_jobs: u64,
}

impl Advice {
    /// Searches for the best settings. The VM types of `pool` must have prices. `progress` is called with the share of
    /// the work that is done.
    pub fn new(
        trace: &Trace,
        pool: &Scenario,
        max_waiting: f64,
        progress: impl Fn(f64) + Sync,
    ) -> Result<Self, Refusal> {
        let (mut first, rest) = trace.clone().split_at(trace.jobs.len() / 2);
        cut_short(&mut first);
        let mut search = Search::new(&first, pool, max_waiting, &progress);
        search.run(&trace.demands)?;
        let scenario = |spec: &PoolSpec| Scenario { spec: spec.clone(), ..pool.clone() };
        let (best, mut shown) = (search.best(), search.frontier());
        shown.retain(|it| it.figures.cost <= MOST_COST * best.figures.cost);
        let step = shown.len().div_ceil(MOST_ROWS - 1);
        let last = shown.len() - 1;
        shown = (0..)
            .zip(shown)
            .filter(|(at, it)| at % step == 0 || *at == last || it.spec == best.spec)
            .map(|(_, it)| it)
            .collect();

        // The whole trace takes longest, so it goes first.
        let runs: Vec<_> = [(trace, best)]
            .into_iter()
            .chain(shown.iter().chain([&search.given()]).map(|it| (&rest, *it)))
            .collect();
        let choices = in_parallel(&runs, |(part, trial)| {
            let rest = Figures::of(part, &simulate(part, &scenario(&trial.spec), |_, _| ())?);
            search.note_run();
            Ok(Choice {
                description: settings::describe(&trial.spec, &pool.spec),
                first_half: Some(trial.figures),
                rest,
            })
        });
        let mut choices = choices.into_iter().collect::<Result<Vec<_>, Refusal>>()?;
        let (whole_trace, given) = (choices.remove(0).rest, choices.remove(shown.len()));
        let plain = scenario(&PoolSpec { headroom: None, ..pool.spec.clone() });
        let models = in_parallel(&Model::ALL[..3], |model| {
            let figures = Figures::of(&rest, &model.run(&rest, &plain, |_, _| ())?);
            Ok(Choice {
                description: [model.name(), "", "", ""].map(Into::into),
                first_half: None,
                rest: figures,
            })
        });
        let models = models.into_iter().collect::<Result<Vec<_>, Refusal>>()?;
        let chosen = choices
            [shown.iter().position(|it| it.spec == best.spec).expect("no other beats it")]
        .clone();
        Ok(Self {
            max_waiting,
            jobs: [first.jobs.len(), rest.jobs.len()],
            rest_seconds: period(&rest).as_secs_f64(),
            saving: 1.0 - chosen.rest.cost / cheapest(&models).rest.cost.max(f64::MIN_POSITIVE),
            best: chosen,
            settings: settings::to_toml(&best.spec),
            whole_trace,
            choices,
            given,
            models,
            tried: search.tried(),
            requests: Requests::of(trace, &scenario(&best.spec), whole_trace)?,
            notices: trace.notices.clone(),
        })
    }
}

impl Figures {
    fn of(trace: &Trace, outcome: &Outcome) -> Self {
        let (cost, jobs, waits) = (outcome.usage.spent, trace.jobs.len() as f64, outcome.waiting);
        let waiting = ((waits.jobs + outcome.refused) as f64 / jobs).min(1.0);
        // Waiting comes in bursts, so it varies far more than its count suggests. The trace is cut into eight parts.
        // One standard deviation of their shares is about the 95% bound for another period as long as all eight.
        let shares = outcome.waiting_by_part.map(|count| count as f64 * PARTS as f64 / jobs);
        let mean = shares.iter().sum::<f64>() / PARTS as f64;
        let variance =
            shares.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / (PARTS - 1) as f64;
        Self {
            cost,
            monthly_cost: monthly(cost, trace),
            waiting,
            waiting_with_margin: (waiting + variance.sqrt()).min(1.0),
            mean_wait_seconds: waits.total_seconds / waits.jobs.max(1) as f64,
            longest_wait_seconds: waits.max_seconds,
            vm_hours: outcome.usage.vm_seconds / 3600.0,
            refused_jobs: outcome.refused,
        }
    }
}

/// Scales what a trace costs to a month.
fn monthly(cost: f64, trace: &Trace) -> f64 {
    cost * MONTH_SECONDS / period(trace).as_secs_f64()
}

/// The period that a trace stands for, from its first arrival to its last. Later departures do not extend it, because
/// each job's whole cost counts towards the period in which it arrived. The period is at least the jobs' mean duration,
/// in case they all arrive at once.
fn period(trace: &Trace) -> Duration {
    let arrivals =
        trace.jobs.first().zip(trace.jobs.last()).map(|(first, last)| last.arrival - first.arrival);
    let work: f64 = trace.jobs.iter().map(|job| (job.departure - job.arrival).as_secs_f64()).sum();
    arrivals.unwrap_or_default().max(Duration::from_secs_f64(work / trace.jobs.len().max(1) as f64))
}

/// Ends all of a trace's jobs soon after the last one arrives. Otherwise large VMs would look expensive, because no new
/// jobs would come to fill them.
fn cut_short(trace: &mut Trace) {
    let end = trace.extent().0 + period(trace).mul_f64(1.01) + Duration::from_micros(1);
    trace.jobs.iter_mut().for_each(|job| job.departure = job.departure.min(end));
}

fn cheapest(choices: &[Choice]) -> &Choice {
    choices.iter().min_by(|a, b| a.rest.cost.total_cmp(&b.rest.cost)).expect("there are models")
}
