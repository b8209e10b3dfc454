//! A *shadow* is a simulated fleet that runs a pool's jobs under other rules. What the shadows would have spent tells
//! the pool which rules to follow.
//!
//! The shadows run outside the fleet: they take its events and a view of the pool, and give back [`Advice`]. Only the
//! advice is stored. After a restart the shadows begin again from the live jobs, and add to the stored totals.

mod packing;
mod sample;
mod verdict;

use std::sync::Arc;
use std::time::Duration;

use crate::pool::jobs::LiveJobs;
use crate::pool::learning::Learning;
use crate::pool::types::market::is_same_except_spot_prices;
use crate::{
    Advice, Change, Event, JobId, JobSpec, Name, PoolSpec, Rule, Standing, Standings, Timestamp,
    TypeChoice, policy,
};
use packing::{Packing, Reading};
use sample::Sample;
use verdict::Unsettled;

/// The shortest time between reviews. Reviews come quickly at first, so that there is soon something to show.
const SOONEST: Duration = Duration::from_secs(1);
const LATEST: Duration = Duration::from_secs(300);
const HALF_LIFE_SECONDS: f64 = 30.0 * 86_400.0;

/// What the [`Shadows`] need to know of a pool at one revision.
pub struct PoolView {
    pub(crate) spec: Arc<PoolSpec>,
    pub(crate) jobs: LiveJobs,
    pub(crate) learning: Learning,
    pub(crate) revision: u64,
    pub(crate) time: Timestamp,
}

impl PoolView {
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn jobs(&self) -> usize {
        self.jobs.len()
    }
}

/// The shadows of one pool: simulated fleets that run its jobs under other rules, to find which rules cost least.
pub struct Shadows {
    spec: Arc<PoolSpec>,
    sample: Sample,
    packings: Vec<Packing>,
    began: Timestamp,
    reviewed: Timestamp,
    /// How long the sample must stay needlessly small before a larger one is taken. This time grows with each larger
    /// sample, because a new sample loses a review, and jobs that come in waves would cause two new samples a wave.
    patience: Duration,
}

enum Step {
    Arrive(JobSpec),
    End(JobId),
}

impl Shadows {
    /// Starts the shadows with the pool's live jobs. Every event after the view's revision must then be passed to
    /// [`Shadows::follow`].
    pub fn new(view: &PoolView) -> Self {
        Self::at_level(view, 0, SOONEST)
    }

    fn at_level(view: &PoolView, level: u32, patience: Duration) -> Self {
        let mut packings: Vec<_> =
            rules(&view.spec).into_iter().map(|rules| Packing::new(view, rules)).collect();
        let mut sample = Sample::new(view, packings.len(), level);
        let steps = std::mem::take(&mut sample.steps);
        packings.iter_mut().for_each(|packing| packing.run(&steps));
        let (spec, now) = (view.spec.clone(), view.time);
        Self { spec, sample, packings, began: now, reviewed: now, patience }
    }

    pub fn pool(&self) -> &Name {
        &self.spec.name
    }

    /// Notes an event. This is quick, because the simulation runs later, in [`Shadows::review`].
    pub fn follow(&mut self, event: &Event) {
        if let Change::Job(_, job) = &event.change
            && job.spec.pool == self.spec.name
        {
            self.sample.follow(job, event.time);
        }
    }

    /// When [`Shadows::review`] should next be called. The time is in the past if the buffer of noted events is full.
    pub fn next_review(&self) -> Timestamp {
        let pause = ((self.reviewed - self.began) / 4).clamp(SOONEST, LATEST);
        self.reviewed + if self.sample.is_full() { Duration::ZERO } else { pause }
    }

    /// How many arrivals and ends of jobs the next review has to work through.
    pub fn backlog(&self) -> usize {
        self.sample.steps.len()
    }

    /// Runs the noted events through every shadow, and returns advice if there is anything new. The shadows must have
    /// followed all events up to the view's revision.
    pub fn review(&mut self, view: &PoolView) -> Option<Advice> {
        let (now, seconds) = (view.time, (view.time - self.reviewed).as_secs_f64());
        let has_new_settings = !is_same_except_spot_prices(&self.spec, &view.spec);
        if let Some(level) = self.better_level(seconds).or(has_new_settings.then_some(0)) {
            // The old shadows are dropped first, so that the old and the new are never in memory together.
            self.packings.clear();
            *self = Self::at_level(view, level, self.patience);
            return None;
        }
        let (weight, mut owed) = (self.sample.weight(), Vec::new());
        let (steps, mut readings) = (std::mem::take(&mut self.sample.steps), Vec::new());
        for packing in &mut self.packings {
            packing.run(&steps);
            let reading = packing.read(now);
            if self.spec != view.spec {
                packing.set_spot_prices(&view.spec);
            }
            let still_owed = weight * packing.still_owed(|id| self.sample.arrival(id));
            owed.extend(packing.rules.iter().map(|rule| (rule.clone(), still_owed)));
            readings.extend(packing.rules.iter().map(|rule| (rule.clone(), reading)));
        }
        (self.reviewed, self.spec) = (now, view.spec.clone());
        let job_seconds = self.sample.take_job_seconds(now);
        if steps.is_empty() && readings.iter().all(|(_, reading)| reading.spent == 0.0) {
            return None;
        }

        let (old, following) = (view.learning.standings(), view.learning.following(&view.spec));
        let decay = (-seconds / HALF_LIFE_SECONDS).exp2();
        let standing = |(rule, reading): (Rule, Reading)| {
            // A rule that has no standing yet starts with the figures of the rule that the pool follows.
            let own = following.iter().find(|own| own.setting() == rule.setting());
            let before = old.of(&rule).or_else(|| old.of(own?));
            let of = |figure: fn(&Standing) -> f64| before.map_or(0.0, figure);
            Standing {
                cost: of(|it| it.cost) + weight * reading.spent,
                recent_cost: decay * of(|it| it.recent_cost) + weight * reading.spent,
                recent_peak_vms: (decay * of(|it| it.recent_peak_vms))
                    .max(weight * reading.peak_vms as f64),
                recent_closed_vms: decay * of(|it| it.recent_closed_vms)
                    + reading.closed_vms as f64,
                rule,
            }
        };
        let standings = Standings {
            rules: readings.into_iter().map(standing).collect(),
            seconds: old.seconds + seconds,
            recent_job_seconds: decay * old.recent_job_seconds + weight * job_seconds,
        };
        let live = Unsettled { ages: weight * self.sample.ages(now), owed };
        let switches = verdict::switches(&standings, &view.spec, &following, &live);
        Some(Advice { spec: view.spec.clone(), standings, switches })
    }

    fn better_level(&mut self, seconds: f64) -> Option<u32> {
        self.sample.higher_level(seconds).or_else(|| {
            let level = self.sample.lower_level(self.patience)?;
            self.patience = LATEST.min(8 * self.patience);
            Some(level)
        })
    }
}

/// The rules of each shadow. The first shadow has the rules that the pool begins with, and each of the others changes
/// one rule.
fn rules(spec: &PoolSpec) -> Vec<Vec<Rule>> {
    let fitted = TypeChoice::FITTED.map(|(choice, _)| choice).into_iter();
    let preferring = spec.vm_types.iter().map(|vm_type| TypeChoice::Prefer(vm_type.name.clone()));
    let types = fitted.chain([TypeChoice::ExpectedCost, TypeChoice::Cheapest]).chain(preferring);
    // Next Fit is left out: it never saves money, and cannot be used with headroom.
    let policies = policy::names().filter(|name| !name.ends_with("next-fit"));
    let all = types.map(Rule::Types).chain(policies.map(|name| Rule::Policy(name.into())));

    let is_compared = |rule: &Rule| match rule {
        Rule::Types(_) => spec.compares_types(),
        Rule::Policy(_) => spec.compares_policies(),
    };
    let first: Vec<_> =
        Learning::default().following(spec).into_iter().filter(is_compared).collect();
    let others: Vec<_> = all.filter(|rule| is_compared(rule) && !first.contains(rule)).collect();
    [first].into_iter().chain(others.into_iter().map(|rule| vec![rule])).collect()
}
