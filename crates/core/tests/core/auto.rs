//! `auto` within one decision: avoiding expensive room, and choosing the type for jobs that arrive together.

use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

fn auto(types: impl IntoIterator<Item = VmType>) -> PoolSpec {
    PoolSpec { type_rule: TypeRule::Auto, ..PoolSpec::new("default", types) }
}

fn cpu_and_gpu() -> [VmType; 2] {
    [priced("cpu", "cpu=8", 0.3), priced("gpu", "cpu=32,gpu=4", 12.0)]
}

#[test]
fn a_gpu_vm_takes_cpu_jobs_only_while_its_gpus_are_busy() {
    let mut bench = Bench::new(slow(auto(cpu_and_gpu())));
    bench.place("train", "cpu=4,gpu=4");
    bench.cloud();
    assert_eq!(bench.place("beside", "cpu=1"), 1);
    bench.release("train");
    let explained = bench.step(|fleet, now| fleet.explain(job("next", "cpu=1"), now)).unwrap();
    assert!(explained.passed_over[0].1.contains("more cheaply"), "{explained:?}");
    assert_eq!([bench.place("next", "cpu=1"), bench.place("infer", "cpu=1,gpu=1")], [2, 1]);

    // Room that frees up there does not lure the waiting job back.
    bench.release("infer");
    assert_eq!(bench.job("next").vm.number, 2);
    assert!(bench.release("beside").closed_vm);
}

#[test]
fn expensive_room_is_used_without_auto_and_at_a_limit() {
    let limited = PoolSpec { max_vms: Some(1), ..auto(cpu_and_gpu()) };
    for spec in [PoolSpec::new("default", cpu_and_gpu()), limited] {
        let mut bench = Bench::new(spec);
        bench.place("train", "cpu=4,gpu=4");
        bench.place("beside", "cpu=1");
        bench.release("train");
        assert_eq!(bench.place("next", "cpu=1"), 1);
    }
}

#[test]
fn room_is_not_expensive_for_a_job_that_ends_within_the_paid_time() {
    let hour = Duration::from_secs(3600);
    let hourly =
        |vm_type| VmType { billing: Billing { minimum: hour, increment: hour }, ..vm_type };
    for (minutes, vm) in [(10, 1), (70, 2)] {
        let mut bench = Bench::new(auto(cpu_and_gpu().map(hourly)));
        bench.place("train", "gpu=4");
        bench.cloud();
        bench.release("train");
        let hinted = JobSpec {
            expected_duration: Some(Duration::from_mins(minutes)),
            ..job("next", "cpu=1")
        };
        assert_eq!(bench.step(|fleet, now| fleet.place(hinted, now)).unwrap().vm.number, vm);
    }
}

#[test]
fn in_a_pool_with_headroom_no_job_waits_for_cheaper_room() {
    let headroom =
        Some(Headroom { jobs: 1, resources: "gpu=1".parse().unwrap(), idle_after: None });
    let mut bench = Bench::new(slow(PoolSpec { headroom, ..auto(cpu_and_gpu()) }));
    bench.cloud();
    assert_eq!(bench.place("a", "cpu=1"), 1);
}

#[test]
fn a_small_vm_is_not_expensive_because_a_huge_one_is_a_bargain() {
    let mut bench =
        Bench::new(auto([priced("small", "cpu=4", 1.0), priced("huge", "cpu=400", 20.0)]));
    assert_eq!(["a", "b", "c"].map(|name| bench.place(name, "cpu=1")), [1; 3]);
    assert_eq!(bench.types(), ["small"]);
}

#[test]
fn the_type_is_chosen_for_all_the_jobs_that_arrive_together() {
    let types = [priced("small", "cpu=4", 0.2), priced("large", "cpu=32", 1.0)];
    for (count, opened) in [(3, &["small"][..]), (32, &["large"]), (34, &["large", "small"])] {
        let mut bench = Bench::new(auto(types.clone()));
        let jobs: Vec<_> = (0..count).map(|n| job(&n.to_string(), "cpu=1")).collect();
        for (at, spec) in jobs.iter().enumerate() {
            let later = jobs[at + 1..].iter();
            bench
                .step(|fleet, now| fleet.place_among(spec.clone(), Terms::default(), later, now))
                .unwrap();
        }
        assert_eq!(bench.types(), opened, "{count} jobs");
    }
}

#[test]
fn later_jobs_that_will_be_refused_or_go_elsewhere_do_not_count() {
    let mut bench =
        Bench::new(auto([priced("small", "cpu=4", 0.2), priced("large", "cpu=32", 1.0)]));
    let elsewhere = |n: u32| JobSpec { pool: "other".into(), ..job(&n.to_string(), "cpu=1") };
    let later = (0..40).map(elsewhere).chain((0..40).map(|n| job(&format!("huge-{n}"), "cpu=33")));
    bench
        .step(|fleet, now| fleet.place_among(job("a", "cpu=1"), Terms::default(), later, now))
        .unwrap();
    assert_eq!(bench.types(), ["small"]);
}
