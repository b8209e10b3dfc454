//! What it would cost an hour to run a pool's work on each VM type.
//!
//! The cheapest type that fits a job is rarely the cheapest to run: a small VM loses more to reserved
//! overhead and to gaps, and one of the wrong shape strands a resource. A large VM packs well, but a
//! small pool cannot fill it. So the newest live jobs are packed onto each type on paper, and the
//! result is scaled to the whole pool, with a little more for the VMs that are only part-filled.

use std::sync::Arc;

use super::dear::Rates;
use super::paper::{Kind, Sample};
use super::sheets::{SLACK, Sheet};
use super::{Pool, Try};
use crate::{JobSpec, Timestamp, TypeChoice, TypeRule, VmType};

/// How many other jobs are packed, by `expected-cost` and by `auto`.
const SAMPLE: usize = 64;
const FITTED_SAMPLE: usize = 256;
/// The gaps that n VMs leave grow as √n, until there are this many VMs at the usual setting.
const MANY_VMS: f64 = 16.0;
/// A VM is no gamble once the jobs at hand fill this much of it.
const SURE: f64 = 2.0 / 3.0;

impl Pool {
    /// One figure for each of `types`, all of which must suit `job`. `later` arrive together with it.
    /// With `auto`, a type that is sure to cost more than another may have infinity.
    pub(super) fn type_costs(
        &self,
        job: &JobSpec,
        later: &[&JobSpec],
        types: &[&Arc<VmType>],
        turn: Try,
        now: Timestamp,
    ) -> Vec<f64> {
        match (self.spec().type_rule, self.type_choice()) {
            (_, TypeChoice::Fitted(gaps)) => self.fitted_costs(job, later, types, gaps, turn, now),
            (TypeRule::Auto, TypeChoice::Prefer(_)) => {
                self.fitted_costs(job, later, types, TypeChoice::GAPS, turn, now)
            }
            _ => self.expected_costs(job, types),
        }
    }

    /// For all the pool's jobs, with one VM that is part-filled.
    fn expected_costs(&self, job: &JobSpec, types: &[&Arc<VmType>]) -> Vec<f64> {
        let sample = self.sample(job, &[], SAMPLE);
        let mean_worth = sample.worth(&sample.jobs) / sample.jobs.len() as f64;
        let pool_worth = mean_worth * (self.jobs.len() + 1) as f64;

        let cost = |vm_type: &&Arc<VmType>| {
            let sheet = self.sheets.of(vm_type);
            let mut fitting = sample.jobs.clone();
            fitting.retain(|at| sheet.holds(&sample.kinds[*at].spec, &sample.kinds[*at].demand));
            let worth = sample.worth(&fitting);
            let vms =
                if worth > 0.0 { sheet.pack(&sample, &fitting) * pool_worth / worth } else { 0.0 };
            vm_type.price.as_f64() * (vms + 1.0)
        };
        types.iter().map(cost).collect()
    }

    /// Each type is judged by the jobs that would not shun it, and is out of the question if this one would.
    fn fitted_costs(
        &self,
        job: &JobSpec,
        later: &[&JobSpec],
        types: &[&Arc<VmType>],
        gaps: u8,
        turn: Try,
        now: Timestamp,
    ) -> Vec<f64> {
        let sample = self.sample(job, later, FITTED_SAMPLE);
        let rates: Vec<_> = sample.kinds.iter().map(|it| self.rates(&it.spec, turn, now)).collect();
        let (all_worth, together) = (sample.worth(&sample.jobs), 1 + later.len());
        let scale = (together + self.jobs.len()) as f64 / sample.jobs.len() as f64;
        let arriving = &sample.jobs[..together.min(sample.jobs.len())];

        let at_home = |vm_type: &&Arc<VmType>| {
            let sheet = self.sheets.of(vm_type);
            let is_home = |(kind, rates): (&Kind, &Rates)| {
                sheet.holds(&kind.spec, &kind.demand)
                    && !rates.is_dear(vm_type.price, sheet.share(&kind.demand))
            };
            let is_home: Vec<_> = sample.kinds.iter().zip(&rates).map(is_home).collect();
            let price = if is_home[0] { vm_type.price.as_f64() } else { f64::INFINITY };
            let arrivals: Vec<_> = arriving.iter().copied().filter(|kind| is_home[*kind]).collect();
            let at_hand =
                sheet.pack_within(1, &sample, &arrivals) * together as f64 / arriving.len() as f64;
            Home { sheet, is_home, at_hand, price }
        };
        // For the whole pool, if the type's own jobs have this worth and fill this many VMs.
        let cost = |Home { at_hand, price, .. }: &Home, worth: f64, filled: f64| {
            if worth == 0.0 || price.is_infinite() {
                return *price;
            }
            let (gaps, usual) = (f64::from(gaps), f64::from(TypeChoice::GAPS));
            let tenths = gaps - (at_hand / SURE).min(1.0) * gaps.min(usual);
            let vms = filled * scale;
            let gaps = tenths / 10.0 * vms.sqrt().min(MANY_VMS.sqrt() * (gaps / usual).max(1.0));
            // VMs come whole, but if these jobs fill one, the next may be of another type.
            let whole = if *at_hand >= 1.0 { 0.0 } else { (vms - 1e-9).ceil() };
            price * (vms + gaps).max(whole) * all_worth / worth
        };
        let floor = |home: &Home| {
            let worth = home.kinds(&sample).map(|kind| kind.worth * kind.count as f64).sum();
            cost(home, worth, home.sheet.pour(home.kinds(&sample)) * SLACK) * SLACK
        };
        // Packing is most of what it takes to open a VM, so the likeliest types go first, and spare the rest.
        let homes = types.iter().map(at_home).enumerate();
        let mut homes: Vec<_> = homes.map(|(at, home)| (floor(&home), at, home)).collect();
        homes.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (mut costs, mut least) = (vec![f64::INFINITY; types.len()], f64::INFINITY);
        for (floor, at, home) in homes {
            if floor <= least {
                let own: Vec<_> =
                    sample.jobs.iter().copied().filter(|it| home.is_home[*it]).collect();
                costs[at] = cost(&home, sample.worth(&own), home.sheet.pack(&sample, &own));
                least = least.min(costs[at]);
            }
        }
        costs
    }
}

/// One type, as a home for the jobs of a sample.
struct Home<'a> {
    sheet: &'a Sheet,
    /// For each kind of job, whether it belongs here.
    is_home: Vec<bool>,
    /// How much of a VM would be filled by those that arrive just now. Past 1, it is no longer exact.
    at_hand: f64,
    /// Infinite if it is out of the question.
    price: f64,
}

impl Home<'_> {
    fn kinds<'s>(&self, sample: &'s Sample) -> impl Iterator<Item = &'s Kind> {
        sample.kinds.iter().zip(&self.is_home).filter(|(_, own)| **own).map(|(kind, _)| kind)
    }
}
