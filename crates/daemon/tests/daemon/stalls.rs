//! A lease expires only because its caller was silent, and never because the daemon stalled. Nor do the daemon's chores
//! stall it.

use std::time::Duration;

use fleetfit_core::{Fleet, JobSpec, JobState, Rules, Terms};

use crate::world::*;

/// Jumping the clock is what a paused process looks like from inside.
#[tokio::test(start_paused = true)]
async fn no_stall_expires_a_lease_that_had_time_left_and_silence_still_does() {
    let world = World::started(cloud()).await;
    for (lease, stall) in [(1000, 700), (1000, 2900), (3000, 2500), (3000, 60_000)] {
        let (name, lease) = (format!("{lease}-{stall}"), Duration::from_millis(lease));
        let rules = Some(Rules { lease: Some(lease), ..Rules::default() }.into());
        let spec = JobSpec { rules, ..job(&name, 1) };
        world.run(move |fleet, now| fleet.place(spec, now)).await.unwrap();
        tokio::time::sleep(lease / 3).await;
        tokio::time::advance(Duration::from_millis(stall)).await;
        tokio::time::sleep(lease / 2).await;
        assert!(world.job(&name).await.state.is_live(), "{name}");
        tokio::time::sleep(lease).await;
        assert_eq!(world.job(&name).await.state, JobState::Released, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_does_none_of_the_chores_that_a_pool_is_behind_with() {
    let mut world = World::new(cloud()).await;
    world.spec.max_vms = Some(1);
    world.start().await;
    let fill = |fleet: &mut Fleet, now| {
        for number in 0..8000 {
            let small = job(&format!("queued-{number}"), 1);
            fleet.place_on_terms(small, Terms::queued(0), now).unwrap();
        }
    };
    world.run(fill).await;
    let mut raised = world.spec.clone();
    raised.max_vms = None;
    world.run(move |fleet, now| fleet.configure(&[raised], now)).await.unwrap();
    let (was_behind, work) = world
        .run(|fleet, now| {
            let (was_behind, before) = (fleet.is_behind(), fleet.work_done());
            fleet.release(&job("queued-0", 1).id, now).unwrap();
            (was_behind, fleet.work_done() - before)
        })
        .await;
    assert!(was_behind && work < 100, "{was_behind} {work}");
}
