//! Jobs that wait for a boot, and the headroom that spares them the wait.

use std::time::Duration;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

use crate::bench::*;

fn with_headroom(mut spec: PoolSpec, jobs: u32, each: &str) -> PoolSpec {
    spec.headroom = Some(Headroom { jobs, resources: each.parse().unwrap(), idle_after: None });
    spec
}

#[test]
fn a_waiting_job_takes_freed_room_and_its_booting_vm_is_the_one_that_closes() {
    let mut bench = Bench::new(slow(pool("cpu=8")));
    bench.place("first", "cpu=8");
    bench.cloud();
    for (name, demand) in [("big", "cpu=6"), ("too-big", "cpu=4"), ("small", "cpu=2")] {
        bench.place(name, demand);
    }
    bench.restart(2);
    assert!(!bench.release("first").closed_vm);
    let seat = |name| bench.fleet.job(&id(name)).map(|job| (job.vm.number, job.state)).unwrap();
    let (running, waiting) = (JobState::Running, JobState::Waiting);
    assert_eq!(["big", "too-big", "small"].map(seat), [(1, running), (3, waiting), (1, running)]);
    assert_eq!(bench.states(), [(1, VmState::Ready), (3, VmState::Starting)]);
}

#[test]
fn where_vms_start_in_a_moment_a_job_moves_only_if_its_own_is_late() {
    for (late, left) in [(false, 2), (true, 1)] {
        let mut bench =
            Bench { boot: Duration::from_millis(300), ..Bench::new(slow(pool("cpu=8"))) };
        bench.place("first", "cpu=8");
        bench.cloud();
        bench.place("second", "cpu=8");
        assert!(!bench.release("first").closed_vm);
        if !late {
            bench.cloud();
        }
        bench.wait(2);
        bench.cloud();
        assert_eq!(bench.states(), [(left, VmState::Ready)]);
        assert_eq!(bench.fleet.job(&id("second")).unwrap().state, JobState::Running);
    }
}

#[test]
fn no_job_waits_while_a_ready_vm_has_room_for_it() {
    for seed in 0..10 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut bench = Bench::new(slow(pool("a=8,b=8")));
        for step in 0..300 {
            let jobs = bench.fleet.list_jobs(&"".into(), None, 0, usize::MAX).unwrap();
            match (rng.random_range(0..20), jobs.iter().choose(&mut rng)) {
                (0..7, Some(job)) => drop(bench.release(job.spec.id.as_str())),
                (7..10, Some(job)) => bench.boot(job.vm),
                (10, _) => bench.restart(step + 2),
                _ => {
                    _ = bench.place(
                        &step.to_string(),
                        &format!("a={},b={}", rng.random_range(1..8), rng.random_range(0..8)),
                    )
                }
            }
            let jobs = bench.fleet.list_jobs(&"".into(), None, 0, usize::MAX).unwrap();
            for VmView { vm, used, .. } in bench.vms().iter().filter(|view| view.vm.runs_new_jobs())
            {
                let free = vm.vm_type.usable().saturating_sub(used);
                let fits = |job: &Job| {
                    job.spec.resources.iter().all(|(name, need)| need <= free.get(name))
                };
                assert!(
                    !jobs.iter().any(|job| job.state == JobState::Waiting && fits(job)),
                    "seed {seed}, step {step}"
                );
            }
        }
    }
}

#[test]
fn a_warm_vm_is_kept_before_one_that_is_booting() {
    let mut bench = Bench::new(with_headroom(slow(pool("cpu=8")), 1, "cpu=8"));
    bench.cloud();
    bench.place("short", "cpu=8");
    assert_eq!(bench.states(), [(1, VmState::Ready), (2, VmState::Starting)]);
    bench.release("short");
    assert_eq!(bench.states(), [(1, VmState::Ready)]);
}

#[test]
fn headroom_is_replaced_before_it_ages_away() {
    let spec = PoolSpec { max_vm_age: Some(Duration::from_secs(3600)), ..slow(pool("cpu=8")) };
    let mut bench = Bench::new(with_headroom(spec, 1, "cpu=8"));
    for minute in 0..300 {
        bench.cloud();
        bench.wait(60);
        bench.restart(minute + 2);
        assert!(bench.vms().iter().any(|view| view.vm.runs_new_jobs()), "minute {minute}");
    }
    assert_eq!((bench.usage().vms_opened, bench.usage().peak_vms), (7, 2));
}

#[test]
fn at_a_limit_just_enough_empty_vms_give_way_to_a_job_that_needs_another_type() {
    let spec =
        PoolSpec::new("default", [priced("small", "cpu=2", 1.0), priced("big", "cpu=16", 4.0)]);
    let spec = PoolSpec { type_rule: TypeRule::Cheapest, ..with_headroom(slow(spec), 3, "cpu=2") };
    for (max_vms, max_price, closing) in [(Some(3), None, 1), (None, Price::per_hour(5.0), 2)] {
        let mut bench = Bench::new(PoolSpec { max_vms, max_price, ..spec.clone() });
        bench.cloud();
        let explained = bench.step(|fleet, now| fleet.explain(job("big", "cpu=16"), now)).unwrap();
        assert!(matches!(explained.verdict, Verdict::Open(vm_type) if vm_type.name == "big"));
        bench.place("big", "cpu=16");
        bench.restart(2);
        bench.wait(100);
        assert_eq!(
            bench.states().iter().filter(|(_, state)| *state == VmState::Stopping).count(),
            closing
        );
        bench.cloud();
        bench.cloud();
        assert_eq!(bench.fleet.job(&id("big")).unwrap().state, JobState::Running);
        assert_eq!(bench.usage().vms_opened, 4);
    }
}

#[test]
fn a_job_that_waits_for_a_vm_to_give_way_can_be_released_or_shut_out() {
    let spec = PoolSpec::new("default", [vm_type("small", "cpu=2"), vm_type("big", "cpu=16")]);
    for force in [None, Some(false), Some(true)] {
        let mut bench = Bench::new(PoolSpec {
            max_vms: Some(1),
            ..with_headroom(slow(spec.clone()), 1, "cpu=2")
        });
        bench.cloud();
        bench.place("big", "cpu=16");
        assert_eq!(bench.try_place(job("next", "cpu=16")).unwrap_err().reason, Reason::VmLimit);
        match force {
            None => drop(bench.release("big")),
            Some(force) => {
                bench.step(|fleet, now| fleet.shut_down(&"".into(), force, now)).unwrap()
            }
        }
        assert!(!bench.fleet.job(&id("big")).unwrap().state.is_live());
    }
}
