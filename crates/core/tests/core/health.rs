//! VMs that drain because their jobs blame them, or because their settings are old.

use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

fn with_image(image: u64, headroom: u32) -> PoolSpec {
    let mut spec = PoolSpec { drain_outdated: true, ..slow(pool("cpu=2")) };
    spec.launching.settings = image;
    spec.headroom =
        Some(Headroom { jobs: headroom, resources: "cpu=2".parse().unwrap(), idle_after: None });
    spec
}

fn draining(bench: &Bench) -> Vec<u64> {
    let vms = bench.vms().into_iter().map(|view| view.vm);
    vms.filter(|vm| vm.draining && vm.state.is_open()).map(|vm| vm.id.number).collect()
}

#[test]
fn three_reports_of_a_fault_in_a_row_drain_a_vm() {
    let mut bench = Bench::new(pool("cpu=2"));
    bench.place("stays", "cpu=1");
    bench.cloud();
    for (n, fault) in (2..).zip([true, true, false, true, true, true]) {
        assert_eq!((bench.place("build", "cpu=1"), draining(&bench)), (1, vec![]));
        // A retry is the same report.
        for _ in 0..2 {
            match fault {
                true => drop(
                    bench.step(|fleet, now| fleet.release_with_fault(&id("build"), "no disk", now)),
                ),
                false => drop(bench.release("build")),
            }
        }
        bench.restart(n);
    }
    assert_eq!(bench.vms()[0].vm.reason, r#"3 jobs in a row blamed it; the last said "no disk""#);
    assert_eq!((bench.place("build", "cpu=1"), draining(&bench)), (2, vec![1]));
    let long =
        bench.step(|fleet, now| fleet.release_with_fault(&id("build"), &"x".repeat(257), now));
    assert_eq!(long.unwrap_err().message, "vm_fault has 257 bytes; the limit is 256");
}

#[test]
fn outdated_vms_drain_a_tenth_at_a_time() {
    let mut bench = Bench::new(with_image(1, 0));
    (1..=20).for_each(|n| _ = bench.place(&n.to_string(), "cpu=2"));
    bench.cloud();
    let mut more_expensive = with_image(1, 0);
    std::sync::Arc::make_mut(&mut more_expensive.vm_types[0]).price = Price::per_hour(1.0).unwrap();
    for spec in [PoolSpec { drain_outdated: false, ..with_image(2, 0) }, more_expensive] {
        bench.configure(spec);
        assert_eq!(draining(&bench), [0; 0]);
    }
    bench.configure(with_image(2, 0));
    bench.restart(2);
    assert_eq!(draining(&bench), [1, 2]);
    bench.release("2");
    assert_eq!(draining(&bench), [1, 3]);
}

#[test]
fn outdated_headroom_stays_until_its_replacement_is_ready_unless_a_limit_forbids() {
    for max_vms in [None, Some(1)] {
        let mut bench = Bench::new(PoolSpec { max_vms, ..with_image(1, 1) });
        bench.cloud();
        bench.configure(PoolSpec { max_vms, ..with_image(2, 1) });
        bench.wait(100);
        assert_eq!(bench.vms()[0].vm.runs_new_jobs(), max_vms.is_none());
        bench.cloud();
        bench.cloud();
        assert_eq!(bench.states(), [(2, VmState::Ready)]);
    }
}

#[test]
fn a_rollout_stops_while_no_new_vm_will_start() {
    let mut bench = Bench::new(with_image(1, 0));
    (1..=3).for_each(|n| _ = bench.place(&n.to_string(), "cpu=2"));
    bench.cloud();
    bench.configure(with_image(2, 0));
    let new = bench.try_place(job("new", "cpu=2")).unwrap().vm;
    bench.step(|fleet, now| {
        fleet.begin_launch(new, Name::default(), now);
        fleet.offering_failed(new, Cause::Refused, "no such image", now);
    });
    bench.release("1");
    assert_eq!(draining(&bench), [0; 0]);
    bench.now = bench.now + Duration::from_secs(1);
    bench.step(|fleet, now| fleet.tick(now));
    bench.cloud();
    assert_eq!(draining(&bench), [2]);
}
