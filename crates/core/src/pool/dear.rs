//! With `type_rule = "auto"`: room that is far dearer than a job could have elsewhere.
//!
//! A job is charged for how much fuller it makes a VM, by the resource that is fullest. CPUs beside busy
//! GPUs are thus free, and those of a VM whose GPUs are idle cost their share of its whole price.

use std::time::Duration;

use smallvec::SmallVec;

use super::opening::Freed;
use super::room::Shape;
use super::{Choice, Host, Pool, Prospect, Try};
use crate::{Forecast, JobSpec, Price, Resources, Timestamp, TypeChoice, TypeRule, VmId, VmType};

/// Room is dear at this many times its cost on another type. Under that, gaps are better filled.
const DEAR: f64 = 1.45;

/// What one job's share of a VM costs an hour, on each type that it could have just now.
pub(super) struct Rates<'a> {
    demand: &'a Resources,
    now: Timestamp,
    expected: Option<Duration>,
    by_price: SmallVec<[(Price, f64); 16]>,
}

impl Rates<'_> {
    pub(super) fn shuns(&self, host: &Host) -> bool {
        let vm = host.vm();
        let is_paid_for =
            |(from, lasts)| self.now + lasts <= from + vm.vm_type.billing.paid(self.now - from);
        self.is_dear(host.room.shape.vm_type.price, host.room.added_share(self.demand))
            && !self
                .expected
                .and_then(|lasts| Some((vm.billed_from()?, lasts)))
                .is_some_and(is_paid_for)
    }

    pub(super) fn shuns_type(&self, shape: &Shape) -> bool {
        self.is_dear(shape.vm_type.price, shape.share(self.demand))
    }

    /// Only VMs that cost no more count, since a pool may be too small to fill a larger one.
    pub(super) fn is_dear(&self, price: Price, share: f64) -> bool {
        let cost = price.as_f64() * share;
        self.by_price.iter().any(|(other, rate)| *other <= price && DEAR * rate < cost)
    }
}

impl Pool {
    /// Nothing is dear unless the pool has `auto`. While that follows a fixed rule, room is dear only beside spot.
    pub(super) fn rates<'a>(&self, job: &'a JobSpec, turn: Try, now: Timestamp) -> Rates<'a> {
        let mut by_price = SmallVec::new();
        if self.spec().type_rule == TypeRule::Auto {
            let is_fixed =
                matches!(self.type_choice(), TypeChoice::ExpectedCost | TypeChoice::Cheapest);
            for (vm_type, share) in self.sheets.suiting(job) {
                if (vm_type.spot || !is_fixed) && self.is_on_offer(vm_type, turn, now) {
                    by_price.push((vm_type.price, vm_type.price.as_f64() * share));
                }
            }
        }
        Rates { demand: &job.resources, now, expected: job.expected_duration, by_price }
    }

    pub(super) fn is_on_offer(&self, vm_type: &VmType, turn: Try, now: Timestamp) -> bool {
        self.doubts.is_empty() || self.best_zone(vm_type, turn, now).0 == Prospect::Good
    }

    /// Somewhere else for the job, if its room on `vm` is dear. At a limit, any room is welcome.
    pub(super) fn cheaper_than(
        &mut self,
        vm: VmId,
        job: &JobSpec,
        forecast: Option<Forecast>,
        turn: Try,
        now: Timestamp,
    ) -> Option<Choice> {
        (self.spec().type_rule == TypeRule::Auto && self.is_calm()).then_some(())?;
        let host = &self.hosts[&vm];
        let price = host.vm().vm_type.price;
        let cost = price.as_f64() * host.room.added_share(&job.resources);
        // Every Place comes here, and most can be told apart without working out all the rates.
        (DEAR * self.sheets.cost_floor(&job.resources, price) < cost).then_some(())?;
        let rates = Some(self.rates(job, turn, now)).filter(|rates| rates.shuns(host))?;
        // A pool pays for headroom so that no job waits. Its headroom moves to the cheaper type by itself.
        let must_run = self.spec().headroom.is_some() && host.vm().runs_new_jobs();
        let is_sound =
            |host: &Host| !host.vm().is_doubtful() && (!must_run || host.vm().runs_new_jobs());
        let other =
            self.search_without(job, forecast, now, Some(&|host| rates.shuns(host)), is_sound);
        if let Some(other) = other.filter(|other| is_sound(&self.hosts[other])) {
            return Some(Choice::Existing(other));
        }
        let offer = self.offer(job, turn, Freed::default(), now).ok().filter(|_| !must_run)?;
        let shape = self.shape_of(&offer.vm_type);
        let saves = shape.vm_type.price.as_f64() * shape.share(&job.resources) < cost;
        (offer.prospect == Prospect::Good && saves && !rates.shuns_type(shape))
            .then_some(Choice::Open(offer))
    }

    /// Whether no job waits at the pool's limits.
    pub(super) fn is_calm(&self) -> bool {
        self.queue.line.is_empty() && self.stranded.is_empty()
    }

    /// Of a type that is configured.
    pub(super) fn shape_of(&self, vm_type: &VmType) -> &Shape {
        self.shapes
            .iter()
            .find(|shape| shape.vm_type.name == vm_type.name)
            .expect("it is configured")
    }
}
