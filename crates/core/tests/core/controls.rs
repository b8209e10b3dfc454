//! Selectors, groups, devices, limits, leases, age, headroom, new settings and the dry run.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

fn ruled(name: &str, demand: &str, rules: Rules) -> JobSpec {
    JobSpec { rules: Some(Arc::new(rules)), ..job(name, demand) }
}

fn leased(name: &str, seconds: u64) -> JobSpec {
    ruled(name, "cpu=1", Rules { lease: Some(Duration::from_secs(seconds)), ..Rules::default() })
}

fn two_gpus() -> PoolSpec {
    PoolSpec::new("default", [VmType { devices: vec!["gpu".into()], ..vm_type("g", "gpu=2") }])
}

fn open_vms(bench: &Bench) -> u64 {
    bench.usage().open_vms
}

#[test]
fn a_selector_admits_only_types_with_its_labels() {
    let labelled = |name: &str| VmType {
        labels: [("arch", name)].into_iter().collect(),
        ..vm_type(name, "cpu=4")
    };
    let mut bench = Bench::new(PoolSpec::new("default", [labelled("x86"), labelled("arm")]));
    let on_arm = |name| {
        ruled(
            name,
            "cpu=1",
            Rules { selector: [("arch", "arm")].into_iter().collect(), ..Rules::default() },
        )
    };
    let vms = [job("a", "cpu=1"), on_arm("b"), on_arm("c"), job("d", "cpu=1")]
        .map(|spec| bench.try_place(spec).unwrap().vm.number);
    assert_eq!((vms, bench.vms()[1].vm.vm_type.name.as_str()), ([1, 2, 2, 1], "arm"));
}

#[test]
fn a_group_keeps_to_the_strictest_limit_on_each_vm() {
    let mut bench = Bench::new(pool("cpu=8"));
    let place = |bench: &mut Bench, name, group: &str, max_per_vm| {
        let rules =
            Rules { group: Some(Group { name: group.into(), max_per_vm }), ..Rules::default() };
        bench.try_place(ruled(name, "cpu=1", rules)).unwrap().vm.number
    };
    assert_eq!(["a", "b", "c"].map(|name| place(&mut bench, name, "web", 2)), [1, 1, 2]);
    bench.restart(2);
    assert_eq!([place(&mut bench, "lax", "web", 9), place(&mut bench, "other", "db", 1)], [2, 1]);
    bench.release("a");
    assert_eq!([place(&mut bench, "alone", "web", 1), place(&mut bench, "d", "web", 2)], [3, 1]);
}

#[test]
fn a_fraction_fits_within_one_device_and_a_whole_number_takes_whole_ones() {
    let mut bench = Bench::new(two_gpus());
    let place = |bench: &mut Bench, name, gpu| {
        let job = bench.try_place(job(name, &format!("gpu={gpu}"))).unwrap();
        (job.vm.number, job.devices.iter().flat_map(|(_, indices)| indices).collect::<Vec<_>>())
    };
    assert_eq!(
        ["a", "b", "c"].map(|name| place(&mut bench, name, "0.6")),
        [(1, vec![0]), (1, vec![1]), (2, vec![0])]
    );
    bench.restart(2);
    bench.release("a");
    // The small job joins b, and leaves the free device whole.
    assert_eq!(
        [place(&mut bench, "small", "0.4"), place(&mut bench, "whole", "1")],
        [(1, vec![1]), (1, vec![0])]
    );
    assert_eq!(place(&mut bench, "both", "2"), (3, vec![0, 1]));
    assert!(
        bench
            .try_place(job("split", "gpu=1.5"))
            .unwrap_err()
            .message
            .contains("a fraction of one, or for a whole number")
    );
}

#[test]
fn scenario_19_starting_and_stopping_vms_count_towards_the_limits() {
    let priced = PoolSpec::new(
        "default",
        [VmType { price: Price::per_hour(0.1).unwrap(), ..vm_type("t", "cpu=1") }],
    );
    let by_price = PoolSpec { max_price: Price::per_hour(0.3), ..priced.clone() };
    for (spec, reason) in
        [(PoolSpec { max_vms: Some(3), ..priced }, Reason::VmLimit), (by_price, Reason::PriceLimit)]
    {
        let mut bench = Bench::new(spec);
        let placed =
            (0..10).filter(|n| bench.try_place(job(&n.to_string(), "cpu=1")).is_ok()).count();
        assert_eq!(placed, 3);
        bench.cloud();
        bench.release("0");
        assert_eq!(bench.try_place(job("next", "cpu=1")).unwrap_err().reason, reason);
        bench.cloud();
        assert_eq!(bench.place("next", "cpu=1"), 4);
    }
}

#[test]
fn scenario_20_a_job_that_only_overhead_keeps_out_is_refused_at_once() {
    let reserved =
        VmType { reserved: "memory=1Gi".parse().unwrap(), ..vm_type("t", "cpu=4,memory=16Gi") };
    let mut bench = Bench::new(PoolSpec::new("default", [reserved]));
    let refusal = bench.try_place(job("a", "cpu=1,memory=16Gi")).unwrap_err();
    assert_eq!(
        refusal.message,
        r#"job "a" needs memory=16Gi, but the largest VM in pool "default" has 15Gi once 1Gi is reserved"#
    );
    assert_eq!(bench.fleet.revision(), 0);
}

#[test]
fn scenario_21_a_lease_that_is_not_renewed_ends_its_job_and_the_vm_closes() {
    let mut bench = Bench::new(pool("cpu=1"));
    bench.try_place(leased("dead", 30)).unwrap();
    bench.try_place(leased("alive", 30)).unwrap();
    bench.place("unleased", "cpu=1");
    for _ in 0..5 {
        bench.wait(29);
        bench.step(|fleet, now| fleet.renew(&id("alive"), now)).unwrap();
    }
    let dead = bench.fleet.job(&id("dead")).unwrap();
    assert_eq!(
        (dead.ended, dead.reason.as_str()),
        (Some(dead.created + Duration::from_secs(30)), "its lease expired")
    );
    assert_eq!(open_vms(&bench), 2);
    let refusals = ["dead", "unleased"]
        .map(|name| bench.step(|fleet, now| fleet.renew(&id(name), now)).unwrap_err().reason);
    assert_eq!(refusals, [Reason::JobEnded, Reason::NoLease]);
}

#[test]
fn scenario_23_an_old_vm_takes_no_new_jobs_and_leaves_its_running_ones_alone() {
    let mut bench =
        Bench::new(PoolSpec { max_vm_age: Some(Duration::from_secs(100)), ..pool("cpu=4") });
    bench.place("old", "cpu=1");
    bench.cloud();
    bench.wait(99);
    assert_eq!(bench.place("in-time", "cpu=1"), 1);
    bench.restart(2);
    bench.wait(1);
    assert_eq!(bench.place("late", "cpu=1"), 2);
    bench.wait(1000);
    assert_eq!(bench.fleet.job(&id("old")).unwrap().state, JobState::Running);
    assert_eq!([bench.release("old").closed_vm, bench.release("in-time").closed_vm], [false, true]);
}

#[test]
fn scenario_24_headroom_spares_jobs_a_boot_and_still_reaches_zero() {
    let headroom = Headroom {
        jobs: 3,
        resources: "cpu=2".parse().unwrap(),
        idle_after: Some(Duration::from_secs(600)),
    };
    let mut bench = Bench::new(PoolSpec { headroom: Some(headroom), ..pool("cpu=4") });
    for (name, vms) in [("a", 2), ("b", 3), ("c", 3), ("d", 4)] {
        bench.cloud();
        assert_eq!(bench.try_place(job(name, "cpu=2")).unwrap().state, JobState::Running);
        assert_eq!(open_vms(&bench), vms);
    }
    for name in ["a", "b", "c", "d"] {
        bench.release(name);
    }
    bench.wait(599);
    bench.restart(2);
    assert_eq!(open_vms(&bench), 2);
    bench.wait(1);
    assert_eq!(open_vms(&bench), 0);
    bench.place("wakes-it", "cpu=2");
    assert_eq!(open_vms(&bench), 2);
}

#[test]
fn scenario_25_new_settings_keep_live_vms_as_they_were_or_are_refused() {
    let mut bench = Bench::new(pool("cpu=8"));
    bench.place("a", "cpu=2");
    bench.cloud();
    let mut configure = |spec: PoolSpec| bench.step(|fleet, now| fleet.configure(&[spec], now));
    for stranding in [
        PoolSpec { name: "renamed".into(), ..pool("cpu=8") },
        PoolSpec { provider: "ec2".into(), ..pool("cpu=8") },
    ] {
        let refusal = configure(stranding).unwrap_err();
        assert!(
            refusal.reason == Reason::PoolInUse && refusal.message.contains("still has 1 VM(s)"),
            "{refusal}"
        );
    }
    configure(PoolSpec { policy: policy::PolicySpec::named("worst-fit"), ..pool("cpu=2") })
        .unwrap();
    bench.restart(2);
    assert_eq!([bench.place("b", "cpu=6"), bench.place("c", "cpu=2")], [1, 2]);
    for name in ["a", "b", "c"] {
        bench.release(name);
    }
    bench.cloud();
    bench
        .step(|fleet, now| {
            fleet.configure(&[PoolSpec { name: "renamed".into(), ..pool("cpu=8") }], now)
        })
        .unwrap();
    bench.restart(3);
}

#[test]
fn a_dry_run_explains_the_choice_and_changes_nothing() {
    let mut bench = Bench::new(PoolSpec { max_vms: Some(2), ..two_gpus() });
    for (name, demand) in [("a", "gpu=0.6"), ("b", "gpu=0.6"), ("c", "gpu=2")] {
        bench.place(name, demand);
    }
    let before = bench.fleet.snapshot();
    let mut explain =
        |demand| bench.step(|fleet, now| fleet.explain(job("new", demand), now)).unwrap();
    assert!(
        matches!(explain("gpu=0.4").verdict, Verdict::Existing(view) if view.vm.id.number == 1)
    );
    let refused = explain("gpu=0.6");
    assert!(matches!(refused.verdict, Verdict::Refused(Refusal { reason: Reason::VmLimit, .. })));
    let objections: Vec<_> = refused.passed_over.iter().map(|(_, why)| why.as_str()).collect();
    assert_eq!(
        objections,
        [
            "what it has free is split among its devices",
            "it has gpu=0 free, and the job needs 600m"
        ]
    );
    assert_eq!(bench.fleet.snapshot(), before);
}
