//! Checks each policy against a naive implementation of its definition.

use std::cmp::Reverse;

use fleetfit_sim::generate::{Gaming, Workload};
use fleetfit_sim::simulate;
use fleetfit_sim::trace::Step;
use rand::{SeedableRng, rngs::StdRng};

use crate::random::*;

struct Vm {
    load: u64,
    large: bool,
    last_job: usize,
}

/// The number of each job's VM.
fn scan(Workload { trace, .. }: &Workload, policy: &str) -> Vec<u64> {
    let size = |job: usize| {
        trace.demands[trace.jobs[job].demand as usize].get(&"cpu".into()).millis() / 1000
    };
    let (mut vms, mut chosen) = (Vec::<Vm>::new(), Vec::<usize>::new());
    for (_, step) in trace.steps() {
        let job = match step {
            Step::Arrive(job) => job,
            Step::Depart(job) => {
                vms[chosen[job]].load -= size(job);
                continue;
            }
        };
        let large = policy.starts_with("hybrid") && size(job) * 8 >= CAPACITY;
        let mut class = (0..vms.len()).filter(|vm| vms[*vm].large == large);
        let fits = |vm: &usize| vms[*vm].load > 0 && vms[*vm].load + size(job) <= CAPACITY;
        let found = match policy.trim_start_matches("hybrid-") {
            "first-fit" => class.find(fits),
            "next-fit" => class.next_back().filter(fits),
            "best-fit" => class.filter(fits).min_by_key(|vm| Reverse(vms[*vm].load)),
            "worst-fit" => class.filter(fits).min_by_key(|vm| vms[*vm].load),
            _ => class.filter(fits).max_by_key(|vm| vms[*vm].last_job),
        };
        let vm = found.unwrap_or(vms.len());
        vms.extend(found.is_none().then_some(Vm { load: 0, large, last_job: job }));
        (vms[vm].load, vms[vm].last_job) = (vms[vm].load + size(job), job);
        chosen.push(vm);
    }
    chosen.iter().map(|vm| *vm as u64 + 1).collect()
}

#[test]
fn each_policy_chooses_as_its_definition_does() {
    let mut rng = StdRng::seed_from_u64(1);
    for workload in [10, 60, 200].map(|mu| random(&mut rng, 800, 5..=70, mu)) {
        for policy in [
            "first-fit",
            "next-fit",
            "best-fit",
            "worst-fit",
            "move-to-front",
            "hybrid-first-fit",
            "hybrid-next-fit",
        ] {
            let mut chosen = Vec::new();
            simulate(&workload.trace, &scenario(&workload, policy), |_, vm| chosen.push(vm.number))
                .unwrap();
            assert!(chosen == scan(&workload, policy), "{policy}");
        }
    }
}

#[test]
fn gaming_repeats_with_its_seed_and_peaks_in_the_evening() {
    let hours = |seed| {
        Gaming::new(seed, 2000)
            .take(4000)
            .map(|job| job.arrival.micros() / 3_600_000_000 % 24)
            .collect::<Vec<_>>()
    };
    assert!(hours(1) == hours(1) && hours(1) != hours(2));
    let at = |hour| hours(1).iter().filter(|own| **own == hour).count();
    assert!(at(21) > 4 * at(9), "{} against {}", at(21), at(9));
}
