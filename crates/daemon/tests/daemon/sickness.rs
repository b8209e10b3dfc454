//! VMs that run but are unfit: health probes, and the provider's notices.

use std::time::Duration;

use fleetfit_core::{JobState, VmState};
use fleetfit_provider::Notice;
use fleetfit_provider::mock::Faults;

use crate::world::*;

/// This many ready VMs, `mock-1` and on, each with a job and room for one more.
async fn probed(vms: usize) -> World {
    let mut world = World::new(cloud()).await;
    world.tuning.health_port = Some(22);
    world.start().await;
    for n in 0..vms {
        world.place(&n.to_string(), 3).await;
    }
    world.settle().await;
    world
}

async fn draining(world: &World) -> Vec<bool> {
    world.vms().await.iter().map(|vm| vm.draining).collect()
}

#[tokio::test(start_paused = true)]
async fn a_vm_that_fails_three_probes_drains_and_keeps_its_jobs() {
    for vms in [1, 2] {
        let world = probed(vms).await;
        wait(86_400).await;
        world.outside.cloud.freeze("mock-1");
        tokio::time::sleep(Duration::from_millis(9900)).await;
        assert!(!draining(&world).await[0]);
        wait(6).await;
        let sick = world.vms().await.remove(0);
        assert!(sick.draining && sick.reason.starts_with("it failed 3 health probes"), "{sick:?}");
        assert_ne!(world.place("next", 1).await.vm, sick.id);
        assert_eq!(world.job("0").await.state, JobState::Running);
    }
}

#[tokio::test(start_paused = true)]
async fn when_most_vms_fail_at_once_none_drains_until_a_new_one_answers() {
    let world = probed(3).await;
    world.faults(Faults { unreachable: true, ..Default::default() });
    wait(3600).await;
    world.faults(Faults::default());
    wait(60).await;
    world.instances().iter().for_each(|id| world.outside.cloud.freeze(id));
    wait(3600).await;
    assert_eq!(draining(&world).await, [false; 3]);
    world.place("new", 4).await;
    wait(40).await;
    assert_eq!(draining(&world).await, [true, true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn when_most_vms_fail_and_one_keeps_answering_they_drain_in_the_end() {
    let world = probed(3).await;
    world.instances().iter().take(2).for_each(|id| world.outside.cloud.freeze(id));
    for (pause, drained) in [(590, false), (30, true)] {
        wait(pause).await;
        assert_eq!(draining(&world).await, [drained, drained, false]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_vm_is_not_ready_until_its_health_port_answers() {
    let world = probed(0).await;
    world.faults(Faults { unreachable: true, ..Default::default() });
    world.place("a", 1).await;
    wait(300).await;
    assert_eq!((world.vms().await[0].state, world.launches()), (VmState::Starting, 1));
}

#[tokio::test(start_paused = true)]
async fn a_notice_drains_its_vm_once_and_again_only_for_an_earlier_deadline() {
    let world = probed(2).await;
    let (soon, late) = (world.clock.now() + secs(120), world.clock.now() + secs(86_400));
    for (reason, deadline, events) in [
        ("impaired", None, 1),
        ("retiring", Some(late), 1),
        ("spot", Some(soon), 1),
        ("again", Some(late), 0),
    ] {
        let before = world.run(|fleet, _| fleet.revision()).await;
        world.outside.cloud.announce(Notice::new("mock-2".into(), reason, deadline));
        wait(20).await;
        assert_eq!(world.run(|fleet, _| fleet.revision()).await - before, events, "{reason}");
    }
    let vm = world.vms().await.remove(1);
    assert_eq!((vm.reason.as_str(), vm.deadline), ("spot", Some(soon)));
    assert_eq!(
        (draining(&world).await, world.job("1").await.state),
        (vec![false, true], JobState::Running)
    );
}
