//! What ready servers cost over a day of `fleetfit generate gaming`, against plain Place with the same headroom.
//! The figures are in `docs/reference/servers.md`, and this prints them:
//!
//! ```sh
//! cargo test --release --test daemon a_day -- --ignored --nocapture
//! ```

use std::time::Duration;

use fleetfit_core::{Headroom, JobSpec, JobState, Resources, Timestamp, Usage};
use fleetfit_provider::mock::MockSettings;
use fleetfit_sim::generate::{Gaming, GamingJob};
use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, sleep_until};

use super::*;
use crate::harness::Outside;
use crate::simulation::on_virtual_time;

const DAY: Duration = secs(86_400);
/// Before the day, so that it begins with servers or headroom ready.
const WARM_UP: Duration = secs(120);
/// A commit takes a few milliseconds.
const AT_ONCE: Duration = Duration::from_millis(100);

/// How many sessions started at once, and the pool's use of VMs by the end of the day.
type Outcome = (usize, Usage);

#[test]
#[ignore = "is a measurement, which takes minutes"]
fn a_day_of_gaming_costs_at_most_a_twentieth_more_than_with_plain_headroom() {
    let day = Gaming::new(1, 5000).take_while(|job| job.arrival < Timestamp::default() + DAY);
    let sessions = Vec::from_iter(day);
    let mut games = Vec::from_iter(sessions.iter().map(|it| (it.class, it.demand.clone())));
    games.sort_by_key(|game| game.0);
    games.dedup();
    let share = |count: usize| 100.0 * count as f64 / sessions.len() as f64;

    let with_servers = |ready| {
        let (at_once, usage) = on_virtual_time(claim_all(&sessions, &games, ready));
        println!(
            "ready = {ready}: {:.2}% at once, {:.0} VM hours",
            share(at_once),
            usage.vm_seconds / 3600.0
        );
        (share(at_once) >= 99.0).then_some((ready, usage))
    };
    let (ready, warm) = (1..10).find_map(with_servers).expect("a few ready servers are enough");
    let (at_once, plain) = on_virtual_time(place_all(&sessions, same_headroom(&games, ready)));
    println!(
        "plain Place: {:.2}% at once, {:.0} VM hours",
        share(at_once),
        plain.vm_seconds / 3600.0
    );
    let [to_plain, to_bound] =
        [plain.vm_seconds, plain.lower_bound_vm_seconds].map(|it| warm.vm_seconds / it);
    println!(
        "ready = {ready} takes {to_plain:.3} times that, and {to_bound:.3} times the lower bound"
    );
    assert!(to_plain <= 1.05);
}

/// A pool's headroom is for jobs of one size. This has as many jobs as there are ready servers, of their mean size.
fn same_headroom(games: &[(&str, Resources)], ready: u32) -> Headroom {
    let mean = |name: &str| {
        games.iter().map(|(_, size)| size.get(&name.into()).millis()).sum::<u64>()
            / games.len() as u64
    };
    let resources =
        ["cpu", "memory", "gpu"].map(|name| format!("{name}={}m", mean(name))).join(",");
    Headroom {
        jobs: ready * games.len() as u32,
        resources: resources.parse().unwrap(),
        idle_after: None,
    }
}

async fn arcade() -> Arcade {
    let cloud = fleetfit_provider::mock::Mock::new(MockSettings {
        start_delay: secs(60),
        ..Default::default()
    });
    let mut world = World::beside(Outside::new(Default::default(), cloud.into()).await, 0);
    world.spec.vm_types = vec![vm_type("gpu", Gaming::CAPACITY, 1.0).into()];
    world.outside.record.lock().skips_checks = true;
    Arcade { site: Site::in_world(world), servers: None }
}

/// Each game is a kind of server. A claim that finds none ready waits, so that every session is played.
async fn claim_all(sessions: &[GamingJob], games: &[(&str, Resources)], ready: u32) -> Outcome {
    let mut arcade = arcade().await;
    let tables = games.iter().map(|(name, size)| {
        let keys =
            size.iter().map(|(resource, amount)| format!("resources.{resource} = '{amount}'\n"));
        Build { log_rate: 0, ..SOUND }
            .table(name, &format!("{}ready = {ready}", String::from_iter(keys)))
    });
    arcade.write_settings(&String::from_iter(tables));
    arcade.restart().await;
    let play = async |number: usize, session: &GamingJob| {
        let mut request = patient(claim(&number.to_string(), session.duration.as_secs()), DAY);
        let began = Instant::now();
        request.server = session.class.into();
        arcade.claim(request).await.unwrap();
        began.elapsed() < AT_ONCE
    };
    spend_day(&arcade.site.world, sessions, play).await
}

/// A job that waits for a VM then runs for its whole length. It needs no time to start a server.
async fn place_all(sessions: &[GamingJob], headroom: Headroom) -> Outcome {
    let mut world = arcade().await.site.world;
    world.spec.headroom = Some(headroom);
    world.restart().await;
    let play = async |number: usize, session: &GamingJob| {
        let (id, engine) = (number.to_string(), world.node.as_ref().unwrap().engine().clone());
        let spec = JobSpec { resources: session.demand.clone(), ..job(&id, 1) };
        let placed = world.run(|fleet, now| fleet.place(spec, now)).await.unwrap();
        let (at_once, length) = (placed.state == JobState::Running, session.duration);
        while world.job(&id).await.state != JobState::Running {
            wait(1).await;
        }
        tokio::spawn(async move {
            sleep(length).await;
            engine.call(1, move |turn| turn.fleet.release(&placed.spec.id, turn.now)).await
        });
        at_once
    };
    spend_day(&world, sessions, play).await
}

/// `play` starts one session, and says whether that was at once.
async fn spend_day(
    world: &World,
    sessions: &[GamingJob],
    play: impl AsyncFn(usize, &GamingJob) -> bool,
) -> Outcome {
    let (midnight, play) = (Instant::now() + WARM_UP, &play);
    let plays = sessions.iter().enumerate().map(async |(number, session)| {
        sleep_until(midnight + (session.arrival - Timestamp::default())).await;
        play(number, session).await
    });
    let at_once =
        FuturesUnordered::from_iter(plays).filter(|at_once| std::future::ready(*at_once)).count();
    tokio::join!(at_once, async {
        sleep_until(midnight + DAY).await;
        world.status().await.usage
    })
}
