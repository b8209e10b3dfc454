//! Runs `auto` with the real engine, at the default timings.

use std::collections::BTreeSet;

use fleetfit_core::*;
use fleetfit_provider::mock::Faults;

use crate::world::*;

#[tokio::test(start_paused = true)]
async fn the_adviser_switches_the_policy_and_goes_on_counting_after_a_crash() {
    let mut world = World::new(cloud()).await;
    world.spec = PoolSpec::new("default", [vm_type("only", "cpu=16", 1.0)]);
    world.spec.policy.name = policy::AUTO.into();
    world.start().await;
    for n in 0..6 {
        world.place(&format!("large-{n}"), 15).await;
        world.place(&format!("small-{n}"), 1).await;
    }
    wait(30).await;
    for n in 0..6 {
        world.release(&format!("large-{n}")).await;
    }
    wait(1800).await;
    let before = world.status().await;
    assert_eq!(before.following[1], Rule::Policy("hybrid-first-fit".into()));

    world.restart().await;
    assert_eq!(world.status().await.following, before.following);
    wait(1800).await;
    let after = world.status().await.standings;
    assert!(after.seconds > before.standings.seconds + 1400.0, "{after:?}");
    assert!(after.rules.iter().zip(&before.standings.rules).all(|(new, old)| new.cost > old.cost));
}

#[tokio::test(start_paused = true)]
async fn on_demand_vms_empty_once_spot_is_back() {
    for (type_rule, at_the_end) in [(TypeRule::Auto, "spot"), (TypeRule::ExpectedCost, "on-demand")]
    {
        let mut world = World::new(cloud()).await;
        let types = [vm_type("spot", "cpu=4", 0.3), vm_type("on-demand", "cpu=4", 1.0)];
        world.spec = PoolSpec { type_rule, ..PoolSpec::new("default", types) };
        world.faults(Faults { sold_out: vec!["spot".into()], ..Default::default() });
        world.start().await;
        let types = async |world: &World| -> BTreeSet<_> {
            world.vms().await.iter().map(|vm| vm.vm_type.name.to_string()).collect()
        };
        // Three jobs at a time, so that one VM would do for ever.
        for n in 0..60 {
            world.place(&n.to_string(), 1).await;
            wait(120).await;
            if n >= 2 {
                world.release(&(n - 2).to_string()).await;
            }
            if n == 10 {
                world.settle().await;
                assert_eq!(types(&world).await, ["on-demand".into()].into());
                world.faults(Faults::default());
            }
        }
        world.settle().await;
        assert_eq!(types(&world).await, [at_the_end.into()].into());
    }
}

#[tokio::test(start_paused = true)]
async fn idle_headroom_stays_warm_through_a_shortage_and_then_goes_back_to_spot() {
    let mut world = World::new(cloud()).await;
    let types = [vm_type("spot", "cpu=4", 0.3), vm_type("on-demand", "cpu=4", 1.0)];
    let headroom =
        Some(Headroom { jobs: 1, resources: "cpu=4".parse().unwrap(), idle_after: None });
    world.spec = PoolSpec { headroom, ..PoolSpec::new("default", types) };
    world.faults(Faults { sold_out: vec!["spot".into()], ..Default::default() });
    world.start().await;
    let ready = async |world: &World| -> Vec<_> {
        world
            .vms()
            .await
            .iter()
            .filter(|vm| vm.state == VmState::Ready)
            .map(|vm| (vm.id, vm.vm_type.name.clone()))
            .collect()
    };
    wait(300).await;
    let before = ready(&world).await;
    wait(7200).await;
    assert_eq!((before[0].1.as_str(), &before), ("on-demand", &ready(&world).await));
    assert!(world.status().await.usage.vms_opened < 20);
    world.faults(Faults::default());
    wait(1800).await;
    assert!(matches!(&ready(&world).await[..], [(_, name)] if name == "spot"));
}
