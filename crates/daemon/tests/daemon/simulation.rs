//! Seeded chaos: random settings, reloads, prices and callers, a cloud that fails, lags and loses replies,
//! and crashes between any two steps.
//! The harness checks safety all along; this file checks the end.
//!
//! `FLEETFIT_TEST_SEEDS=A..B` chooses the seeds, so `7..8` replays seed 7.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;
use fleetfit_provider::mock::{Faults, MockSettings};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::world::*;

const STEPS: usize = 80;

#[test]
fn whatever_goes_wrong_the_cloud_ends_with_exactly_the_fleets_vms() {
    let (seeds, mut crashes, mut launches) = (seeds(200), 0, 0);
    for seed in seeds.clone() {
        let outcome =
            simulate(seed, |_| ()).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        (crashes, launches) = (crashes + outcome.crashes, launches + outcome.launches);
    }
    assert!(launches > 0, "nothing happened");
    println!("seeds {seeds:?}: {crashes} crashes, {launches} launch calls");
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..5 {
        assert!(simulate(seed, |_| ()).unwrap() == simulate(seed, |_| ()).unwrap(), "seed {seed}");
    }
}

#[test]
fn the_simulation_catches_a_daemon_that_trusts_listings_too_soon() {
    let hasty = |world: &mut World| {
        (world.tuning.lost_after, world.tuning.visibility_timeout) = Default::default()
    };
    let broken = (0..200).find_map(|seed| simulate(seed, hasty).err()).unwrap();
    assert!(broken.contains("was reported lost while it ran"), "{broken}");
}

#[derive(PartialEq)]
struct Outcome {
    fleet: Snapshot,
    crashes: usize,
    launches: usize,
}

fn simulate(seed: u64, plant: fn(&mut World)) -> Result<Outcome, String> {
    on_virtual_time(async {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut world = World::new(random_cloud(&mut rng)).await;
        world.spec = random_pool(&mut rng);
        (world.tuning.start_timeout, world.tuning.call_timeout) = (secs(120), secs(20));
        world.tuning.lost_after = secs(90);
        world.tuning.spot_price_interval = maybe(&mut rng, |_| secs(30)).unwrap_or_default();
        plant(&mut world);

        let (mut step, mut crashes) = (0, 0);
        while step < STEPS {
            let mut fuse = rng.random_range(0..150);
            *world.harness.crash_at.lock() = Box::new(move |_| {
                fuse -= 1;
                fuse < 0
            });
            let crashed = world.harness.crashed.clone();
            let run = async {
                world.start().await;
                while step < STEPS {
                    step += 1;
                    act(&mut world, step, &mut rng).await;
                    tokio::time::sleep(Duration::from_millis(1 << rng.random_range(0..16))).await;
                }
            };
            tokio::select! { biased; () = crashed.cancelled() => crashes += 1, () = run => {} }
            world.crash();
            wait(*[0, 1, 300].choose(&mut rng).unwrap()).await;
        }

        world.faults(Faults::default());
        world.outside.record.lock().slow_launches.clear();
        // Of several empty VMs that grow old in turn, one may always be starting.
        world.spec.max_vm_age.take_if(|_| world.spec.headroom_unit == HeadroomUnit::Vms);
        world.start().await;
        // Launches that are still on their way have all arrived by now.
        wait(300).await;
        world.try_settle().await?;
        world.run(|fleet, now| fleet.shut_down(&Name::default(), true, now)).await.unwrap();
        world.try_settle().await?;
        if !world.instances().is_empty() {
            return Err("a pool that was shut down kept VMs".into());
        }
        Ok(Outcome {
            fleet: world.run(|fleet, _| fleet.snapshot()).await,
            crashes,
            launches: world.launches(),
        })
    })
}

async fn act(world: &mut World, step: usize, rng: &mut StdRng) {
    let job = world.jobs().await.choose(rng).map(|job| job.spec.id.clone());
    let (vm, force) = (world.vms().await.choose(rng).map(|vm| vm.id), rng.random());
    // Refusals are part of the game: limits, and VMs that are running jobs.
    match (rng.random_range(0..100), job, vm) {
        (0..25, Some(id), _) => drop(world.run(move |fleet, now| fleet.release(&id, now)).await),
        (25..30, Some(id), _) => drop(world.run(move |fleet, now| fleet.renew(&id, now)).await),
        (30..33, _, Some(id)) => drop(world.run(move |fleet, now| fleet.drain_vm(id, now)).await),
        (33..36, _, Some(id)) => {
            drop(world.run(move |fleet, now| fleet.close_vm(id, force, now)).await)
        }
        (36..40, ..) => world
            .instances()
            .iter()
            .choose(rng)
            .into_iter()
            .for_each(|id| world.outside.cloud.reclaim(id).unwrap()),
        (40..43, ..) => {
            world.outside.record.lock().slow_launches.push(secs(rng.random_range(1..200)))
        }
        (43..50, ..) => world.faults(random_faults(rng)),
        (50..54, ..) => {
            world.outside.record.lock().spot_price = Price::per_hour(rng.random_range(0.5..2.5))
        }
        (54..57, ..) => {
            // The harness holds the cloud to the limits at every moment, so those stay.
            let PoolSpec { max_vms, max_price, vm_types, .. } = world.spec.clone();
            world.spec = PoolSpec { max_vms, max_price, vm_types, ..random_pool(rng) };
            world.reload().await;
        }
        (57..62, ..) => {
            // A caller who gives up, in a turn that has no time left for chores.
            let spec = random_job(step, rng);
            let id = spec.id.clone();
            drop(world.run(move |fleet, now| fleet.place(spec, now)).await);
            wait(1).await;
            let release = move |fleet: &mut Fleet, now| {
                fleet.allow_work(0);
                fleet.release(&id, now)
            };
            drop(world.run(release).await);
        }
        _ => {
            let (spec, mut terms) = (random_job(step, rng), Terms::default());
            (terms.queue, terms.movable) = (step.is_multiple_of(2), !step.is_multiple_of(5));
            drop(world.run(move |fleet, now| fleet.place_on_terms(spec, terms, now)).await);
        }
    }
    answer_moves(world, step).await;
}

/// Now and then it declines them, or lets them wait.
pub(crate) async fn answer_moves(world: &World, step: usize) {
    let jobs = world.jobs().await;
    let answer = world.run(move |fleet, now| {
        for asked in jobs.iter().filter_map(|job| fleet.move_of(job)).collect::<Vec<_>>() {
            match step % 8 {
                0 => drop(fleet.decline_move(&asked.job.spec.id, asked.vm, Some(asked.id), now)),
                1..4 => drop(fleet.confirm_move(&asked.job.spec.id, asked.vm, Some(asked.id), now)),
                _ => {}
            }
        }
    });
    answer.await;
}

pub(crate) fn seeds(by_default: u64) -> std::ops::Range<u64> {
    let seeds = std::env::var("FLEETFIT_TEST_SEEDS").unwrap_or(format!("0..{by_default}"));
    let (first, end) = seeds.split_once("..").expect("a range such as 7..8");
    first.parse().unwrap()..end.parse().unwrap()
}

pub(crate) fn on_virtual_time<T>(run: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(run)
}

pub(crate) fn maybe<T>(rng: &mut StdRng, make: impl FnOnce(&mut StdRng) -> T) -> Option<T> {
    rng.random_bool(0.3).then(|| make(rng))
}

pub(crate) fn random_job(step: usize, rng: &mut StdRng) -> JobSpec {
    let gpu = ["0", "0", "0", "0.3", "0.6", "1", "2"].choose(rng).unwrap();
    let mut spec = job(&step.to_string(), 1);
    spec.resources = format!("cpu={},gpu={gpu}", rng.random_range(1..=4)).parse().unwrap();
    spec.expected_duration = maybe(rng, |rng| secs(rng.random_range(1..2000)));
    spec.rules = maybe(rng, |rng| {
        Arc::new(Rules {
            selector: maybe(rng, |_| ("tier", "steady")).into_iter().collect(),
            group: maybe(rng, |rng| Group {
                name: "g".into(),
                max_per_vm: rng.random_range(1..=2),
            }),
            lease: maybe(rng, |rng| secs(rng.random_range(1..300))),
        })
    });
    spec
}

fn random_pool(rng: &mut StdRng) -> PoolSpec {
    let billing =
        maybe(rng, |_| Billing { minimum: secs(60), increment: secs(300) }).unwrap_or_default();
    let mut steady =
        VmType { billing, devices: vec!["gpu".into()], ..vm_type("steady", "cpu=8.5,gpu=2", 3.0) };
    (steady.reserved, steady.labels) =
        ("cpu=0.5".parse().unwrap(), [("tier", "steady")].into_iter().collect());
    let spot = VmType { billing, spot: true, ..vm_type("spot", "cpu=4", 1.0) };
    let mut spec =
        PoolSpec::new("default", [steady, spot].into_iter().take(rng.random_range(1..=2)));
    spec.policy.name = policy::names().choose(rng).unwrap().into();
    spec.consolidation.moves_per_100_jobs = 50.0;
    spec.max_vms = maybe(rng, |rng| rng.random_range(1..6));
    spec.max_price = maybe(rng, |rng| Price::per_hour(rng.random_range(3.0..12.0)).unwrap());
    spec.idle_timeout = maybe(rng, |rng| secs(rng.random_range(1..100))).unwrap_or_default();
    spec.max_vm_age = maybe(rng, |rng| secs(rng.random_range(200..600)));
    let resources = "cpu=2".parse().unwrap();
    let headroom = maybe(rng, |rng| Headroom {
        jobs: rng.random_range(1..6),
        resources,
        idle_after: maybe(rng, |_| secs(60)),
    });
    spec.headroom = headroom.filter(|_| !spec.policy.name.ends_with("next-fit"));
    maybe_auto(&mut spec, rng);
    spec
}

pub(crate) fn maybe_auto(spec: &mut PoolSpec, rng: &mut StdRng) {
    spec.type_rule = if rng.random() { TypeRule::Auto } else { spec.type_rule };
    spec.policy.name = maybe(rng, |_| policy::AUTO.into()).unwrap_or(spec.policy.name.clone());
    spec.headroom_unit = maybe(rng, |_| HeadroomUnit::Vms).unwrap_or_default();
}

fn random_cloud(rng: &mut StdRng) -> MockSettings {
    MockSettings {
        start_delay: secs(*[0, 5, 60].choose(rng).unwrap()),
        stop_delay: secs(*[0, 20].choose(rng).unwrap()),
        zones: ["east", "west"].into_iter().take(rng.random_range(0..=2)).map(Name::new).collect(),
        idempotent: rng.random(),
        finds_by_id: rng.random(),
        seed: rng.random(),
        faults: random_faults(rng),
    }
}

/// The cloud keeps within what the tuning allows for: listings lag by less than the visibility
/// time-out, and are not wrong for the whole of `lost_after`.
fn random_faults(rng: &mut StdRng) -> Faults {
    let mut chance = |most: f64| maybe(rng, |rng| rng.random_range(0.0..most)).unwrap_or(0.0);
    Faults {
        no_capacity: chance(1.0),
        throttled: chance(0.5),
        invalid: chance(0.5),
        lost_request: chance(0.3),
        lost_reply: chance(1.0),
        hung_launch: chance(0.5),
        never_ready: chance(1.0),
        ignored_terminate: chance(1.0),
        short_listing: chance(0.1),
        empty_listing: chance(0.1),
        call_delay: Duration::from_secs_f64(chance(3.0)),
        visibility_delay: Duration::from_secs_f64(chance(29.0)),
        reuse_addresses: rng.random(),
        sold_out: maybe(rng, |rng| Name::new(["east", "spot", "steady/west"].choose(rng).unwrap()))
            .into_iter()
            .collect(),
        ..Faults::default()
    }
}
