//! Seeded traces on one resource, and ways to run them.

use std::ops::RangeInclusive;

use fleetfit_core::{PoolSpec, Resources, Timestamp, VmType};
use fleetfit_sim::generate::Workload;
use fleetfit_sim::trace::TraceBuilder;
use fleetfit_sim::{Scenario, simulate};
use rand::{RngExt, rngs::StdRng};

pub(crate) const CAPACITY: u64 = 120;

pub(crate) fn cpu(amount: u64) -> Resources {
    format!("cpu={amount}").parse().unwrap()
}

/// Most jobs are as short or as long as `mu` allows, and many are tiny, as in the worst cases.
pub(crate) fn random(
    rng: &mut StdRng,
    jobs: usize,
    sizes: RangeInclusive<u64>,
    mu: i64,
) -> Workload {
    let (mut trace, horizon) = (TraceBuilder::new(), rng.random_range(1..=4 * jobs as i64));
    for _ in 0..jobs {
        let arrival = rng.random_range(0..horizon);
        let duration = [4, 4 * mu, rng.random_range(4..=4 * mu)][rng.random_range(0..3)];
        let size =
            if rng.random_bool(0.3) { *sizes.start() } else { rng.random_range(sizes.clone()) };
        trace.push(
            None,
            Timestamp::from_secs(arrival),
            Timestamp::from_secs(arrival + duration),
            &cpu(size),
            None,
            None,
        );
    }
    Workload { trace: trace.finish(), capacity: cpu(CAPACITY) }
}

pub(crate) fn scenario(workload: &Workload, policy: &str) -> Scenario {
    Scenario::new(PoolSpec::new("default", [VmType::new("only", workload.capacity.clone())]))
        .with_policy(policy)
}

pub(crate) fn cost(workload: &Workload, policy: &str) -> f64 {
    simulate(&workload.trace, &scenario(workload, policy), |_, _| ()).unwrap().usage.vm_seconds
}
