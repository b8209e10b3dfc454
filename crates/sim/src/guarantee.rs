//! The proven worst cases, from Tang, Li, Ren and Cai, "On First Fit Bin Packing for Online Cloud
//! Server Allocation" (IPDPS 2016), and the work that it cites.

use std::collections::BTreeSet;

use fleetfit_core::{PoolSpec, Quantity};

use crate::{Bounds, Scenario};
use fleetfit_trace::Trace;

/// The most that the policy can cost on this trace, as a multiple of the optimum.
///
/// `None` if the policy has no such bound, or the scenario is outside the paper's model: one
/// resource, one VM type, and no delay, idle time, limit or move.
pub fn guarantee(trace: &Trace, bounds: &Bounds, scenario: &Scenario) -> Option<f64> {
    let (spec, [vm_type]) = (&scenario.spec, &scenario.spec.vm_types[..]) else { return None };
    let plain = PoolSpec {
        provider: spec.provider.clone(),
        policy: spec.policy.clone(),
        close_margin: spec.close_margin,
        compare_rules: spec.compare_rules,
        consolidation: spec.consolidation.clone(),
        ..PoolSpec::new(&spec.name, [(**vm_type).clone()])
    };
    let resources: BTreeSet<_> =
        trace.demands.iter().flat_map(|demand| demand.iter().map(|(name, _)| name)).collect();
    let in_model = *spec == plain
        && scenario.start_delay.is_zero()
        && scenario
            .movable
            .map_or_else(|| trace.jobs.iter().all(|job| !job.movable), |share| share == 0.0)
        && vm_type.billing == Default::default()
        && vm_type.devices.is_empty()
        && resources.len() == 1;
    in_model.then_some(())?;

    let number = |quantity: Quantity| quantity.millis() as f64 / 1000.0;
    let (mu, beta, told) = (bounds.mu(), spec.policy.beta.map(number), spec.policy.mu.map(number));
    match (spec.policy.name.as_str(), beta, told) {
        ("first-fit", ..) => Some(mu + 4.0),
        ("next-fit", ..) => Some(2.0 * mu + 1.0),
        ("hybrid-first-fit", Some(8.0), _) | ("hybrid-first-fit", None, None) => {
            Some((8.0 * mu + 55.0) / 7.0)
        }
        ("hybrid-first-fit", None, Some(told)) if told >= mu => Some(told + 5.0),
        ("hybrid-next-fit", None, Some(told)) if told >= mu => Some(told + 2.0),
        _ => None,
    }
}
