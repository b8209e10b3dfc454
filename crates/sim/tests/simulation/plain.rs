//! The fast path for plain First Fit must give exactly the same result as the full simulation.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::{PlainPool, PoolSpec, Price, Timestamp};
use fleetfit_sim::generate::{Gaming, Workload};
use fleetfit_sim::trace::TraceBuilder;
use fleetfit_sim::{Scenario, simulate};
use rand::{SeedableRng, rngs::StdRng};

use crate::random::*;

fn is_plain(spec: &PoolSpec) -> bool {
    PlainPool::new(spec, Timestamp::default()).is_some()
}

fn run(workload: &Workload, scenario: &Scenario) -> String {
    let mut vms = Vec::new();
    let outcome = simulate(&workload.trace, scenario, |job, vm| vms.push((job, vm))).unwrap();
    format!("{outcome:?} {vms:?}")
}

fn gaming() -> Workload {
    let mut trace = TraceBuilder::new();
    for job in Gaming::new(1, 5000).take(5000) {
        trace.push(None, job.arrival, job.arrival + job.duration, &job.demand, None, None);
    }
    Workload { trace: trace.finish(), capacity: Gaming::CAPACITY.parse().unwrap() }
}

#[test]
fn decisions_and_totals_are_those_of_a_fleet() {
    let mut rng = StdRng::seed_from_u64(1);
    // Some jobs are too large for any VM.
    let small = (0..40).map(|round| random(&mut rng, 1 + 10 * round, 1..=CAPACITY + 3, 5));
    for (round, workload) in small.chain([gaming()]).enumerate() {
        let mut plain = scenario(&workload, "first-fit");
        let vm_type = Arc::make_mut(&mut plain.spec.vm_types[0]);
        vm_type.price = Price::per_hour((round % 3) as f64 * 0.37).unwrap();
        vm_type.reserved = cpu(round as u64 % 2);
        let mut whole = plain.clone();
        whole.spec.max_vms = Some(1_000_000);
        assert!(is_plain(&plain.spec) && !is_plain(&whole.spec));
        assert_eq!(run(&workload, &plain), run(&workload, &whole), "round {round}");
    }
}

#[test]
fn any_setting_that_bears_on_jobs_needs_a_fleet() {
    let plain = scenario(&random(&mut StdRng::seed_from_u64(1), 1, 1..=1, 1), "first-fit").spec;
    let changes: [fn(&mut PoolSpec); 6] = [
        |spec| spec.policy.name = "best-fit".into(),
        |spec| spec.idle_timeout = Duration::from_secs(1),
        |spec| spec.launching.boot_time = Duration::from_secs(1),
        |spec| spec.vm_types.push(spec.vm_types[0].clone()),
        |spec| Arc::make_mut(&mut spec.vm_types[0]).billing.minimum = Duration::from_secs(60),
        |spec| {
            let vm_type = Arc::make_mut(&mut spec.vm_types[0]);
            (vm_type.capacity, vm_type.devices) = (cpu(8), vec!["cpu".into()]);
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let mut spec = plain.clone();
        change(&mut spec);
        assert!(!is_plain(&spec), "change {number}");
    }
}
