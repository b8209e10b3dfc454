//! The bounds and worst cases in Tang, Li, Ren and Cai.

use fleetfit_core::{Quantity, Timestamp};
use fleetfit_sim::generate::{self, Workload};
use fleetfit_sim::trace::TraceBuilder;
use fleetfit_sim::{Bounds, guarantee, optimum, simulate};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::random::*;

fn best(workload: &Workload) -> f64 {
    optimum(&workload.trace, &workload.capacity).unwrap()
}

fn bounds(workload: &Workload) -> Bounds {
    Bounds::of(&workload.trace, std::slice::from_ref(&workload.capacity))
}

#[test]
fn next_fit_costs_exactly_2n_mu_on_the_instance_of_section_viii() {
    for (n, mu) in [(3, 2), (4, 10), (7, 3), (25, 100)] {
        let workload = generate::against_next_fit(n, mu);
        assert_eq!(cost(&workload, "next-fit"), f64::from(2 * n * mu));
        assert_eq!(best(&workload), f64::from(n + mu));
    }
}

#[test]
fn first_fit_can_be_driven_towards_mu() {
    let ratios = [10, 100, 1000].map(|n| {
        let workload = generate::against_first_fit(n, 10);
        assert_eq!(
            (cost(&workload, "first-fit"), best(&workload)),
            (f64::from(n * 10), f64::from(n + 9))
        );
        cost(&workload, "first-fit") / best(&workload)
    });
    assert!(ratios.is_sorted() && ratios[2] > 9.9, "{ratios:?}");
}

#[test]
fn best_fit_has_no_bound_at_a_fixed_mu() {
    for n in [4, 8, 16, 32] {
        let workload = generate::against_best_fit(n, 2);
        assert_eq!(bounds(&workload).mu(), 2.0);
        assert!(
            cost(&workload, "best-fit") / best(&workload) > f64::from(n) / 2.0 - 1.0,
            "n = {n}"
        );
        assert!(cost(&workload, "first-fit") / best(&workload) < 2.0);
    }
}

#[test]
fn every_stated_guarantee_holds_against_the_exact_optimum() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut workloads = Vec::from([
        generate::against_next_fit(40, 3),
        generate::against_first_fit(60, 5),
        generate::against_best_fit(8, 2),
    ]);
    for _ in 0..200 {
        let (jobs, mu) = (rng.random_range(2..=20), rng.random_range(1..=6));
        workloads.push(random(&mut rng, jobs, 1..=CAPACITY, mu));
    }
    for workload in &workloads {
        let (bounds, best) = (bounds(workload), best(workload));
        let (mu, told) = (bounds.mu(), bounds.mu().ceil());
        assert!(
            bounds.span_seconds.max(bounds.demand_vm_seconds - 1e-6)
                <= bounds.lower_bound_vm_seconds
        );
        assert!(bounds.lower_bound_vm_seconds <= best);
        for (policy, knows_mu, most) in [
            ("first-fit", false, mu + 4.0),
            ("next-fit", false, 2.0 * mu + 1.0),
            ("hybrid-first-fit", false, (8.0 * mu + 55.0) / 7.0),
            ("hybrid-first-fit", true, told + 5.0),
            ("hybrid-next-fit", true, told + 2.0),
        ] {
            let mut scenario = scenario(workload, policy);
            scenario.spec.policy.mu = knows_mu.then(|| Quantity::from_millis(told as u64 * 1000));
            assert_eq!(guarantee(&workload.trace, &bounds, &scenario), Some(most));
            let cost = simulate(&workload.trace, &scenario, |_, _| ()).unwrap().usage.vm_seconds;
            assert!(
                (best..=most * best).contains(&cost),
                "{policy}: {cost} against {best} on {workload:?}"
            );
        }
    }
}

#[test]
fn first_fit_keeps_to_the_proofs_sharper_form_on_large_traces() {
    let mut rng = StdRng::seed_from_u64(2);
    let mut workloads =
        vec![generate::against_first_fit(500, 20), generate::against_best_fit(30, 2)];
    workloads.extend([1, 2, 10, 100].map(|mu| random(&mut rng, 3000, 1..=CAPACITY, mu)));
    for workload in &workloads {
        let bounds = bounds(workload);
        assert!(
            cost(workload, "first-fit")
                <= (bounds.mu() + 3.0) * bounds.demand_vm_seconds + bounds.span_seconds
        );
    }
}

/// The lower bound stands in for the optimum, which only makes the claim harder to meet.
#[test]
fn first_fit_keeps_to_the_bound_for_small_jobs() {
    let mut rng = StdRng::seed_from_u64(3);
    for (beta, mu) in [(2, 1), (3, 4), (10, 2), (20, 30)] {
        let workload = random(&mut rng, 2000, 1..=CAPACITY / beta - 1, mu);
        let (bounds, beta) = (bounds(&workload), beta as f64);
        let most = beta / (beta - 1.0) * (bounds.mu() + 3.0) + 1.0;
        assert!(cost(&workload, "first-fit") <= most * bounds.lower_bound_vm_seconds);
    }
}

#[test]
fn no_guarantee_is_claimed_outside_the_papers_model() {
    let (plain, gaming) =
        (generate::against_first_fit(5, 5), generate::Gaming::new(1, 100).workload(50));
    let mut idle = scenario(&plain, "first-fit");
    idle.spec.idle_timeout = std::time::Duration::from_secs(1);
    let mut misled = scenario(&plain, "hybrid-first-fit");
    misled.spec.policy.mu = "2".parse().ok();
    for (workload, scenario) in [
        (&plain, idle),
        (&plain, misled),
        (&plain, scenario(&plain, "best-fit")),
        (&gaming, scenario(&gaming, "first-fit")),
    ] {
        assert_eq!(guarantee(&workload.trace, &bounds(workload), &scenario), None);
    }
}

#[test]
fn the_optimum_matches_a_search_of_every_subset() {
    let mut rng = StdRng::seed_from_u64(4);
    for _ in 0..300 {
        let sizes: Vec<u64> = (0..9).map(|_| 6 * rng.random_range(3..=12)).collect();
        let fits = |set: usize| {
            (0..9).filter(|job| set >> job & 1 == 1).map(|job| sizes[job]).sum::<u64>() <= CAPACITY
        };
        let one_vm: Vec<_> = (1..512).filter(|set| fits(*set)).collect();
        let mut fewest = vec![0; 512];
        for set in 1..512 {
            fewest[set] = one_vm
                .iter()
                .filter(|vm| *vm & set == **vm)
                .map(|vm| 1 + fewest[set - vm])
                .min()
                .unwrap();
        }
        let mut trace = TraceBuilder::new();
        sizes.iter().for_each(|size| {
            trace.push(
                None,
                Timestamp::from_secs(0),
                Timestamp::from_secs(1),
                &cpu(*size),
                None,
                None,
            )
        });
        assert_eq!(
            optimum(&trace.finish(), &cpu(CAPACITY)),
            Some(f64::from(fewest[511])),
            "{sizes:?}"
        );
    }
}
