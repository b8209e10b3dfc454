//! What the core does for the layers above it: it keeps their records, and lets them refill a VM.

use fleetfit_core::*;

use crate::bench::{Bench, id, job, pool};

fn values(fleet: &Fleet, layer: u8) -> Vec<u8> {
    fleet.records(layer).map(|record| record.value[0]).collect()
}

#[test]
fn records_are_ordered_replaced_and_erased_by_group_and_take_no_revision() {
    let mut bench = Bench::new(pool("cpu=4"));
    let revision = bench.fleet.revision();
    bench.step(|fleet, now| {
        let keys = [(1, 2, 0), (1, 1, u64::MAX), (1, 1, 0), (2, 1, 0), (1, 3, 0), (1, 2, 0)];
        for (value, (layer, group, item)) in keys.into_iter().enumerate() {
            fleet.put_record(RecordKey::new(layer, group, item), vec![value as u8], now);
        }
    });
    assert_eq!(values(&bench.fleet, 1), [2, 1, 5, 4]);
    bench.step(|fleet, now| fleet.erase_records(1, 1, now));
    assert_eq!((values(&bench.fleet, 1), values(&bench.fleet, 2)), (vec![5, 4], vec![3]));
    assert_eq!(bench.fleet.revision(), revision);
}

#[test]
fn a_job_that_is_placed_during_a_release_keeps_the_vm_open() {
    let mut bench = Bench::new(pool("cpu=4"));
    let vm = bench.place("first", "cpu=4");
    bench.cloud();
    bench.step(|fleet, now| {
        fleet.release_before(&id("first"), now, |fleet| {
            assert_eq!(fleet.place(job("second", "cpu=4"), now).unwrap().vm.number, vm);
        })
    });
    assert_eq!(bench.fleet.job(&id("second")).unwrap().state, JobState::Running);

    bench.step(|fleet, now| fleet.release_before(&id("second"), now, |_| {}));
    assert_eq!(bench.vms()[0].vm.state, VmState::Stopping);
}
