//! Runs a pool's *shadows*: the small simulated fleets with which `auto` tries other rules on the pool's jobs. They
//! follow committed events, outside the engine, and their advice is then handed to the engine.

use std::time::Duration;

use fleetfit_core::{Name, PoolView, Shadows};
use tokio::time::{sleep, timeout};

use crate::{Engine, aside};

/// How long the adviser pauses once it has caught up, so that under load it takes many events at once.
const GATHER: Duration = Duration::from_millis(50);
/// Work on more jobs than this goes to another thread, where it holds up no call.
const FEW_JOBS: usize = 64;

/// Runs a pool's shadows until the engine stops, or the pool has no shadows.
pub(crate) async fn advise(engine: Engine, pool: Name) -> Option<()> {
    loop {
        let view = look(&engine, &pool).await?;
        let mut seen = view.revision();
        let mut shadows = aside::compute(view.jobs() > FEW_JOBS, move || Shadows::new(&view)).await;
        // If the events that the shadows need have been trimmed, this loop ends and the shadows are built afresh.
        while follow_until_due(&engine, &mut shadows, &mut seen).await.is_ok() {
            let view = look(&engine, &pool).await?;
            if follow(&engine, &mut shadows, &mut seen, view.revision()).await.is_err() {
                break;
            }
            let is_large = view.jobs() + shadows.backlog() > FEW_JOBS;
            let advice;
            (advice, shadows) =
                aside::compute(is_large, move || (shadows.review(&view), shadows)).await;
            if let Some(advice) = advice {
                for switch in advice.switches() {
                    tracing::info!(%pool, reason = %switch.reason, "switching rules");
                }
                engine.run(move |turn| turn.fleet.take_advice(advice, turn.now)).await.ok()?;
            }
        }
        sleep(Duration::from_secs(1)).await;
    }
}

async fn look(engine: &Engine, pool: &Name) -> Option<PoolView> {
    let pool = pool.clone();
    engine.run(move |turn| turn.fleet.view_for_shadows(&pool, turn.now)).await.ok()?
}

async fn follow_until_due(
    engine: &Engine,
    shadows: &mut Shadows,
    seen: &mut u64,
) -> fleetfit_store::Result<()> {
    loop {
        let left = shadows.next_review() - engine.clock.now();
        if left.is_zero() || timeout(left, engine.feed.read(*seen)).await.is_err() {
            return Ok(());
        }
        sleep(GATHER.min(shadows.next_review() - engine.clock.now())).await;
        follow(engine, shadows, seen, engine.feed.revision()).await?;
    }
}

async fn follow(
    engine: &Engine,
    shadows: &mut Shadows,
    seen: &mut u64,
    until: u64,
) -> fleetfit_store::Result<()> {
    while *seen < until {
        let groups = engine.feed.read(*seen).await?;
        for event in groups.iter().flat_map(|group| &group.events) {
            if (*seen + 1..=until).contains(&event.revision) {
                *seen = event.revision;
                shadows.follow(event);
            }
        }
    }
    Ok(())
}
