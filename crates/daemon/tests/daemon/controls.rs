//! The features for cost and control, tested with the mock cloud and the clock.

use std::sync::Arc;

use fleetfit_core::{JobSpec, JobState, PoolSpec, Rules, Timestamp, VmType};
use fleetfit_daemon::Clock;
use fleetfit_provider::mock::{Faults, MockSettings};

use crate::world::*;

#[tokio::test(start_paused = true)]
async fn scenario_10_spot_falls_back_to_on_demand_at_once_and_is_tried_again_later() {
    for max_vms in [None, Some(1)] {
        let mut world = World::new(MockSettings {
            faults: Faults { sold_out: vec!["spot".into()], ..Default::default() },
            ..cloud()
        })
        .await;
        let spot = VmType { spot: true, ..vm_type("spot", "cpu=4", 0.3) };
        world.spec = PoolSpec {
            max_vms,
            ..PoolSpec::new("default", [vm_type("on-demand", "cpu=4", 1.0), spot])
        };
        world.start().await;
        world.place("a", 4).await;
        wait(1).await;
        assert_eq!(
            (world.instances().len(), world.status().await.short_types),
            (1, vec!["spot".into()])
        );
        world.faults(Faults::default());
        world.restart().await;
        for (done, next, pause) in [("a", "b", 0), ("b", "c", 60)] {
            world.release(done).await;
            world.settle().await;
            wait(pause).await;
            world.place(next, 4).await;
            wait(1).await;
        }
        let launches = world.outside.record.lock().launches.clone();
        let types: Vec<_> =
            launches.iter().map(|(_, launch)| launch.vm_type.name.as_str()).collect();
        assert_eq!(types, ["spot", "on-demand", "on-demand", "spot"]);
    }
}

#[tokio::test(start_paused = true)]
async fn scenario_19_a_job_whose_vm_fails_at_the_limit_waits_for_its_place() {
    let mut world = World::new(MockSettings {
        faults: Faults { never_ready: 1.0, ..Default::default() },
        ..cloud()
    })
    .await;
    world.spec.max_vms = Some(1);
    world.start().await;
    world.place("a", 4).await;
    wait(1).await;
    world.faults(Faults::default());
    // The harness checks the limit at every write.
    world.settle().await;
    assert_eq!((world.job("a").await.state, world.launches()), (JobState::Running, 2));
}

#[tokio::test(start_paused = true)]
async fn scenario_22_downtime_a_stall_or_a_stepped_clock_expires_no_lease_and_refunds_nothing() {
    let mut world = World::started(cloud()).await;
    let leased = JobSpec {
        rules: Some(Arc::new(Rules { lease: Some(secs(60)), ..Default::default() })),
        ..job("a", 1)
    };
    world.run(|fleet, now| fleet.place(leased, now)).await.unwrap();
    world.settle().await;

    let mut before = world.status().await.usage;
    for wall_clock in [None, Some(1_000_000), Some(2_000_000_000)] {
        world.crash();
        wait(3600).await;
        world.clock =
            wall_clock.map_or(world.clock, |now| Clock::starting_at(Timestamp::from_secs(now)));
        world.start().await;
        wait(50).await;
        assert_eq!(world.job("a").await.state, JobState::Running);
        world.place(&format!("{wall_clock:?}"), 1).await;
        let usage = world.status().await.usage;
        assert!(usage.spent > before.spent && usage.vm_seconds > before.vm_seconds, "{usage:?}");
        before = usage;
    }
    // The process is frozen, and wakes long after.
    tokio::time::advance(secs(3600)).await;
    wait(50).await;
    assert_eq!(world.job("a").await.state, JobState::Running);
    wait(11).await;
    assert_eq!(world.job("a").await.reason.as_str(), "its lease expired");
}

#[tokio::test(start_paused = true)]
async fn scenario_22_a_slow_commit_expires_no_lease() {
    let world = World::started(cloud()).await;
    let rules = Some(Arc::new(Rules { lease: Some(secs(10)), ..Default::default() }));
    world.run(|fleet, now| fleet.place(JobSpec { rules, ..job("a", 1) }, now)).await.unwrap();
    wait(1).await;
    world.outside.record.lock().slow_write = secs(60);
    world.place("b", 1).await;
    wait(8).await;
    assert!(world.job("a").await.state.is_live());
    wait(2).await;
    assert_eq!(world.job("a").await.state, JobState::Released);
}

#[tokio::test(start_paused = true)]
async fn a_job_that_waits_on_a_vm_that_will_not_stop_takes_room_that_comes_free() {
    let mut world = World::new(cloud()).await;
    world.spec.max_vms = Some(2);
    world.start().await;
    let first = world.place("a", 3).await;
    world.place("stays", 1).await;
    world.settle().await;
    world.faults(Faults { never_ready: 1.0, ignored_terminate: 1.0, ..Default::default() });
    world.place("waits", 2).await;
    wait(700).await;
    world.release("a").await;
    wait(2).await;
    assert_eq!(world.job("waits").await.vm, first.vm);
}
