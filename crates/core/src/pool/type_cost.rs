//! What it would cost an hour to run a pool's work on each VM type.
//!
//! The cheapest type that fits a job is rarely the cheapest to run: a small VM loses more to reserved
//! overhead and to gaps, and one of the wrong shape strands a resource. A large VM packs well, but a
//! small pool cannot fill it. So the newest live jobs are packed onto each type on paper, and the
//! result is scaled to the whole pool, with a little more for the VMs that are only part-filled.

use std::sync::Arc;

use super::dear::Rates;
use super::paper::Sheet;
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
            let sheet = self.sheet(vm_type);
            let mut fitting = sample.jobs.clone();
            fitting.retain(|kind| sheet.holds(&sample.kinds[*kind]));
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
        let rates: Vec<_> = sample.kinds.iter().map(|it| self.rates(it.spec, turn, now)).collect();
        let (all_worth, together) = (sample.worth(&sample.jobs), 1 + later.len());
        let scale = (together + self.jobs.len()) as f64 / sample.jobs.len() as f64;
        let arriving = &sample.jobs[..together.min(sample.jobs.len())];

        let at_home = |at: usize| {
            let vm_type = types[at];
            let (shape, sheet) = (self.shape_of(vm_type), self.sheet(vm_type));
            let is_home =
                |(kind, rates): (_, &Rates)| sheet.holds(kind) && !rates.shuns_type(shape);
            let is_home: Vec<_> = sample.kinds.iter().zip(&rates).map(is_home).collect();
            let own: Vec<_> = sample.jobs.iter().copied().filter(|kind| is_home[*kind]).collect();
            let (worth, price) = (sample.worth(&own), vm_type.price.as_f64());
            let floor = match worth {
                _ if rates[0].shuns_type(shape) => f64::INFINITY,
                0.0 => price,
                _ => price * sheet.pour(&sample, &own) * scale * all_worth / worth,
            };
            let arrivals = arriving.iter().filter(|kind| is_home[**kind]).count();
            Home { sheet, own, arrivals, worth, price, floor }
        };
        let cost = |Home { sheet, own, arrivals, worth, price, floor }: &Home| {
            if *worth == 0.0 || floor.is_infinite() {
                return *floor;
            }
            let packed = sheet.pack(&sample, own);
            let at_hand = if *arrivals == own.len() {
                packed
            } else {
                sheet.pack(&sample, &own[..*arrivals])
            };
            let at_hand = at_hand * together as f64 / arriving.len() as f64;
            let (gaps, usual) = (f64::from(gaps), f64::from(TypeChoice::GAPS));
            let tenths = gaps - (at_hand / SURE).min(1.0) * gaps.min(usual);
            let vms = packed * scale;
            let gaps = tenths / 10.0 * vms.sqrt().min(MANY_VMS.sqrt() * (gaps / usual).max(1.0));
            // VMs come whole, but if these jobs fill one, the next may be of another type.
            let whole = if at_hand >= 1.0 { 0.0 } else { (vms - 1e-9).ceil() };
            price * (vms + gaps).max(whole) * all_worth / worth
        };
        // Packing is most of what it takes to open a VM, so the likeliest types go first, and spare the rest.
        let mut homes: Vec<_> = (0..types.len()).map(at_home).enumerate().collect();
        homes.sort_by(|a, b| a.1.floor.total_cmp(&b.1.floor));
        let (mut costs, mut least) = (vec![f64::INFINITY; types.len()], f64::INFINITY);
        for (at, home) in homes {
            if home.floor * (1.0 - 1e-9) <= least {
                costs[at] = cost(&home);
                least = least.min(costs[at]);
            }
        }
        costs
    }
}

/// The jobs of a sample that belong on one type.
struct Home<'a> {
    sheet: Sheet<'a>,
    own: Vec<usize>,
    /// How many of the first of those arrive just now.
    arrivals: usize,
    worth: f64,
    price: f64,
    /// Its cost is no less.
    floor: f64,
}
