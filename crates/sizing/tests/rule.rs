//! The grants that follow from small histories.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::VmType;
use fleetfit_sizing::{History, Machines, Size, Use};

fn size(text: &str) -> Size {
    Size::of(&text.parse().expect("valid resources"))
}

/// Each of `past` is a number of tasks, and what each of them used. All of them had the whole request.
#[track_caller]
fn check(types: &[&str], asked: &str, past: &[(usize, &str)], expected: &str) {
    let vm_type = |it: &&str| Arc::new(VmType::new("vm", it.parse().expect("valid resources")));
    let (asked, mut history) = (size(asked), History::default());
    for used in past.iter().flat_map(|(count, used)| std::iter::repeat_n(size(used), *count)) {
        let measured = |amount| Some(amount).filter(|it| *it > Default::default());
        let used = Use::new(measured(used.cpu), measured(used.memory), Duration::from_secs(60));
        history.learn(asked, asked, used);
    }
    let machines = Machines::in_any_unit(&Vec::from_iter(types.iter().map(vm_type)));
    assert_eq!(history.grant(asked, &machines), size(expected));
}

#[test]
fn memory_has_a_margin_that_shrinks_as_tasks_agree() {
    let vm = ["memory=64Gi"];
    check(&vm, "memory=2Gi", &[], "memory=2Gi");
    check(&vm, "memory=2Gi", &[(1, "memory=200Mi")], "memory=801Mi");
    check(&vm, "memory=2Gi", &[(100, "memory=200Mi")], "memory=261Mi");
    check(&vm, "memory=2Gi", &[(99, "memory=200Mi"), (1, "memory=1Gi")], "memory=1332Mi");
    check(&vm, "memory=2Gi", &[(1, "memory=1Gi"), (128, "memory=200Mi")], "memory=254Mi");
}

#[test]
fn a_grant_is_never_more_than_the_request_nor_too_small_to_start_in() {
    let vm = ["memory=64Gi"];
    check(&vm, "memory=2Gi", &[(9, "memory=5Gi")], "memory=2Gi");
    check(&vm, "memory=2Gi", &[(9, "memory=1Mi")], "memory=128Mi");
    check(&vm, "memory=50Mi", &[(9, "memory=1Mi")], "memory=50Mi");
    check(&["memory=65536"], "memory=2048", &[(9, "memory=1")], "memory=128");
    check(&["memory=64"], "memory=2", &[(9, "memory=0.001")], "memory=0.128");
}

#[test]
fn cpu_follows_the_mean_but_not_far_below_the_busiest_task_or_the_request() {
    let vm = ["cpu=16"];
    check(&vm, "cpu=8", &[(10, "cpu=3")], "cpu=3.31");
    check(&vm, "cpu=8", &[(19, "cpu=2"), (1, "cpu=7")], "cpu=4.21");
    check(&vm, "cpu=8", &[(10, "cpu=0.1")], "cpu=2");
    check(&vm, "cpu=8", &[(10, "cpu=7.95")], "cpu=8");
}

#[test]
fn a_resource_that_was_not_measured_is_granted_in_full() {
    check(&["cpu=16,memory=16Gi"], "cpu=1,memory=8Gi", &[(100, "cpu=0.1")], "cpu=1,memory=8Gi");
    check(&["cpu=16,memory=16Gi"], "cpu=8,memory=1Gi", &[(9, "memory=1Mi")], "cpu=8,memory=1Gi");
}

#[test]
fn the_scarcer_resource_brings_its_share_of_the_other_along() {
    let (vm, asked) = (["cpu=16,memory=64Gi"], "cpu=8,memory=32Gi");
    check(&vm, asked, &[(100, "cpu=0.1,memory=200Mi")], "cpu=2,memory=8Gi");
    check(&vm, asked, &[(9, "cpu=0.1,memory=8Gi")], "cpu=4.01,memory=16385Mi");
    let several = ["cpu=16,memory=32Gi", "cpu=16,memory=128Gi"];
    check(&several, asked, &[(100, "cpu=0.1,memory=200Mi")], "cpu=2,memory=4Gi");
}

#[test]
fn a_task_that_used_all_of_a_smaller_grant_counts_as_needing_its_request() {
    let (asked, granted, mut history) = (size("cpu=8"), size("cpu=2"), History::default());
    history.learn(asked, granted, Use::new(Some(granted.cpu), None, Duration::from_secs(60)));
    assert_eq!(history.grant(asked, &Machines::new(&[])), asked);
}
