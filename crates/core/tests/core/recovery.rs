//! Applying stored events.

use fleetfit_core::*;

use crate::bench::*;

#[test]
fn a_gap_or_a_repeat_in_the_events_is_refused() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench.place("a", "cpu=1");
    bench.place("b", "cpu=1");
    let [founded, configured, opened, a, b] = &bench.events[..] else {
        panic!("{:?}", bench.events)
    };
    for events in [[founded, configured, opened, b, a], [founded, configured, opened, a, a]] {
        let mut fleet = Fleet::default();
        let error = events.into_iter().try_for_each(|event| fleet.apply(event)).unwrap_err();
        assert!(error.to_string().contains("stands where"), "{error}");
    }
}

#[test]
fn a_fleet_tells_its_own_ended_vms_from_those_of_a_lost_future() {
    let mut bench = Bench::new(pool("cpu=1"));
    bench.place("a", "cpu=1");
    bench.release("a");
    bench.restart(2);
    bench.place("b", "cpu=1");
    let ownership = |number, epoch| bench.fleet.ownership(VmId { number, epoch: Epoch(epoch) });
    assert_eq!(ownership(1, 1), Ownership::Ended);
    assert!(matches!(ownership(2, 2), Ownership::Live(_)));
    assert_eq!(
        [ownership(2, 1), ownership(3, 2), ownership(1, 2)],
        [const { Ownership::Stranger }; 3]
    );
}
