//! Starting the daemon with a wrong clock, and recovering from that.

use fleetfit_core::Timestamp;
use fleetfit_daemon::Clock;

use crate::world::*;

const YEAR: u64 = 365 * 86_400;

async fn restart_at(world: &mut World, now: Timestamp) {
    world.clock = Clock::starting_at(now);
    world.restart().await;
}

#[tokio::test(start_paused = true)]
async fn after_a_start_a_year_ahead_times_and_money_come_back() {
    let mut world = World::started(cloud()).await;
    let (right, before) = (world.clock, world.place("before", 4).await);
    wait(3600).await;
    restart_at(&mut world, right.now() + secs(YEAR)).await;
    let placed_at = right.now();
    // Enough events that the leap is behind a snapshot.
    for n in 0..40 {
        world.place(&n.to_string(), 4).await;
        world.release(&n.to_string()).await;
    }
    world.place("during", 4).await;
    wait(3600).await;
    world.place("last", 1).await;
    assert!(world.status().await.usage.spent > 8760.0);

    for _ in 0..2 {
        restart_at(&mut world, right.now()).await;
        let usage = world.status().await.usage;
        assert!((2.99..3.2).contains(&usage.spent) && usage.vm_seconds < 11_000.0, "{usage:?}");
        assert_eq!(world.job("before").await.created, before.created);
        for id in ["0", "during"] {
            assert!(world.job(id).await.created.micros().abs_diff(placed_at.micros()) < 2_000_000);
        }
    }
    assert!(world.place("after", 1).await.created <= right.now() + secs(1));
    world.settle().await;
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_is_behind_is_not_believed_unless_it_is_trusted() {
    let mut world = World::started(cloud()).await;
    let first = world.place("first", 4).await.created;
    restart_at(&mut world, first.before(secs(YEAR))).await;
    assert!(world.place("second", 4).await.created > first);

    world.settings.trust_clock = true;
    world.restart().await;
    assert!(world.job("first").await.created < world.place("third", 4).await.created);
    assert!(world.job("third").await.created < first.before(secs(YEAR - 10)));
}
