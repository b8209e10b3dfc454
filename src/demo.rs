//! `serve --demo`: generated cloud-gaming sessions, with a day passing in four minutes.

use std::time::Duration;

use fleetfit_core::{JobId, JobSpec, Terms, Timestamp};
use fleetfit_daemon::{Engine, Handle};
use fleetfit_sim::generate::{Gaming, GamingJob};
use tokio::time::{Instant, sleep_until};

/// The settings of the demo's pool. The price is invented.
pub(crate) const SETTINGS: &str = r#"
[pools.gaming]
policy = "lifetime"
consolidation = { moves_per_100_jobs = 10, timeout = "1s", interval = "500ms" }
provider = { kind = "mock", start_delay = "1s", stop_delay = "500ms" }

[[pools.gaming.vm_types]]
name = "gpu-2"
capacity = { cpu = 16, memory = "64Gi", gpu = 2 }
price_per_hour = 2.3
devices = ["gpu"]
"#;

const SPEED: u32 = 360;
const MOVE_TIME: Duration = Duration::from_millis(500);
const SESSIONS_PER_DAY: u32 = 3000;
/// The simulated time of day at which the demo starts: mid-afternoon, so that the evening peak comes within minutes.
const START: Timestamp = Timestamp::from_secs(15 * 3600);

pub(crate) async fn run(daemon: Handle) {
    let (engine, began) = (daemon.engine().await, Instant::now());
    let sessions =
        Gaming::new(rand::random(), SESSIONS_PER_DAY).filter(|session| session.arrival >= START);
    for (number, session) in sessions.enumerate() {
        sleep_until(began + (session.arrival - START) / SPEED).await;
        tokio::spawn(play(engine.clone(), number, session));
    }
}

/// Places one session, confirms its moves, and releases it. A refusal, such as from a pool that was shut down, ends
/// only this session.
async fn play(engine: Engine, number: usize, session: GamingJob) -> Option<()> {
    let id = JobId::new(&format!("{}-{number}", session.class)).ok()?;
    let mut job = JobSpec::new(id.clone(), session.demand);
    job.labels = [("class", session.class)].into_iter().collect();
    job.expected_duration = Some(session.expected_duration / SPEED);
    let mut terms = Terms::default();
    terms.movable = true;
    let place = engine.call(1, move |turn| turn.fleet.place_on_terms(job, terms, turn.now));
    let job = place.await.ok()?.ok()?;
    let end = Instant::now() + Duration::from_secs(1) + session.duration / SPEED;
    while Instant::now() < end {
        sleep_until(end.min(Instant::now() + MOVE_TIME)).await;
        let job = job.clone();
        let confirm = engine.run(move |turn| {
            turn.fleet
                .move_of(&job)
                .map(|asked| turn.fleet.confirm_move(&job.spec.id, asked.vm, None, turn.now))
        });
        confirm.await.ok()?;
    }
    engine.run(move |turn| turn.fleet.release(&id, turn.now)).await.ok()?.ok().map(drop)
}
