//! The bill: an instance is counted until it is seen to be gone, and none is launched while it could not be found.

use fleetfit_core::{Headroom, JobState, Reason, StrayKind};
use fleetfit_provider::mock::{Faults, MockSettings};

use crate::world::*;

fn small() -> Vec<fleetfit_core::Name> {
    vec!["small".into()]
}

#[tokio::test(start_paused = true)]
async fn vms_that_listings_hide_never_pass_the_limit_and_are_all_stopped() {
    for finds_by_id in [false, true] {
        let faults = Faults { hidden: small(), ..Default::default() };
        let mut world = World::new(MockSettings { finds_by_id, faults, ..cloud() }).await;
        world.spec.max_vms = Some(1);
        world.spec.headroom =
            Some(Headroom { jobs: 1, resources: "cpu=1".parse().unwrap(), idle_after: None });
        world.outside.record.lock().audited = true;
        world.start().await;
        wait(3600).await;
        assert_eq!(world.outside.cloud.launched() == 1, finds_by_id);
        world.run(|fleet, now| fleet.shut_down(&"".into(), true, now)).await.unwrap();
        world.settle().await;
        assert_eq!(world.instances().len(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_vm_counts_towards_limits_and_money_until_its_termination_succeeds() {
    let mut world = World::new(cloud()).await;
    world.spec.max_vms = Some(1);
    world.outside.record.lock().has_blind_spots = true;
    world.start().await;
    world.place("a", 4).await;
    world.settle().await;
    world.faults(Faults { hidden: small(), no_terminations: true, ..Default::default() });
    wait(1800).await;
    world.restart().await;
    wait(1780).await;

    let status = world.status().await;
    assert_eq!((world.job("a").await.state, status.vms), (JobState::Lost, 1));
    assert_eq!((status.strays[0].kind, status.usage.price_per_hour), (StrayKind::Lost, 1.0));
    assert!((1.0..1.01).contains(&status.usage.spent), "{}", status.usage.spent);
    let refusal = world.run(|fleet, now| fleet.place(job("b", 4), now)).await.unwrap_err();
    assert_eq!(refusal.reason, Reason::VmLimit);

    world.faults(Faults { hidden: small(), ..Default::default() });
    wait(90).await;
    assert_eq!((world.status().await.vms, world.instances().len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_duplicate_or_an_orphan_that_will_not_die_stays_on_the_books() {
    for (released, kind) in [(false, StrayKind::Duplicate), (true, StrayKind::Orphan)] {
        let world = World::started(cloud()).await;
        world.outside.record.lock().slow_launches.push(secs(900));
        world.place("a", 1).await;
        world.settle().await;
        if released {
            world.release("a").await;
            world.settle().await;
        }
        world.faults(Faults { undying: small(), ..Default::default() });
        wait(3600).await;
        let (status, running) = (world.status().await, world.instances().len());
        assert_eq!((status.strays[0].kind, status.vms as usize), (kind, running));
        assert_eq!(status.usage.price_per_hour, running as f64);
        world.faults(Faults::default());
        world.settle().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_hidden_vm_whose_reply_was_lost_is_found_by_its_token_after_it_has_closed() {
    let faults = Faults { hidden: small(), ..Default::default() };
    let mut world = World::started(MockSettings { idempotent: true, faults, ..cloud() }).await;
    world.outside.record.lock().slow_launches.push(secs(10));
    world.place("a", 1).await;
    wait(1).await;
    world.release("a").await;
    world.crash();
    wait(20).await;
    world.faults(Faults { hidden: small(), lost_reply: 1.0, ..Default::default() });
    world.start().await;
    wait(12).await;
    world.faults(Faults { hidden: small(), ..Default::default() });
    world.settle().await;
    assert_eq!((world.outside.cloud.launched(), world.instances().len()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn nothing_is_launched_while_it_could_not_be_found_or_stopped() {
    for faults in [
        Faults { no_listings: true, ..Default::default() },
        Faults { no_terminations: true, ..Default::default() },
    ] {
        let mut world = World::started(cloud()).await;
        world.place("first", 4).await;
        world.settle().await;
        world.faults(faults);
        world.release("first").await;
        wait(10).await;
        world.place("a", 4).await;
        wait(3600).await;
        world.outside.record.lock().slow_terminations = secs(8);
        world.restart().await;
        wait(3600).await;
        assert_eq!((world.launches(), world.job("a").await.state), (1, JobState::Waiting));
        world.faults(Faults::default());
        world.settle().await;
        assert_eq!(world.job("a").await.state, JobState::Running);
    }
}

#[tokio::test(start_paused = true)]
async fn asking_by_id_frees_the_place_of_a_vm_that_no_listing_ever_showed() {
    let mut world =
        World::new(MockSettings { finds_by_id: true, stop_delay: secs(0), ..cloud() }).await;
    world.tuning.visibility_timeout = secs(300);
    world.start().await;
    world.place("a", 4).await;
    wait(1).await;
    world.release("a").await;
    wait(6).await;
    assert_eq!((world.outside.cloud.launched(), world.status().await.vms), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn another_account_is_refused_while_the_pool_has_vms() {
    let mut world = World::new(cloud()).await;
    world.outside.record.lock().account = Some("ours".into());
    world.start().await;
    world.place("a", 4).await;
    world.settle().await;

    world.outside.record.lock().account = Some("theirs".into());
    world.faults(Faults { empty_listing: 1.0, ..Default::default() });
    world.restart().await;
    world.place("b", 4).await;
    wait(3600).await;
    assert_eq!((world.job("a").await.state, world.launches()), (JobState::Running, 1));
    let mut moved = world.spec.clone();
    moved.launching.account = Some("theirs".into());
    let refusal = world.run(|fleet, now| fleet.configure(&[moved], now)).await.unwrap_err();
    assert!(refusal.message.contains("still has VMs in account ours"), "{refusal}");

    world.outside.record.lock().account = Some("ours".into());
    world.faults(Faults::default());
    for id in ["a", "b"] {
        world.release(id).await;
    }
    world.settle().await;
    world.outside.record.lock().account = Some("theirs".into());
    world.restart().await;
    wait(1).await;
    assert_eq!(world.status().await.account.as_deref(), Some("theirs"));
}

#[tokio::test(start_paused = true)]
async fn after_a_restore_nothing_is_launched_into_the_room_that_strangers_have() {
    use fleetfit_store::{Key, MemoryStore, Store};
    let faults = Faults { call_delay: secs(1), ..Default::default() };
    let mut world = World::started(MockSettings { faults, ..cloud() }).await;
    let copy = std::sync::Arc::<MemoryStore>::default();
    for (key, value) in world.outside.store.scan(Key::ALL, usize::MAX).await.unwrap() {
        copy.put(key, value).await.unwrap();
    }
    world.place("newer", 4).await;
    world.settle().await;
    world.crash();

    let outside = crate::harness::Outside::new(copy, world.outside.cloud.clone()).await;
    let mut restored = World::beside(outside, 1);
    restored.spec.max_vms = Some(2);
    restored.start().await;
    restored.place("a", 4).await;
    restored.place("b", 4).await;
    wait(600).await;
    assert_eq!((restored.instances().len(), restored.job("b").await.state), (2, JobState::Waiting));
    restored.release("a").await;
    wait(600).await;
    assert_eq!(restored.job("b").await.state, JobState::Running);
}
