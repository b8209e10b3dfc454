//! Checks that jobs make progress in each way that an offering (a VM type in a zone) can stay broken, at the default
//! timings.

use fleetfit_core::{Cause, Headroom, JobState, Name, PoolSpec, Price, VmType};
use fleetfit_provider::mock::{Faults, MockSettings};
use tokio::time::Instant;

use crate::world::*;

type Fault = fn(Vec<Name>) -> Faults;

/// Each fault, its cause, and the seconds that it may cost a job on top of a boot.
const FAULTS: [(Fault, Cause, u64); 6] = [
    (|sold_out| Faults { sold_out, ..Default::default() }, Cause::NoCapacity, 5),
    (|refused| Faults { refused, ..Default::default() }, Cause::Refused, 5),
    (|rationed| Faults { rationed, ..Default::default() }, Cause::Throttled, 20),
    (|hung| Faults { hung, ..Default::default() }, Cause::Unanswered, 70),
    (|die_at_launch| Faults { die_at_launch, ..Default::default() }, Cause::Vanished, 10),
    (|never_boot| Faults { never_boot, ..Default::default() }, Cause::NotReady, 610),
];

/// `spot` is the cheaper of two types with 4 CPUs. Not yet started.
async fn spot_or_demand(zones: &[&str], faults: Faults) -> World {
    let zones = zones.iter().map(Name::new).collect();
    let mut world = World::new(MockSettings { zones, faults, finds_by_id: true, ..cloud() }).await;
    world.spec =
        PoolSpec::new("default", [vm_type("demand", "cpu=4", 1.0), vm_type("spot", "cpu=4", 0.3)]);
    world
}

/// The seconds until no job waits.
async fn time_to_run(world: &World) -> u64 {
    let began = Instant::now();
    while world.jobs().await.iter().any(|job| job.state == JobState::Waiting) {
        assert!(began.elapsed() < secs(7200), "a job still waits");
        wait(1).await;
    }
    began.elapsed().as_secs()
}

fn launches_of(world: &World, vm_type: &str) -> usize {
    world.outside.record.lock().launches.iter().filter(|(_, it)| it.vm_type.name == vm_type).count()
}

#[tokio::test(start_paused = true)]
async fn whatever_breaks_an_offering_its_waiting_jobs_all_move_at_once() {
    for (fault, cause, cost) in FAULTS {
        for (zones, broken, doubted) in [(&[][..], "spot", ""), (&["a", "b"], "spot/a", "a")] {
            let mut world = spot_or_demand(zones, fault(vec![broken.into()])).await;
            world.start().await;
            let began = Instant::now();
            for n in 0..12 {
                world.place(&n.to_string(), 4).await;
                // The later ones must not each wait out a time-out of their own.
                wait(cost / 15).await;
            }
            time_to_run(&world).await;
            assert!(began.elapsed() <= secs(cost + 30), "{cause:?} took {:?}", began.elapsed());
            let (doubts, jobs) = (world.status().await.doubts, world.jobs().await.len());
            let shown: Vec<_> =
                doubts.iter().map(|it| (&*it.vm_type, &*it.zone, it.cause, it.failures)).collect();
            assert_eq!((shown, jobs), (vec![("spot", doubted, cause, 1)], 12));
            assert_eq!(launches_of(&world, "demand"), if zones.is_empty() { 12 } else { 0 });
        }
    }
}

#[tokio::test(start_paused = true)]
async fn through_a_long_shortage_one_vm_probes_ever_less_often_and_only_a_success_clears_it() {
    let mut world = spot_or_demand(&["a", "b", "c"], FAULTS[0].0(vec!["spot".into()])).await;
    world.start().await;
    for minute in 0..120 {
        for n in 0..3 {
            world.place(&format!("{minute}-{n}"), 4).await;
        }
        let took = time_to_run(&world).await;
        assert!(took <= 30, "minute {minute}: {took} s");
        wait(60 - took).await;
    }
    // In each zone: the first three VMs, then after 1, 2, 4 and 8 minutes, and then every 16.
    assert!((30..=42).contains(&launches_of(&world, "spot")), "{}", launches_of(&world, "spot"));

    world.faults(Faults::default());
    wait(3600).await;
    world.restart().await;
    assert_eq!(world.status().await.doubts.len(), 3);
    let vm = world.place("after", 4).await.vm;
    world.settle().await;
    assert_eq!(world.run(move |fleet, _| fleet.vm(vm)).await.unwrap().vm.vm_type.name, "spot");
    assert_eq!(world.status().await.doubts.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_job_outlasts_any_number_of_broken_offerings() {
    for (fault, cause, cost) in FAULTS {
        let broken = ["spot", "demand/a", "demand/b"].map(Name::new).into();
        let mut world = spot_or_demand(&["a", "b", "c"], fault(broken)).await;
        world.start().await;
        world.place("a", 4).await;
        let took = time_to_run(&world).await;
        assert_eq!(world.job("a").await.state, JobState::Running, "{cause:?}");
        assert!(took <= 5 * cost.max(61) + 30, "{cause:?} took {took} s");
    }
}

#[tokio::test(start_paused = true)]
async fn with_every_offering_broken_launches_are_braked_and_jobs_fail_with_the_cause() {
    for (fault, cause, _) in FAULTS {
        let mut world = spot_or_demand(&[], fault(vec!["spot".into(), "demand".into()])).await;
        world.spec.headroom =
            Some(Headroom { jobs: 10, resources: "cpu=4".parse().unwrap(), idle_after: None });
        world.start().await;
        world.place("a", 4).await;
        wait(3600).await;
        let before = world.launches();
        wait(3600).await;
        assert!(
            (1..=120).contains(&(world.launches() - before)),
            "{cause:?}: {}",
            world.launches() - before
        );
        let job = world.job("a").await;
        match cause {
            Cause::Throttled => assert_eq!(job.state, JobState::Waiting),
            _ => assert!(
                job.state == JobState::Failed && job.reason.contains("; the last: the "),
                "{job:?}"
            ),
        }
        world.faults(Faults::default());
        world.place("b", 4).await;
        assert!(time_to_run(&world).await <= 700, "{cause:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn hung_launches_hold_up_neither_another_type_nor_a_termination() {
    let mut world =
        World::new(MockSettings { faults: FAULTS[3].0(vec!["big".into()]), ..cloud() }).await;
    world.spec =
        PoolSpec::new("default", [vm_type("small", "cpu=4", 1.0), vm_type("big", "cpu=16", 9.0)]);
    world.start().await;
    world.place("old", 4).await;
    world.settle().await;
    for n in 0..20 {
        world.place(&n.to_string(), 13).await;
    }
    wait(1).await;
    world.place("new", 4).await;
    world.release("old").await;
    world.place("newer", 4).await;
    world.release("new").await;
    wait(30).await;
    assert_eq!((world.job("newer").await.state, world.instances().len()), (JobState::Running, 1));
}

#[tokio::test(start_paused = true)]
async fn a_job_keeps_off_a_vm_that_waits_for_a_type_that_it_does_not_need() {
    let mut world =
        World::new(MockSettings { faults: FAULTS[0].0(vec!["big".into()]), ..cloud() }).await;
    world.spec =
        PoolSpec::new("default", [vm_type("small", "cpu=4", 1.0), vm_type("big", "cpu=16", 9.0)]);
    world.start().await;
    world.place("large", 8).await;
    world.place("joins", 1).await;
    wait(100).await;
    world.place("later", 4).await;
    wait(30).await;
    let states: Vec<_> = world.jobs().await.iter().map(|job| job.state).collect();
    assert_eq!(states, [JobState::Waiting, JobState::Running, JobState::Running]);
}

#[tokio::test(start_paused = true)]
async fn at_a_limit_the_jobs_of_a_failed_vm_wait_their_turn_and_none_fails() {
    let types =
        [vm_type("small", "cpu=4", 1.0), VmType { spot: true, ..vm_type("big", "cpu=8", 0.5) }];
    for (max_vms, max_price) in [(Some(1), None), (None, Price::per_hour(1.2))] {
        let mut world =
            World::new(MockSettings { faults: FAULTS[5].0(vec!["big".into()]), ..cloud() }).await;
        world.spec = PoolSpec { max_vms, max_price, ..PoolSpec::new("default", types.clone()) };
        world.start().await;
        world.place("a", 4).await;
        world.place("b", 4).await;
        wait(700).await;
        world.restart().await;
        assert_eq!(
            (world.job("a").await.state, world.status().await.stranded_jobs),
            (JobState::Running, 1)
        );
        world.release("a").await;
        assert_eq!(world.job("b").await.state, JobState::Running);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_reply_moves_no_job_and_doubts_nothing() {
    for idempotent in [false, true] {
        let faults = Faults { lost_reply: 1.0, ..Default::default() };
        let zones = vec!["a".into(), "b".into()];
        let world = World::started(MockSettings { idempotent, faults, zones, ..cloud() }).await;
        world.place("a", 4).await;
        world.settle().await;
        assert_eq!((world.launches(), world.status().await.doubts), (1, vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn a_replayed_tokens_refusal_settles_the_attempt() {
    let faults = Faults { sold_out: vec!["spot".into()], ..Default::default() };
    let mut world = World::new(MockSettings { idempotent: true, faults, ..cloud() }).await;
    world.spec = PoolSpec { max_vms: Some(1), ..spot_or_demand(&[], Faults::default()).await.spec };
    world.tuning.visibility_timeout = secs(300);
    world.start().await;
    world.crash_at("before launch");
    world.place("a", 4).await;
    world.harness.crashed.cancelled().await;
    world.restart().await;
    assert!(time_to_run(&world).await <= 35);
}

#[tokio::test(start_paused = true)]
async fn a_replay_that_succeeds_restarts_the_start_timeout() {
    let mut world = World::started(MockSettings { idempotent: true, ..cloud() }).await;
    world.crash_at("before launch");
    let placed = world.place("a", 4).await;
    world.harness.crashed.cancelled().await;
    world.crash();
    wait(3600).await;
    world.start().await;
    world.settle().await;
    assert_eq!((world.job("a").await.vm, world.outside.cloud.launched()), (placed.vm, 1));
}

#[tokio::test(start_paused = true)]
async fn while_listings_fail_vms_start_and_stop_by_their_ids() {
    let faults = Faults { no_listings: true, ..Default::default() };
    let world = World::started(MockSettings { finds_by_id: true, faults, ..cloud() }).await;
    world.place("a", 4).await;
    assert!(time_to_run(&world).await <= 30);
    world.place("dies", 4).await;
    assert!(time_to_run(&world).await <= 30);
    world.outside.cloud.reclaim("mock-2").unwrap();
    wait(10).await;
    assert_eq!(world.job("dies").await.state, JobState::Lost);
    world.release("a").await;
    wait(20).await;
    assert_eq!((world.status().await.vms, world.instances().len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn vms_that_end_just_after_they_are_ready_are_braked_too() {
    let mut world =
        World::new(MockSettings { finds_by_id: true, start_delay: secs(1), ..cloud() }).await;
    world.spec.headroom =
        Some(Headroom { jobs: 1, resources: "cpu=4".parse().unwrap(), idle_after: None });
    world.start().await;
    for _ in 0..3600 {
        for vm in world.vms().await.iter().filter(|vm| vm.runs_new_jobs()) {
            world.outside.cloud.reclaim(vm.provider_id().unwrap()).unwrap();
        }
        wait(1).await;
    }
    assert!((30..70).contains(&world.launches()), "{}", world.launches());
}

#[tokio::test(start_paused = true)]
async fn one_vm_taken_away_as_it_boots_does_not_rule_out_the_only_offering_that_works() {
    let faults = Faults { refused: vec!["spot".into()], ..Default::default() };
    let mut world = spot_or_demand(&[], faults).await;
    world.start().await;
    world.place("a", 4).await;
    wait(2).await;
    world.outside.cloud.reclaim(world.instances().first().unwrap()).unwrap();
    time_to_run(&world).await;
    assert_eq!(world.job("a").await.state, JobState::Running);
}

#[tokio::test(start_paused = true)]
async fn at_a_price_limit_a_job_that_can_run_gets_the_room_and_vms_do_not_churn() {
    let faults = Faults { sold_out: vec!["large".into()], ..Default::default() };
    let mut world = World::new(MockSettings { faults, ..cloud() }).await;
    let types = [
        vm_type("large", "cpu=8", 1.0),
        vm_type("small", "cpu=2", 0.4),
        vm_type("dear", "cpu=8", 9.0),
    ];
    world.spec = PoolSpec::new("default", types);
    world.spec.max_price = Price::per_hour(1.2);
    world.start().await;
    world.place("big", 4).await;
    wait(300).await;
    world.place("little", 1).await;
    wait(300).await;
    assert_eq!(world.job("little").await.state, JobState::Running);
    assert!(world.status().await.usage.vms_opened < 10);
}
