//! Pools whose VMs end by themselves.

use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

fn living(hours: Option<u64>) -> PoolSpec {
    let mut spec = pool("cpu=8");
    hours.into_iter().for_each(|hours| spec.set_lifetime(Duration::from_hours(hours)));
    spec
}

#[test]
fn a_vm_drains_while_it_still_has_half_of_its_life() {
    let mut bench = Bench::new(living(Some(2)));
    assert_eq!(bench.fleet.longest_run(&Name::default()), Some(Duration::from_hours(1)));
    bench.place("first", "cpu=1");
    bench.cloud();
    bench.wait(54 * 60);
    assert_eq!(bench.place("in-time", "cpu=1"), 1);
    bench.wait(60);
    assert_eq!(bench.place("too-late", "cpu=1"), 2);
}

#[test]
fn vms_drain_at_once_if_later_ones_will_live_longer() {
    for (before, after, drains) in [
        (Some(2), Some(24), true),
        (Some(2), None, true),
        (Some(24), Some(2), false),
        (None, Some(2), false),
    ] {
        let mut bench = Bench::new(living(before));
        bench.place("first", "cpu=1");
        bench.cloud();
        bench.restart(2);
        bench.configure(living(after));
        assert_eq!(bench.place("next", "cpu=1"), 1 + u64::from(drains), "{before:?} {after:?}");
        assert_eq!(bench.job("first").state, JobState::Running);
    }
}
