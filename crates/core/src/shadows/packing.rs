//! One shadow: a whole simulated fleet, whose VMs start and stop at once.

use std::mem::replace;
use std::sync::Arc;

use super::{PoolView, Step};
use crate::pool::learning::Learning;
use crate::{
    Change, Epoch, Fleet, JobId, Name, PoolSpec, Price, Retention, Rule, Terms, Timestamp,
    TypeChoice, TypeRule, VmEvent, VmType, limits,
};

pub(super) struct Packing {
    /// The rules that this shadow tests. There is one, except in the first shadow, which has the pool's initial rules.
    pub(super) rules: Vec<Rule>,
    fleet: Fleet,
    now: Timestamp,
    open_vms: u64,
    /// The shadow's total spending at the last reading.
    spent: f64,
    reading: Reading,
}

/// What a shadow has done since its last reading.
#[derive(Clone, Copy, Default)]
pub(super) struct Reading {
    pub(super) spent: f64,
    pub(super) closed_vms: u64,
    pub(super) peak_vms: u64,
}

impl Packing {
    /// A shadow of the pool that follows the first of `rules`. The shadow has no limits, headroom or moves.
    pub(super) fn new(view: &PoolView, rules: Vec<Rule>) -> Self {
        let (real, now) = (&*view.spec, view.time);
        let hourly = Price::per_hour(1.0).filter(|_| !real.is_priced());
        let priced =
            |it: &Arc<VmType>| VmType { price: hourly.unwrap_or(it.price), ..(**it).clone() };
        let mut spec = PoolSpec {
            idle_timeout: real.idle_timeout,
            close_margin: real.close_margin,
            max_vm_age: real.max_vm_age,
            type_rule: real.type_rule,
            ..PoolSpec::new(&real.name, real.vm_types.iter().map(priced))
        };
        spec.launching.ports = real.launching.ports;
        spec.policy = Learning::default().policy(real);
        if !matches!(
            rules[0],
            Rule::Policy(_) | Rule::Types(TypeChoice::ExpectedCost | TypeChoice::Cheapest)
        ) {
            spec.type_rule = TypeRule::Auto;
        }
        let mut fleet = Fleet::new(Retention::NONE);
        fleet.begin("shadow", Epoch(0), now);
        fleet.configure(&[spec], now).expect("the real pool is valid");
        fleet.start_shadow(&rules[0], &view.learning, now);
        if hourly.is_some() {
            // Without prices, the real pool takes the first type that suits.
            fleet.start_shadow(&Rule::Types(TypeChoice::Cheapest), &view.learning, now);
        }
        Self { rules, fleet, now, open_vms: 0, spent: 0.0, reading: Reading::default() }
    }

    pub(super) fn run(&mut self, steps: &[(Timestamp, Step)]) {
        for (at, (now, step)) in steps.iter().enumerate() {
            self.advance(*now);
            match step {
                Step::Arrive(job) => {
                    let together = steps[at + 1..]
                        .iter()
                        .take_while(|(then, _)| *then - *now <= limits::TOGETHER);
                    let later = together.filter_map(|(_, step)| match step {
                        Step::Arrive(job) => Some(job),
                        Step::End(_) => None,
                    });
                    // A refusal is ignored: new settings may have left no type for a job that still runs.
                    _ = self.fleet.place_among(job.clone(), Terms::default(), later, self.now);
                }
                Step::End(id) => _ = self.fleet.release(id, self.now),
            }
            self.play_the_cloud();
        }
    }

    pub(super) fn read(&mut self, now: Timestamp) -> Reading {
        self.advance(now);
        let spent = self.fleet.pools(self.now).remove(0).usage.spent;
        self.reading.spent = spent - replace(&mut self.spent, spent);
        replace(&mut self.reading, Reading { peak_vms: self.open_vms, ..Reading::default() })
    }

    /// What the shadow's open VMs would still cost if no more jobs came, and each job ran for as long again as it has
    /// run. `arrival` gives the time at which a job really arrived, which can be before the shadow began.
    pub(super) fn still_owed(&self, arrival: impl Fn(&JobId) -> Option<Timestamp>) -> f64 {
        let owed = |(price, oldest): (Price, JobId)| {
            Some(price.as_f64() * (self.now - arrival(&oldest)?).as_secs_f64() / 3600.0)
        };
        self.fleet.oldest_jobs().filter_map(owed).sum()
    }

    /// Copies the real pool's current spot prices. The shadow keeps its VMs and its total spending.
    pub(super) fn set_spot_prices(&mut self, real: &PoolSpec) {
        self.fleet.set_spot_prices(&real.name, &real.spot_prices(), self.now);
        self.play_the_cloud();
    }

    fn advance(&mut self, until: Timestamp) {
        while let Some(due) = self.fleet.next_deadline(self.now).filter(|due| *due <= until) {
            self.now = self.now.max(due);
            self.fleet.tick(self.now);
            self.play_the_cloud();
        }
        self.now = self.now.max(until);
    }

    fn play_the_cloud(&mut self) {
        let changes = self.fleet.drain_events().map(|event| event.change);
        for change in Vec::from_iter(changes.filter(|change| matches!(change, Change::Vm(..)))) {
            if let Some(vm) = self.fleet.play_ideal_cloud(&change, self.now) {
                self.fleet.vm_ready(vm, Name::default(), self.now);
                self.open_vms += 1;
                self.reading.peak_vms = self.reading.peak_vms.max(self.open_vms);
            } else if matches!(change, Change::Vm(VmEvent::Closed, _)) {
                self.open_vms -= 1;
                self.reading.closed_vms += 1;
            }
        }
    }
}
