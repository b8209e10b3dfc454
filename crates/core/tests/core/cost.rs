//! Billing, idle time, the choice of VM type, and forecasts.

use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

const HOUR: Duration = Duration::from_secs(3600);

fn newest_type(bench: &Bench) -> Name {
    bench.vms().pop().unwrap().vm.vm_type.name.clone()
}

fn lifetime() -> Bench {
    Bench::new(PoolSpec { policy: policy::PolicySpec::named("lifetime"), ..pool("cpu=4") })
}

fn hinted(name: &str, demand: &str, seconds: u64) -> JobSpec {
    JobSpec { expected_duration: Some(Duration::from_secs(seconds)), ..job(name, demand) }
}

#[test]
fn an_empty_vm_stays_usable_until_just_before_its_paid_hour_ends() {
    let hourly =
        VmType { billing: Billing { minimum: HOUR, increment: HOUR }, ..priced("t", "cpu=1", 2.0) };
    let mut bench = Bench::new(PoolSpec::new("default", [hourly]));
    bench.place("a", "cpu=1");
    bench.cloud();
    assert!(!bench.release("a").closed_vm);
    bench.wait(3500);
    assert_eq!(bench.place("b", "cpu=1"), 1);
    bench.wait(200);
    bench.release("b");
    bench.restart(2);
    bench.wait(3469);
    assert_eq!((bench.usage().open_vms, bench.usage().price_per_hour), (1, 2.0));
    bench.wait(1);
    bench.cloud();
    let usage = bench.usage();
    assert_eq!(
        (usage.open_vms, usage.vm_seconds, usage.spent, usage.price_per_hour),
        (0, 7170.0, 4.0, 0.0)
    );
}

#[test]
fn a_paid_empty_vm_stands_in_for_a_new_one() {
    let hourly =
        VmType { billing: Billing { minimum: HOUR, increment: HOUR }, ..vm_type("t", "cpu=4") };
    let mut bench = Bench::new(PoolSpec::new("default", [hourly]));
    bench.place("a", "cpu=4");
    bench.place("b", "cpu=2");
    bench.cloud();
    bench.release("a");
    assert_eq!([bench.place("c", "cpu=1"), bench.place("d", "cpu=2")], [2, 1]);
    bench.restart(2);
    assert_eq!(bench.place("e", "cpu=1"), 2);
}

#[test]
fn an_idle_time_out_counts_from_the_last_job() {
    let mut bench = Bench::new(PoolSpec { idle_timeout: Duration::from_secs(60), ..pool("cpu=1") });
    for name in ["a", "b"] {
        assert_eq!(bench.place(name, "cpu=1"), 1);
        bench.release(name);
        bench.wait(59);
    }
    bench.wait(500);
    assert_eq!(bench.usage().vm_seconds, 119.0);
}

#[test]
fn a_small_pool_opens_small_vms_and_a_large_one_the_type_that_packs_best() {
    let reserved = |vm_type| VmType { reserved: "cpu=0.25".parse().unwrap(), ..vm_type };
    let types = [
        priced("small", "cpu=2,memory=8", 1.0),
        priced("roomy", "cpu=16,memory=128", 10.0),
        priced("large", "cpu=16,memory=64", 8.0),
    ];
    let spec = PoolSpec::new("default", types.map(reserved));
    for (rule, demand, last) in [
        (TypeRule::ExpectedCost, "cpu=1,memory=1", "large"),
        (TypeRule::ExpectedCost, "cpu=1,memory=8", "roomy"),
        (TypeRule::Cheapest, "cpu=1,memory=1", "small"),
    ] {
        let mut bench = Bench::new(PoolSpec { type_rule: rule, ..spec.clone() });
        bench.place("first", demand);
        assert_eq!(newest_type(&bench), "small");
        (0..100).for_each(|n| _ = bench.place(&n.to_string(), demand));
        assert_eq!(newest_type(&bench), last);
    }
}

#[test]
fn lifetime_puts_a_long_job_with_another_long_one() {
    let mut bench = lifetime();
    let jobs = [
        hinted("short", "cpu=3", 60),
        hinted("long", "cpu=3", 9000),
        hinted("also-long", "cpu=1", 8000),
    ];
    assert_eq!(jobs.map(|spec| bench.try_place(spec).unwrap().vm.number), [1, 2, 2]);
}

#[test]
fn lifetime_knows_the_ends_of_jobs_that_were_placed_before_its_turn() {
    let under = |name| PoolSpec { policy: policy::PolicySpec::named(name), ..pool("cpu=4") };
    let mut bench = Bench::new(under(policy::AUTO));
    for (name, seconds) in [("short", 60), ("long", 9000)] {
        bench.try_place(hinted(name, "cpu=3", seconds)).unwrap();
    }
    bench.configure(under("lifetime"));
    assert_eq!(bench.try_place(hinted("also-long", "cpu=1", 8000)).unwrap().vm.number, 2);
}

#[test]
fn forecasts_learn_the_bias_of_hints_and_the_durations_of_classes() {
    let mut bench = lifetime();
    let of_class = |name: &str, class: &str| JobSpec {
        labels: [("class", class)].into_iter().collect(),
        ..job(name, "cpu=1")
    };
    for n in 0..60 {
        // Callers ask for ten times what they use.
        let (class, seconds) = [("lint", 10), ("build", 1000)][n % 2];
        let expected_duration = Some(Duration::from_secs(10 * seconds));
        bench.try_place(JobSpec { expected_duration, ..of_class("past", class) }).unwrap();
        bench.wait(seconds);
        bench.release("past");
    }
    bench.restart(2);
    let mut forecast = |spec| {
        let job = bench.try_place(spec).unwrap();
        job.forecast.map(|forecast| {
            ((forecast.end - job.created).as_secs_f64().round(), forecast.doubt < 0.1)
        })
    };
    assert_eq!(forecast(hinted("a", "cpu=1", 5000)), Some((500.0, true)));
    assert_eq!(forecast(of_class("b", "build")), Some((1000.0, false)));
    assert_eq!(forecast(of_class("c", "unheard-of")), Some((100.0, false)));
}

#[test]
fn a_job_that_outlives_its_hint_is_expected_to_go_on() {
    let mut bench = lifetime();
    bench.try_place(hinted("stuck", "cpu=3", 10)).unwrap();
    bench.wait(100_000);
    bench.try_place(hinted("long", "cpu=3", 9000)).unwrap();
    assert_eq!(bench.try_place(hinted("also-long", "cpu=1", 8000)).unwrap().vm.number, 1);
}

#[test]
fn the_choice_of_a_type_honours_groups_and_devices() {
    let group = Some(Group { name: "db".into(), max_per_vm: 1 });
    let spread = Some(std::sync::Arc::new(Rules { group, ..Rules::default() }));
    let sizes = [priced("right", "cpu=16", 1.0), priced("large", "cpu=48", 3.0)];
    // Three jobs of 0.6 would fit two GPUs by their sum, and do not.
    let gpus = [priced("right", "gpu=1", 1.0), priced("large", "gpu=2", 2.2)]
        .map(|it| VmType { devices: vec!["gpu".into()], ..it });
    for (types, demand, rules) in [(sizes, "cpu=10", spread), (gpus, "gpu=0.6", None)] {
        let mut bench = Bench::new(PoolSpec::new("default", types));
        for n in 0..30 {
            bench
                .try_place(JobSpec { rules: rules.clone(), ..job(&n.to_string(), demand) })
                .unwrap();
        }
        assert!(bench.vms().iter().all(|view| view.vm.vm_type.name == "right"), "{demand}");
    }
}
