//! A lease measures its caller's silence, and not the daemon's.

use std::time::Duration;

use fleetfit_core::{JobSpec, JobState, Rules};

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
