//! The simulation's second mode: faults that never heal, at the default timings, for hours.
//!
//! At every write and launch, the harness checks the fleet's records against the cloud. After every step of the
//! callers, [`Judge`] checks that jobs make progress. `FLEETFIT_TEST_SEEDS` chooses the seeds.

mod judge;
mod weather;

use fleetfit_core::*;
use fleetfit_provider::ec2::Ec2Settings;
use fleetfit_provider::mock::MockSettings;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::time::Instant;

use crate::simulation::{answer_moves, maybe, maybe_auto, on_virtual_time, random_job, seeds};
use crate::world::*;
use judge::Judge;
use weather::Weather;

const HOURS: u64 = 3;
/// Few enough to keep `cargo test` quick. CI runs more.
const SEEDS: u64 = 20;

#[test]
fn while_faults_last_jobs_still_run_and_nothing_leaks() {
    let (mut ran, mut crashes, mut launches, mut longest) = (0, 0, 0, 0.0f64);
    for seed in seeds(SEEDS) {
        let outcome = simulate(seed).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        (ran, crashes) = (ran + outcome.ran, crashes + outcome.crashes);
        (launches, longest) = (launches + outcome.launches, longest.max(outcome.longest));
    }
    assert!(ran > 0, "nothing happened");
    println!(
        "seeds {:?}: {ran} jobs ran, {crashes} crashes, {launches} launch calls; \
         the longest wait was {longest:.2} of its bound",
        seeds(SEEDS)
    );
}

#[test]
fn a_seed_of_lasting_faults_replays_exactly() {
    assert_eq!(simulate(3), simulate(3));
}

#[derive(Debug, PartialEq)]
struct Outcome {
    ran: usize,
    crashes: usize,
    launches: usize,
    longest: f64,
}

fn simulate(seed: u64) -> Result<Outcome, String> {
    on_virtual_time(async {
        let mut rng = StdRng::seed_from_u64(seed);
        let cloud = random_cloud(&mut rng);
        let mut world = World::new(cloud.clone()).await;
        world.spec = random_pool(&mut rng);
        if rng.random() {
            world.tuning = Ec2Settings::default().tuning();
        }
        world.tuning.health_port = maybe(&mut rng, |_| 22);
        world.outside.record.lock().audited = true;
        let mut weather = Weather::new(cloud, &world.spec);
        for _ in 0..rng.random_range(0..6) {
            weather.worsen(&world, &mut rng);
        }

        let (mut judge, end) = (Judge::new(), Instant::now() + secs(HOURS * 3600));
        let (mut step, mut crashes) = (0, 0);
        while Instant::now() < end {
            // Most steps are listings, which would otherwise draw nearly every crash.
            let mut fuse = rng.random_range(0..1500);
            *world.harness.crash_at.lock() = Box::new(move |name| {
                fuse -= i32::from(name != "after list");
                fuse < 0
            });
            let crashed = world.harness.crashed.clone();
            let run = async {
                world.start().await;
                while Instant::now() < end {
                    step += 1;
                    act(&world, &mut weather, &mut judge, step, &mut rng).await;
                    judge.look(&world, &weather).await?;
                    wait(*[0, 0, 1, 10, 30, 60, 120].choose(&mut rng).unwrap()).await;
                }
                Ok::<_, String>(())
            };
            tokio::select! { biased; () = crashed.cancelled() => crashes += 1, done = run => done? }
            world.crash();
            let down = *[0, 1, 300].choose(&mut rng).unwrap();
            wait(down).await;
            judge.excuse(secs(down) + world.tuning.visibility_timeout);
        }

        world.start().await;
        world.run(|fleet, now| fleet.shut_down(&Name::default(), true, now)).await.unwrap();
        for _ in 0..30 {
            wait(60).await;
            judge.look(&world, &weather).await?;
        }
        judge.close_the_books(&world, &weather).await?;
        Ok(Outcome {
            ran: judge.ran(),
            crashes,
            launches: world.launches(),
            longest: judge.longest,
        })
    })
}

async fn act(
    world: &World,
    weather: &mut Weather,
    judge: &mut Judge,
    step: usize,
    rng: &mut StdRng,
) {
    let running = world.jobs().await.into_iter().filter(|job| job.state == JobState::Running);
    let (job, instance) = (running.choose(rng), world.instances().into_iter().choose(rng));
    match (rng.random_range(0..100), job, instance) {
        (0..45, Some(job), _) => world.release(job.spec.id.as_str()).await,
        (45..47, ..) => weather.worsen(world, rng),
        (47, ..) => weather.heal_one(world, rng),
        (48, _, Some(id)) => {
            world.outside.cloud.reclaim(&id).unwrap();
            judge.unlucky.insert(id);
        }
        (49..51, _, Some(id)) => {
            world.outside.cloud.freeze(&id);
            judge.froze(id);
        }
        (..75, ..) => {}
        _ => {
            let mut spec = random_job(step, rng);
            // A lease would end a job that waits too long, and so hide it.
            spec.rules = spec.rules.map(|rules| Rules { lease: None, ..(*rules).clone() }.into());
            let mut terms = Terms::default();
            terms.movable = !step.is_multiple_of(5);
            drop(world.run(move |fleet, now| fleet.place_on_terms(spec, terms, now)).await);
        }
    }
    answer_moves(world, step).await;
}

fn random_pool(rng: &mut StdRng) -> PoolSpec {
    let billing =
        maybe(rng, |_| Billing { minimum: secs(60), increment: secs(3600) }).unwrap_or_default();
    let steady = |vm_type| VmType { labels: [("tier", "steady")].into_iter().collect(), ..vm_type };
    let types = [
        steady(vm_type("large", "cpu=8", 2.0)),
        VmType { spot: true, ..vm_type("spot", "cpu=8", 0.6) },
        VmType { devices: vec!["gpu".into()], ..steady(vm_type("gpu", "cpu=8,gpu=2", 5.0)) },
        vm_type("small", "cpu=2", 0.4),
    ];
    let types = types.into_iter().take(rng.random_range(1..=4));
    let mut spec = PoolSpec::new("default", types.map(|vm_type| VmType { billing, ..vm_type }));
    spec.policy.name =
        maybe(rng, |rng| policy::names().choose(rng).unwrap().into()).unwrap_or(spec.policy.name);
    spec.consolidation.moves_per_100_jobs = 50.0;
    spec.max_vms = maybe(rng, |rng| rng.random_range(1..8));
    spec.max_price = maybe(rng, |rng| Price::per_hour(rng.random_range(2.0..15.0)).unwrap());
    spec.idle_timeout = maybe(rng, |rng| secs(rng.random_range(1..900))).unwrap_or_default();
    spec.max_vm_age = maybe(rng, |rng| secs(rng.random_range(1800..7200)));
    let resources = "cpu=2".parse().unwrap();
    let headroom = Headroom { jobs: rng.random_range(1..6), resources, idle_after: None };
    spec.headroom = (rng.random() && !spec.policy.name.ends_with("next-fit")).then_some(headroom);
    maybe_auto(&mut spec, rng);
    spec
}

fn random_cloud(rng: &mut StdRng) -> MockSettings {
    MockSettings {
        start_delay: secs(*[1, 30, 90].choose(rng).unwrap()),
        stop_delay: secs(*[0, 20].choose(rng).unwrap()),
        zones: ["a", "b", "c"].into_iter().take(rng.random_range(0..=3)).map(Name::new).collect(),
        idempotent: rng.random(),
        finds_by_id: rng.random(),
        ..MockSettings::default()
    }
}
