//! The type that headroom ends up on, and headroom as empty VMs.

use fleetfit_core::*;

use crate::bench::*;

fn room_for(jobs: u32, demand: &str, types: impl IntoIterator<Item = VmType>) -> PoolSpec {
    let headroom = Some(Headroom { jobs, resources: demand.parse().unwrap(), idle_after: None });
    slow(PoolSpec { headroom, ..PoolSpec::new("default", types) })
}

fn cpu_and_gpu() -> PoolSpec {
    room_for(2, "cpu=1", [priced("cpu", "cpu=8", 0.3), priced("gpu", "cpu=32,gpu=4", 12.0)])
}

fn settle(bench: &mut Bench) {
    (0..4).for_each(|_| bench.cloud());
}

#[test]
fn idle_headroom_moves_to_the_cheapest_type_and_is_never_given_up_for_that() {
    for type_rule in [TypeRule::ExpectedCost, TypeRule::Cheapest] {
        let mut bench = Bench::new(PoolSpec { type_rule, ..cpu_and_gpu() });
        bench.place("train", "gpu=4");
        settle(&mut bench);
        assert_eq!(bench.types(), ["gpu"]);
        assert!(!bench.release("train").closed_vm);
        assert_eq!(bench.types(), ["gpu", "cpu"]);
        bench.restart(2);
        settle(&mut bench);
        bench.wait(86_400);
        assert_eq!((bench.types(), bench.usage().vms_opened), (vec!["cpu".into()], 3));
    }
}

#[test]
fn at_a_limit_the_costly_vm_goes_first() {
    let mut bench = Bench::new(PoolSpec { max_vms: Some(1), ..cpu_and_gpu() });
    bench.place("train", "gpu=4");
    settle(&mut bench);
    assert_eq!(bench.types(), ["gpu"]);
    bench.release("train");
    settle(&mut bench);
    assert_eq!(bench.types(), ["cpu"]);
}

#[test]
fn beside_other_jobs_an_empty_vm_is_given_ten_minutes_to_be_needed() {
    let mut bench = Bench::new(cpu_and_gpu());
    bench.place("full", "cpu=8");
    bench.place("train", "gpu=4");
    settle(&mut bench);
    bench.release("train");
    bench.wait(590);
    assert_eq!(bench.types(), ["cpu", "gpu"]);
    bench.wait(70);
    settle(&mut bench);
    assert_eq!(bench.types(), ["cpu", "cpu"]);
}

#[test]
fn the_cheapest_type_is_that_for_all_of_the_headroom() {
    let types = [priced("small", "cpu=1", 1.0), priced("large", "cpu=8", 4.0)];
    for (jobs, opened) in [(3, &["small"; 3][..]), (8, &["large"])] {
        let mut bench = Bench::new(room_for(jobs, "cpu=1", types.clone()));
        settle(&mut bench);
        bench.wait(3600);
        assert_eq!(bench.types(), opened);
    }
}

#[test]
fn with_auto_room_that_jobs_would_shun_is_no_headroom() {
    let mut bench = Bench::new(PoolSpec { type_rule: TypeRule::Auto, ..cpu_and_gpu() });
    bench.place("infer", "gpu=0.01");
    settle(&mut bench);
    assert_eq!(bench.types(), ["gpu", "cpu"]);
    assert_eq!(bench.try_place(job("next", "cpu=1")).unwrap().state, JobState::Running);
}

#[test]
fn empty_vms_are_kept_and_are_the_last_that_jobs_take() {
    for policy in ["first-fit", "worst-fit"] {
        let headroom =
            Some(Headroom { jobs: 2, resources: Resources::default(), idle_after: None });
        let spec = PoolSpec { headroom, headroom_unit: HeadroomUnit::Vms, ..slow(pool("cpu=4")) };
        let mut bench = Bench::new(PoolSpec { policy: policy::PolicySpec::named(policy), ..spec });
        let mut jobs_after = |step: &dyn Fn(&mut Bench)| {
            step(&mut bench);
            settle(&mut bench);
            bench.vms().iter().map(|view| view.jobs).collect::<Vec<_>>()
        };
        assert_eq!(jobs_after(&|_| ()), [0, 0]);
        assert_eq!(jobs_after(&|bench| _ = bench.place("a", "cpu=4")), [1, 0, 0]);
        assert_eq!(jobs_after(&|bench| _ = bench.place("b", "cpu=1")), [1, 1, 0, 0]);
        assert_eq!(jobs_after(&|bench| _ = bench.place("c", "cpu=1")), [1, 2, 0, 0], "{policy}");
        assert_eq!(jobs_after(&|bench| _ = bench.release("a")), [2, 0, 0]);
    }
}

#[test]
fn callers_who_give_up_throw_away_no_boot_unless_the_pool_has_no_headroom() {
    for unit in [Some(HeadroomUnit::Jobs), Some(HeadroomUnit::Vms), None] {
        let mut spec = slow(pool("cpu=8"));
        let headroom = Headroom { jobs: 1, resources: "cpu=8".parse().unwrap(), idle_after: None };
        (spec.headroom, spec.headroom_unit) = (unit.map(|_| headroom), unit.unwrap_or_default());
        let mut bench = Bench::new(spec);
        for n in 0..10 {
            bench.place(&n.to_string(), "cpu=8");
            for VmView { vm, .. } in bench.vms() {
                bench.step(|fleet, now| {
                    fleet.begin_launch(vm.id, Name::default(), now);
                    fleet.launch_accepted(vm.id, "i".into(), now);
                });
            }
            bench.wait(1);
            assert_eq!(bench.release(&n.to_string()).closed_vm, unit.is_none());
        }
        if unit.is_some() {
            assert_eq!(bench.states(), [(1, VmState::Starting), (2, VmState::Starting)]);
            (0..2).for_each(|_| bench.cloud());
            assert_eq!(
                bench.states(),
                [(1, VmState::Ready)],
                "what is not needed closes once it is ready"
            );
        }
    }
}

#[test]
fn of_two_vms_that_are_not_launched_yet_the_newer_closes() {
    let mut spec = slow(pool("cpu=8"));
    spec.headroom =
        Some(Headroom { jobs: 1, resources: "cpu=8".parse().unwrap(), idle_after: None });
    let mut bench = Bench::new(spec);
    bench.place("gives up", "cpu=8");
    bench.release("gives up");
    assert_eq!(bench.states(), [(1, VmState::Starting)]);
}
