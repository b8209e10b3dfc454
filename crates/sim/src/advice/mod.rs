//! Searches for a pool's cheapest settings on the first half of a trace, and reports on the rest.

mod html;
mod search;
mod settings;

use std::time::Duration;

use fleetfit_core::{PoolSpec, Refusal};
use fleetfit_trace::{Notices, Trace};
use serde::Serialize;

use crate::models::{self, Model};
use crate::parallel::in_parallel;
use crate::{Outcome, Scenario, simulate};
use search::Search;

/// With fewer, a half says nothing of the other.
pub const FEWEST_JOBS: usize = 10;
const MONTH_SECONDS: f64 = 730.0 * 3600.0;
/// Of the choices that no other beats in both cost and waiting.
const MOST_ROWS: usize = 8;

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Advice {
    /// The share of jobs that may wait.
    pub max_waiting: f64,
    /// The jobs of the first half, and of the rest.
    pub jobs: [usize; 2],
    /// The time that the rest stands for.
    pub rest_seconds: f64,
    pub best: Choice,
    /// As a file for the daemon and the simulator.
    pub settings: String,
    /// Of the best choice.
    pub whole_trace: Figures,
    /// From the cheapest to that with the least waiting, with the best among them.
    pub choices: Vec<Choice>,
    /// The pool as it was given.
    pub given: Choice,
    pub models: Vec<Choice>,
    /// Of the best choice against the cheapest model, as a share. It can be negative.
    pub saving: f64,
    /// How many settings were simulated.
    pub tried: usize,
    pub notices: Notices,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Choice {
    /// Its types, policy, idle time and headroom in words; or a model's name.
    pub description: [String; 4],
    /// `None` for a model.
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
}

impl Advice {
    /// The types of `pool` need prices. `progress` is told what share of the work is done.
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
            notices: trace.notices.clone(),
        })
    }

    pub fn headline(&self) -> String {
        let (Figures { monthly_cost, waiting, .. }, rival) =
            (self.best.rest, cheapest(&self.models));
        format!(
            "The best choice costs {} a month, and {} of jobs wait. That is {} {}, the cheapest model of what people do instead, where {} wait.",
            money(monthly_cost),
            percent(waiting),
            models::compared(self.saving),
            rival.description[0],
            percent(rival.rest.waiting)
        )
    }

    /// The names of the cells of [`Advice::rows`].
    pub const COLUMNS: [&str; 7] =
        ["", "types", "policy", "idle", "headroom", "a month", "waiting"];

    pub fn rows(&self) -> Vec<[String; 7]> {
        let choices =
            self.choices.iter().map(|it| (if *it == self.best { "best" } else { "" }, it));
        let all = choices
            .chain([("as given", &self.given)])
            .chain(self.models.iter().map(|it| ("model", it)));
        let row = |(mark, choice): (&str, &Choice)| {
            let [types, policy, idle, headroom] = choice.description.clone();
            [
                mark.into(),
                types,
                policy,
                idle,
                headroom,
                money(choice.rest.monthly_cost),
                percent(choice.rest.waiting),
            ]
        };
        all.map(row).collect()
    }

    pub fn notes(&self) -> Vec<String> {
        let ([first, rest], limit) = (self.jobs, percent(self.max_waiting));
        let mut notes = vec![
            format!(
                "{} settings were tried on the first {first} jobs. The table is for the other {rest}, which cost {:.2} with the best, scaled from their {:.1} hours to a month of 730.",
                self.tried,
                self.best.rest.cost,
                self.rest_seconds / 3600.0
            ),
            format!(
                "On the whole trace the best costs {:.2}, and {} of jobs wait.",
                self.whole_trace.cost,
                percent(self.whole_trace.waiting)
            ),
        ];
        match self.best.first_half.map_or(0.0, |it| it.waiting) {
            least if least > self.max_waiting => notes.push(format!("No setting kept waiting within {limit} on the first half, so the best is that with the least: {}.", percent(least))),
            _ if self.best.rest.waiting > self.max_waiting => notes.push(format!("The best kept waiting within {limit} on the first half, but not on the rest. To be safe, take a row below it.")),
            _ => {}
        }
        if self.rest_seconds < 86_400.0 {
            notes.push("The rest spans under a day, so a month assumes that such jobs come around the clock.".into());
        }
        notes.push(models::NOTE.into());
        notes
    }
}

impl Figures {
    fn of(trace: &Trace, outcome: &Outcome) -> Self {
        let cost = outcome.usage.spent;
        let waiting = (outcome.waiting.jobs + outcome.refused) as f64 / trace.jobs.len() as f64;
        Self { cost, monthly_cost: cost * MONTH_SECONDS / period(trace).as_secs_f64(), waiting }
    }
}

/// The time over which jobs arrive, since each is paid for to its end. Jobs that come at once get their mean duration.
fn period(trace: &Trace) -> Duration {
    let arrivals =
        trace.jobs.first().zip(trace.jobs.last()).map(|(first, last)| last.arrival - first.arrival);
    let work: f64 = trace.jobs.iter().map(|job| (job.departure - job.arrival).as_secs_f64()).sum();
    arrivals.unwrap_or_default().max(Duration::from_secs_f64(work / trace.jobs.len().max(1) as f64))
}

/// Ends its jobs soon after the last arrives. With no new jobs to fill them, large VMs would look dear.
fn cut_short(trace: &mut Trace) {
    let end = trace.extent().0 + period(trace).mul_f64(1.01) + Duration::from_micros(1);
    trace.jobs.iter_mut().for_each(|job| job.departure = job.departure.min(end));
}

fn cheapest(choices: &[Choice]) -> &Choice {
    choices.iter().min_by(|a, b| a.rest.cost.total_cmp(&b.rest.cost)).expect("there are models")
}

fn money(amount: f64) -> String {
    format!("{amount:.*}", if amount < 100.0 { 2 } else { 0 })
}

fn percent(share: f64) -> String {
    format!("{:.*}%", if (1e-9..0.01).contains(&share) { 2 } else { 1 }, 100.0 * share)
}
