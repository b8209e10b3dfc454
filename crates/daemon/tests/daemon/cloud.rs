//! The ways in which a cloud can misbehave. The numbers are those of docs/concepts/guarantees.md.

use std::collections::BTreeSet;
use std::sync::Arc;

use fleetfit_core::{JobState, Launch, VmState};
use fleetfit_provider::mock::{Faults, MockSettings};
use fleetfit_store::{Key, MemoryStore, Store};
use tokio::time::Instant;

use crate::harness::Outside;
use crate::world::*;

/// A started world with this many VMs, each running one job named by its index.
async fn running(vms: usize) -> World {
    let world = World::started(cloud()).await;
    for n in 0..vms {
        world.place(&n.to_string(), 4).await;
    }
    world.settle().await;
    world
}

#[tokio::test(start_paused = true)]
async fn scenario_01_a_crash_around_a_launch_call_leaves_exactly_one_vm() {
    for (step, idempotent) in [
        ("before launch", false),
        ("after launch", false),
        ("before launch", true),
        ("after launch", true),
    ] {
        let faults = Faults { visibility_delay: secs(20), ..Default::default() };
        let mut world = World::started(MockSettings { idempotent, faults, ..cloud() }).await;
        world.crash_at(step);
        let placed = world.place("a", 1).await;
        world.harness.crashed.cancelled().await;
        world.restart().await;
        world.settle().await;
        assert_eq!(
            (world.outside.cloud.launched(), world.job("a").await.vm),
            (1, placed.vm),
            "{step}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn scenario_02_a_launch_that_was_given_up_and_boots_later_is_stopped() {
    for released in [false, true] {
        let world = World::started(cloud()).await;
        world.outside.record.lock().slow_launches.push(secs(900));
        world.place("a", 1).await;
        world.settle().await;
        if released {
            world.release("a").await;
        }
        wait(1000).await;
        world.settle().await;
        assert_eq!(
            (world.outside.cloud.launched(), world.instances().len()),
            (2, usize::from(!released))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn scenario_03_a_vm_missing_from_early_listings_is_not_launched_again_or_lost() {
    for lost_reply in [0.0, 1.0] {
        let faults = Faults { visibility_delay: secs(240), lost_reply, ..Default::default() };
        let mut world = World::new(MockSettings { faults, ..cloud() }).await;
        world.tuning.visibility_timeout = secs(300);
        world.start().await;
        let placed = world.place("a", 1).await;
        world.settle().await;
        assert_eq!((world.launches(), world.job("a").await.vm), (1, placed.vm));
    }
}

#[tokio::test(start_paused = true)]
async fn scenario_04_a_failed_short_or_empty_listing_loses_and_stops_nothing() {
    let world = running(4).await;
    wait(60).await;
    for (faults, seconds) in [
        (Faults { lost_request: 1.0, ..Default::default() }, 3600),
        (Faults { short_listing: 1.0, ..Default::default() }, 25),
        (Faults { empty_listing: 1.0, ..Default::default() }, 100),
        (Faults { empty_listing: 0.2, short_listing: 0.2, ..Default::default() }, 600),
    ] {
        world.faults(faults);
        wait(seconds).await;
        world.faults(Faults::default());
        wait(70).await;
        assert_eq!((world.jobs().await.len(), world.terminations()), (4, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn scenario_05_a_vm_that_survives_its_termination_is_terminated_again() {
    let world = running(1).await;
    world.faults(Faults { ignored_terminate: 1.0, ..Default::default() });
    world.release("0").await;
    wait(600).await;
    assert_eq!(world.vms().await[0].state, VmState::Stopping);
    assert!((5..30).contains(&world.terminations()), "{} calls", world.terminations());
    world.faults(Faults::default());
    world.settle().await;
    assert!(world.instances().is_empty());
}

#[tokio::test(start_paused = true)]
async fn scenario_06_a_vm_that_dies_unseen_loses_its_jobs_once_and_waiting_ones_move() {
    let mut world = running(1).await;
    let waiting = world.place("waiting", 4).await;
    wait(1).await;
    world.crash();
    world.instances().iter().for_each(|id| world.outside.cloud.reclaim(id).unwrap());
    world.start().await;
    world.settle().await;

    let (lost, moved) = (world.job("0").await, world.job("waiting").await);
    assert_eq!(
        (lost.state, lost.reason.as_str()),
        (JobState::Lost, "the provider no longer lists the VM")
    );
    assert!(moved.state == JobState::Running && moved.vm != waiting.vm);
    let revision = world.run(|fleet, _| fleet.revision()).await;
    world.restart().await;
    wait(600).await;
    assert_eq!(world.run(|fleet, _| fleet.revision()).await, revision);
}

#[tokio::test(start_paused = true)]
async fn scenario_07_half_the_fleet_goes_at_once_and_place_still_answers() {
    let world = running(160).await;
    world.instances().iter().step_by(2).for_each(|id| world.outside.cloud.reclaim(id).unwrap());
    world.faults(Faults { call_delay: secs(5), ..Default::default() });
    for n in 0..100 {
        let began = Instant::now();
        world.place(&format!("new-{n}"), 1).await;
        // Virtual time: a few of the store's writes, and none of the provider's calls.
        assert!(began.elapsed().as_millis() < 20);
        wait(1).await;
    }
    world.settle().await;
    let mut lost = 0;
    for n in 0..160 {
        lost += usize::from(world.job(&n.to_string()).await.state == JobState::Lost);
    }
    assert_eq!(lost, 80);
}

#[tokio::test(start_paused = true)]
async fn scenario_08_a_reused_address_confuses_nothing() {
    let world = World::started(MockSettings {
        faults: Faults { reuse_addresses: true, ..Default::default() },
        ..cloud()
    })
    .await;
    world.place("old", 4).await;
    world.settle().await;
    world.outside.cloud.reclaim("mock-1").unwrap();
    world.place("new", 4).await;
    world.settle().await;
    let (old, new) = (world.job("old").await, world.job("new").await);
    assert_eq!(
        (old.state, new.state, &old.address),
        (JobState::Lost, JobState::Running, &new.address)
    );
    assert_eq!(world.outside.record.lock().terminations, ["mock-1"]);
}

#[tokio::test(start_paused = true)]
async fn scenario_09_a_bad_image_fails_jobs_with_the_cause_and_brakes_launches() {
    let mut world = World::new(MockSettings {
        faults: Faults { never_ready: 1.0, ..Default::default() },
        ..cloud()
    })
    .await;
    world.tuning.start_timeout = secs(60);
    world.start().await;
    for n in 0..200 {
        world.place(&n.to_string(), 4).await;
        wait(5).await;
    }
    world.settle().await;
    let (failed, cause) = (world.job("0").await, "the VM was not ready within 60s of its launch");
    assert_eq!(
        (failed.state, failed.reason.as_str()),
        (JobState::Failed, &*format!("VMs failed to start for 180s; the last: {cause}"))
    );
    assert_eq!(world.status().await.failure.unwrap().reason, cause);
    assert!(world.instances().is_empty());
    assert!(world.launches() < 60, "{} launches for 200 jobs", world.launches());

    world.faults(Faults::default());
    world.place("after", 4).await;
    world.settle().await;
    assert_eq!(
        (world.job("after").await.state, world.status().await.failure),
        (JobState::Running, None)
    );
}

#[tokio::test(start_paused = true)]
async fn scenario_10_the_next_zone_is_tried_at_once_and_the_first_again_later() {
    let faults = Faults { sold_out: vec!["east".into()], ..Default::default() };
    let world = World::started(MockSettings {
        zones: vec!["east".into(), "west".into()],
        faults,
        ..cloud()
    })
    .await;
    for (id, pause) in [("a", 1), ("b", 60), ("c", 1)] {
        world.place(id, 4).await;
        wait(pause).await;
        world.faults(Faults::default());
    }
    let launches = world.outside.record.lock().launches.clone();
    let zones: Vec<_> =
        launches.iter().map(|(_, launch)| (launch.vm_id.number, launch.zone.as_str())).collect();
    assert_eq!(zones, [(1, "east"), (1, "west"), (2, "west"), (3, "east")]);
    assert_ne!(launches[0].1.token, launches[1].1.token);
    assert_eq!(world.vms().await[0].attempt.as_ref().unwrap().number, 2);
}

#[tokio::test(start_paused = true)]
async fn scenario_11_a_throttled_burst_is_paced_and_no_job_is_dropped() {
    let mut world = World::new(MockSettings {
        faults: Faults { throttled: 1.0, ..Default::default() },
        ..cloud()
    })
    .await;
    (world.tuning.calls_per_second, world.tuning.burst) = (2.0, 5);
    world.start().await;
    for n in 0..50 {
        world.place(&n.to_string(), 4).await;
    }
    wait(1800).await;
    assert!(world.launches() < 100, "{} calls while throttled", world.launches());
    world.faults(Faults::default());
    world.settle().await;
    assert_eq!((world.jobs().await.len(), world.outside.cloud.launched()), (50, 50));
    let launches = world.outside.record.lock().launches.clone();
    assert!(
        launches.windows(10).all(|calls| calls[9].0 - calls[0].0 >= secs(2)),
        "the rate was passed"
    );
}

#[tokio::test(start_paused = true)]
async fn scenario_12_a_vm_whose_job_left_during_its_launch_is_stopped_once_it_exists() {
    let world = World::started(cloud()).await;
    world.outside.record.lock().slow_launches.push(secs(30));
    world.place("a", 1).await;
    wait(1).await;
    world.release("a").await;
    let vm = &world.vms().await[0];
    assert_eq!((vm.state, &vm.launch), (VmState::Stopping, &Launch::Unknown));
    world.settle().await;
    assert_eq!((world.outside.cloud.launched(), world.instances().len()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn scenario_13_a_restart_finishes_every_transitional_state() {
    let mut world = running(2).await;
    let draining = world.job("1").await.vm;
    world.run(move |fleet, now| fleet.drain_vm(draining, now)).await.unwrap();
    world.release("0").await;
    world.place("booting", 4).await;
    wait(1).await;
    world.outside.record.lock().slow_launches = vec![secs(10); 2];
    world.place("unknown", 4).await;
    world.place("abandoned", 4).await;
    wait(1).await;
    world.release("abandoned").await;
    world.place("pending", 4).await;
    world.crash();

    let stored = fleetfit_store::Recovered::read(world.outside.store.clone(), Default::default())
        .await
        .unwrap();
    let state = |vm: &Arc<fleetfit_core::Vm>| {
        format!("{:?} {:?}", vm.state, std::mem::discriminant(&vm.launch))
    };
    let states: BTreeSet<_> =
        stored.fleet.vm_records(&"default".into()).iter().map(state).collect();
    assert_eq!(states.len(), 6, "{states:?}");
    world.start().await;
    world.release("1").await;
    world.settle().await;
    assert_eq!((world.jobs().await.len(), world.instances().len()), (3, 3));
}

#[tokio::test(start_paused = true)]
async fn scenario_14_a_daemon_with_an_empty_store_leaves_other_fleets_vms_alone() {
    let mut first = running(3).await;
    first.crash();
    let mut second =
        World::beside(Outside::new(Arc::default(), first.outside.cloud.clone()).await, 1);
    second.start().await;
    second.place("a", 4).await;
    wait(100).await;
    second.release("a").await;
    wait(3600).await;
    assert_eq!(second.outside.record.lock().terminations, ["mock-4"]);
    assert_eq!(second.instances().len(), 3);
}

#[tokio::test(start_paused = true)]
async fn scenario_15_an_old_copy_of_the_store_keeps_newer_vms_and_reuses_no_id_or_token() {
    let mut world = running(1).await;
    world.place("pending", 4).await;
    let copy = Arc::<MemoryStore>::default();
    for (key, value) in
        world.outside.store.scan(Key(0, 0, 0)..Key(9, 0, 0), usize::MAX).await.unwrap()
    {
        copy.put(key, value).await.unwrap();
    }
    world.place("newer", 4).await;
    world.settle().await;
    world.crash();

    let mut restored = World::beside(Outside::new(copy, world.outside.cloud.clone()).await, 1);
    restored.start().await;
    let after = restored.place("after", 4).await;
    wait(3600).await;
    assert_eq!((restored.instances().len(), restored.terminations()), (4, 0));
    assert_eq!(after.vm.number, 3, "the count went back");
    let used = world.outside.record.lock().launches.clone();
    for (_, launch) in &restored.outside.record.lock().launches {
        assert!(
            used.iter().all(|(_, old)| old.token != launch.token && old.vm_id != launch.vm_id),
            "{launch:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_fails_in_the_end_if_no_launch_ever_has_an_outcome() {
    let mut world = World::new(cloud()).await;
    world.tuning.visibility_timeout = secs(120);
    world.start().await;
    world.outside.record.lock().slow_launches = vec![secs(1_000_000); 100];
    world.place("a", 1).await;
    wait(3600).await;
    let job = world.job("a").await;
    assert!(job.state == JobState::Failed && job.reason.contains("did not return"), "{job:?}");
}
