//! What it would cost an hour to run a pool's work on each VM type.
//!
//! The cheapest type that fits a job is rarely the cheapest to run. A small VM loses more to reserved overhead and to
//! gaps, and a VM of the wrong shape leaves one resource unused. A large VM packs well, but a small pool cannot fill
//! it. So the newest live jobs are packed onto each type as a trial. The result is scaled up to the whole pool, with a
//! little added for the VMs that are only part-filled.

use std::sync::Arc;

use super::catalog::{Row, SLACK};
use super::expensive::Rates;
use super::trial::{Kind, Sample};
use crate::pool::{Try, View};
use crate::{JobSpec, TypeChoice, TypeRule, VmType};

/// How many jobs `expected-cost` packs in a trial, besides the job that is being placed.
const SAMPLE: usize = 64;
/// How many jobs the fitted rules of `auto` pack in a trial, besides the job that is being placed.
const FITTED_SAMPLE: usize = 256;
/// The allowance for gaps grows as √n with the number of VMs, but only up to this many VMs at the default setting.
const MANY_VMS: f64 = 16.0;
/// Once the arriving jobs alone fill this share of a VM, the default allowance for gaps is left out.
const SURE: f64 = 2.0 / 3.0;

/// The expected cost an hour of the pool's work on each of `types`, all of which must suit `job`.
///
/// The `later` jobs arrive together with `job`. With `auto`, a type that is sure to cost more than
/// another may be given an infinite cost.
pub(crate) fn type_costs(
    pool: &View,
    job: &JobSpec,
    later: &[&JobSpec],
    types: &[&Arc<VmType>],
    attempt: Try,
) -> Vec<f64> {
    let gaps = match (pool.spec.type_rule, pool.learning.type_choice(pool.spec)) {
        (_, TypeChoice::Fitted(gaps)) => gaps,
        (TypeRule::Auto, TypeChoice::Prefer(_)) => TypeChoice::GAPS,
        _ => return expected_costs(pool, job, types),
    };
    fitted_costs(pool, job, later, types, gaps, attempt)
}

/// The hourly cost of each type if it ran all of the pool's jobs, plus one VM to allow for part-filled VMs.
fn expected_costs(pool: &View, job: &JobSpec, types: &[&Arc<VmType>]) -> Vec<f64> {
    let sample = Sample::new(pool, job, &[], SAMPLE);
    let mean_worth = sample.worth(&sample.jobs) / sample.jobs.len() as f64;
    let pool_worth = mean_worth * (pool.jobs.len() + 1) as f64;

    let cost = |vm_type: &&Arc<VmType>| {
        let row = pool.catalog.row(vm_type);
        let mut fitting = sample.jobs.clone();
        fitting.retain(|at| row.holds(&sample.kinds[*at].spec, &sample.kinds[*at].demand));
        let worth = sample.worth(&fitting);
        let vms = if worth > 0.0 { row.pack(&sample, &fitting) * pool_worth / worth } else { 0.0 };
        vm_type.price.as_f64() * (vms + 1.0)
    };
    types.iter().map(cost).collect()
}

/// The cost of each type, judged only by the jobs for which it is not expensive. A type that is
/// expensive for `job` itself costs infinity. `gaps` is as in [`TypeChoice::Fitted`].
fn fitted_costs(
    pool: &View,
    job: &JobSpec,
    later: &[&JobSpec],
    types: &[&Arc<VmType>],
    gaps: u8,
    attempt: Try,
) -> Vec<f64> {
    let sample = Sample::new(pool, job, later, FITTED_SAMPLE);
    let rates: Vec<_> = sample.kinds.iter().map(|it| Rates::new(pool, &it.spec, attempt)).collect();
    let (all_worth, together) = (sample.worth(&sample.jobs), 1 + later.len());
    let scale = (together + pool.jobs.len()) as f64 / sample.jobs.len() as f64;
    let arriving = &sample.jobs[..together.min(sample.jobs.len())];

    let at_home = |vm_type: &&Arc<VmType>| {
        let row = pool.catalog.row(vm_type);
        let is_home = |(kind, rates): (&Kind, &Rates)| {
            row.holds(&kind.spec, &kind.demand)
                && !rates.is_expensive(vm_type.price, row.share(&kind.demand))
        };
        let is_home: Vec<_> = sample.kinds.iter().zip(&rates).map(is_home).collect();
        let price = if is_home[0] { vm_type.price.as_f64() } else { f64::INFINITY };
        let arrivals: Vec<_> = arriving.iter().copied().filter(|kind| is_home[*kind]).collect();
        let at_hand =
            row.pack_within(1, &sample, &arrivals) * together as f64 / arriving.len() as f64;
        Home { row, is_home, at_hand, price }
    };
    // The type's cost scaled up to the whole pool, if the sampled jobs that it suits have this `worth` and fill
    // `filled` VMs.
    let cost = |Home { at_hand, price, .. }: &Home, worth: f64, filled: f64| {
        if worth == 0.0 || price.is_infinite() {
            return *price;
        }
        let (gaps, usual) = (f64::from(gaps), f64::from(TypeChoice::GAPS));
        let tenths = gaps - (at_hand / SURE).min(1.0) * gaps.min(usual);
        let vms = filled * scale;
        let gaps = tenths / 10.0 * vms.sqrt().min(MANY_VMS.sqrt() * (gaps / usual).max(1.0));
        // VMs are rented whole, so round up. But if the arriving jobs fill a VM, the next VM may be of another type.
        let whole = if *at_hand >= 1.0 { 0.0 } else { (vms - 1e-9).ceil() };
        price * (vms + gaps).max(whole) * all_worth / worth
    };
    let floor = |home: &Home| {
        let worth = home.kinds(&sample).map(|kind| kind.worth * kind.count as f64).sum();
        cost(home, worth, home.row.pack_without_gaps(home.kinds(&sample)) * SLACK) * SLACK
    };
    // Trial packings take most of the time of opening a VM. So the types are tried in the order of a
    // lower bound on their cost, and a type whose bound is above the best cost so far is not packed.
    let homes = types.iter().map(at_home).enumerate();
    let mut homes: Vec<_> = homes.map(|(at, home)| (floor(&home), at, home)).collect();
    homes.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut costs, mut least) = (vec![f64::INFINITY; types.len()], f64::INFINITY);
    for (floor, at, home) in homes {
        if floor <= least {
            let own: Vec<_> = sample.jobs.iter().copied().filter(|it| home.is_home[*it]).collect();
            costs[at] = cost(&home, sample.worth(&own), home.row.pack(&sample, &own));
            least = least.min(costs[at]);
        }
    }
    costs
}

/// How well one VM type suits the jobs of a sample.
struct Home<'a> {
    row: &'a Row,
    /// For each kind of job, whether the type holds it and is not expensive for it.
    is_home: Vec<bool>,
    /// How many VMs the arriving jobs would fill. Above 1, this is only an estimate.
    at_hand: f64,
    /// The type's price, or infinity if the type does not hold the job that is being placed, or is expensive for it.
    price: f64,
}

impl Home<'_> {
    fn kinds<'s>(&self, sample: &'s Sample) -> impl Iterator<Item = &'s Kind> {
        sample.kinds.iter().zip(&self.is_home).filter(|(_, own)| **own).map(|(kind, _)| kind)
    }
}
