//! Applying stored events.

use std::sync::Arc;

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
fn an_event_that_cannot_follow_says_why() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench.place("a", "cpu=3");
    bench.cloud();
    let (job, vm) = (Job::clone(&bench.job("a")), Vm::clone(&bench.vms()[0].vm));
    let another =
        Job { serial: 99, spec: JobSpec { id: id("b"), ..job.spec.clone() }, ..job.clone() };
    let elsewhere = VmId { number: 7, ..vm.id };
    let of_job = |job: Job| Change::Job(JobEvent::Placed, Arc::new(job));
    let of_vm = |vm: Vm| Change::Launch(Arc::new(vm));
    let of_pool = |change| Change::Pool("default".into(), change);
    let stray = StrayId { vm_id: "x".into(), provider_id: "y".into() };
    for (change, why) in [
        (of_job(another.clone()), "a job's VM has no room for its cpu=3"),
        (
            of_job(Job { vm: elsewhere, ..another.clone() }),
            "runs on vm-7-00000001, which is not open",
        ),
        (of_job(Job { state: JobState::Released, ..another }), r#"job "b" ends, but is not live"#),
        (of_job(Job { priority: 1, ..job }), r#"job "a" has changed its request"#),
        (of_vm(Vm { id: elsewhere, ..vm.clone() }), "vm-7-00000001 changes, but never opened"),
        (of_vm(Vm { class: 1, ..vm.clone() }), "vm-1-00000001 has changed its type"),
        (of_vm(Vm { pool: "other".into(), ..vm }), r#"there is no pool "other""#),
        (of_pool(PoolChange::Removed), "the pool is removed while it has VMs or jobs"),
        (
            of_pool(PoolChange::Trusted("only".into(), "".into())),
            r#"the type "only" is not in doubt"#,
        ),
        (of_pool(PoolChange::StrayGone(stray)), "there is no stray"),
        (
            of_pool(PoolChange::Configured(PoolSpec::new("default", []).into())),
            "vm_types must have",
        ),
    ] {
        let mut fleet = Fleet::default();
        bench.events.iter().for_each(|event| fleet.apply(event).unwrap());
        let revision = fleet.revision() + u64::from(change.is_public());
        let error =
            fleet.apply(&Event { revision, time: bench.now, change }).unwrap_err().to_string();
        assert!(error.contains(&format!("revision {revision} cannot follow")), "{error}");
        assert!(error.contains(why), "{error}");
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
