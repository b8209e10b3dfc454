//! With `type_rule = "auto"`, a job avoids room that costs far more than it could have elsewhere.
//! An expensive VM that the job does not need can then close sooner.
//!
//! A job is charged for how much fuller it makes a VM, where fullness is that of the most used resource. So spare CPUs
//! on a VM with busy GPUs are free, while the CPUs of a VM with idle GPUs cost their share of its whole price.

use smallvec::SmallVec;

use crate::pool::launch::zones;
use crate::pool::vms::{Host, Shape};
use crate::pool::{Try, View};
use crate::{JobSpec, Price, Timestamp, TypeChoice, TypeRule};

/// Room is expensive if it costs more than this many times what it would on another type. Below that, it is better to
/// fill the gap on an open VM.
const EXPENSIVE: f64 = 1.45;

/// What one job's share of a VM costs an hour, on each type that the job could have just now.
pub(crate) struct Rates<'a> {
    job: &'a JobSpec,
    now: Timestamp,
    /// Each type's price, and the job's share of that price.
    by_price: SmallVec<[(Price, f64); 16]>,
}

impl<'a> Rates<'a> {
    /// The job's rates. Unless the pool has `type_rule = "auto"` there are none, so no room is expensive. While `auto`
    /// follows `expected-cost` or `cheapest`, only spot types have rates.
    pub(crate) fn new(pool: &View, job: &'a JobSpec, attempt: Try) -> Self {
        let mut by_price = SmallVec::new();
        if pool.spec.type_rule == TypeRule::Auto {
            let choice = pool.learning.type_choice(pool.spec);
            let is_fixed = matches!(choice, TypeChoice::ExpectedCost | TypeChoice::Cheapest);
            for (vm_type, share) in pool.catalog.suiting(job) {
                if (vm_type.spot || !is_fixed) && zones::is_available(pool, vm_type, attempt) {
                    by_price.push((vm_type.price, vm_type.price.as_f64() * share));
                }
            }
        }
        Self { job, now: pool.now, by_price }
    }

    /// Whether the job's room on this VM is expensive. It is not if the job is expected to end within
    /// time that is already paid for.
    pub(crate) fn avoids(&self, host: &Host) -> bool {
        let vm = host.vm();
        let is_paid_for =
            |(from, lasts)| self.now + lasts <= from + vm.vm_type.billing.paid(self.now - from);
        self.is_expensive(vm.vm_type.price, host.room().added_share(&self.job.resources))
            && !vm.billed_from().zip(self.job.expected_duration).is_some_and(is_paid_for)
    }

    /// Whether the job's room on an empty VM of this type is expensive.
    pub(crate) fn avoids_type(&self, shape: &Shape) -> bool {
        self.is_expensive(shape.vm_type.price, shape.share(&self.job.resources))
    }

    /// Whether this `share` of a VM at this `price` is expensive for the job. It is compared only with types whose
    /// whole VM costs no more, since a small pool may not fill a larger VM.
    pub(super) fn is_expensive(&self, price: Price, share: f64) -> bool {
        let cost = price.as_f64() * share;
        self.by_price.iter().any(|(other, rate)| *other <= price && EXPENSIVE * rate < cost)
    }
}

/// If the job's room on this VM is expensive, returns the hourly cost of that room and the job's rates.
pub(crate) fn overpriced_room<'a>(
    pool: &View,
    host: &Host,
    job: &'a JobSpec,
    attempt: Try,
) -> Option<(f64, Rates<'a>)> {
    let price = host.vm().vm_type.price;
    let cost = price.as_f64() * host.room().added_share(&job.resources);
    // Every Place comes here, and this lower bound settles most cases without working out all the rates.
    let may_be = EXPENSIVE * pool.catalog.cost_floor(&job.resources, price) < cost;
    may_be.then(|| (cost, Rates::new(pool, job, attempt))).filter(|(_, rates)| rates.avoids(host))
}
