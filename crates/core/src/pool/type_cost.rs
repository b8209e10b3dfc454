//! What it would cost an hour to run a pool's work on each VM type.
//!
//! The cheapest type that fits a job is rarely the cheapest to run: a small VM loses more to reserved
//! overhead and to gaps, and one of the wrong shape strands a resource. A large VM packs well, but a
//! small pool cannot fill it. So the newest live jobs are packed onto each type on paper, and the
//! result is scaled to the whole pool, with one VM more for the part-filled last one.

use std::sync::Arc;

use super::Pool;
use crate::{JobSpec, VmType};

const SAMPLE: usize = 64;

/// A job of the sample.
struct Work<'a> {
    spec: &'a JobSpec,
    demand: Vec<f64>,
    /// The least that its share of any VM costs an hour. It puts jobs of all shapes in one unit.
    worth: f64,
}

impl Pool {
    /// One figure for each of `types`, all of which must suit `job`.
    pub(super) fn expected_costs(&self, job: &JobSpec, types: &[&Arc<VmType>]) -> Vec<f64> {
        let names = || self.record.ledger.lines.iter().map(|line| &line.name);
        let usable = |vm_type: &VmType| {
            names().map(|name| vm_type.usable_of(name).millis() as f64).collect::<Vec<_>>()
        };
        let all: Vec<_> =
            self.spec().vm_types.iter().map(|vm_type| (vm_type, usable(vm_type))).collect();
        let newest = self.jobs.values().rev().take(SAMPLE).map(|job| &job.spec);
        let mut sample = Vec::new();
        for spec in std::iter::once(job).chain(newest) {
            let demand = names().map(|name| spec.resources.get(name).millis() as f64).collect();
            let work = Work { spec, demand, worth: 0.0 };
            let holders = all.iter().filter(|(vm_type, usable)| work.runs_on(vm_type, usable));
            let worth = holders
                .map(|(vm_type, usable)| vm_type.price.as_f64() * share(&work.demand, usable));
            sample.extend(worth.reduce(f64::min).map(|worth| Work { worth, ..work }));
        }
        let mean_worth = sample.iter().map(|work| work.worth).sum::<f64>() / sample.len() as f64;
        let pool_worth = mean_worth * (self.jobs.len() + 1) as f64;

        let cost = |vm_type: &&Arc<VmType>| {
            let usable = usable(vm_type);
            let fitting = || sample.iter().filter(|work| work.runs_on(vm_type, &usable));
            let worth = fitting().map(|work| work.worth).sum::<f64>();
            let vms = if worth > 0.0 { pack(fitting(), &usable) * pool_worth / worth } else { 0.0 };
            vm_type.price.as_f64() * (vms + 1.0)
        };
        types.iter().map(cost).collect()
    }
}

impl Work<'_> {
    fn runs_on(&self, vm_type: &VmType, usable: &[f64]) -> bool {
        self.demand.iter().zip(usable).all(|(need, all)| need <= all)
            && vm_type.is_selected_by(self.spec)
    }
}

/// The VMs that First Fit needs. The last counts only as far as it is full.
fn pack<'a>(jobs: impl Iterator<Item = &'a Work<'a>>, usable: &[f64]) -> f64 {
    let (width, mut used) = (usable.len(), Vec::new());
    for Work { demand, .. } in jobs {
        let fits = |vm: &&mut [f64]| (0..width).all(|at| vm[at] + demand[at] <= usable[at]);
        match used.chunks_exact_mut(width).find(fits) {
            Some(vm) => vm.iter_mut().zip(demand).for_each(|(used, need)| *used += need),
            None => used.extend(demand),
        }
    }
    used.rchunks_exact(width)
        .next()
        .map_or(0.0, |last| (used.len() / width - 1) as f64 + share(last, usable))
}

/// The largest share of any resource.
fn share(demand: &[f64], usable: &[f64]) -> f64 {
    demand.iter().zip(usable).map(|(need, all)| need / all.max(1.0)).fold(0.0, f64::max)
}
