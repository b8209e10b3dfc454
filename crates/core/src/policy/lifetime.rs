//! Lifetime: jobs that will end together share a VM, so that it empties and closes sooner.
//!
//! The policy departs from First Fit only as far as its forecasts have proved accurate. Following a noisy forecast
//! costs more than having none, because it gives up First Fit's main strength: the newest VMs get few jobs, and so
//! empty soon.

use super::{Candidates, OpenVm, Policy};
use crate::VmId;

/// The most VMs with room to compare. This bounds the time for one decision.
const CONSIDERED: usize = 64;
/// A forecast whose uncertainty (`doubt`) is below this is treated as exact.
const SURE: f64 = 0.1;
/// A long job opens a new VM rather than join one whose jobs will all end within this share of its own duration.
const NEARLY_OVER: f64 = 0.25;

#[derive(Debug)]
pub(super) struct Lifetime;

impl Policy for Lifetime {
    fn forecasts(&self) -> bool {
        true
    }

    fn choose(&self, candidates: &mut dyn Candidates) -> Option<VmId> {
        let Some(forecast) = candidates.forecast() else { return candidates.first() };
        let (now, doubt) = (candidates.now(), f64::from(forecast.doubt));
        let duration = (forecast.end - now).as_secs_f64();
        let left = |vm: &dyn OpenVm| vm.time_left(now).as_secs_f64();
        let vms: Vec<_> =
            candidates.take(CONSIDERED).iter().map(|id| (*id, left(candidates.vm(*id)))).collect();
        // By how much the job would put off a VM's closing.
        let delay = |left: f64| (duration - left).max(0.0);

        let &(best, left) = vms
            .iter()
            .min_by(|a, b| delay(a.1).total_cmp(&delay(b.1)).then(a.1.total_cmp(&b.1)))?;
        if doubt >= SURE {
            // Delays that differ by less than the forecast's own error are a tie, and First Fit breaks it.
            let tolerable = delay(left) + doubt * duration;
            return vms.iter().find(|(_, left)| delay(*left) <= tolerable).map(|(id, _)| *id);
        }
        let saw_every_vm = vms.len() < CONSIDERED;
        let better_alone = saw_every_vm && forecast.is_long && left < NEARLY_OVER * duration;
        let empty = || vms.iter().map(|(id, _)| *id).find(|id| candidates.vm(*id).is_empty());
        if better_alone { empty() } else { Some(best) }
    }
}
