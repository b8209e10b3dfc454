//! Jobs that need ports.

use std::sync::Arc;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::bench::*;

fn with_range(mut spec: PoolSpec, range: &str) -> PoolSpec {
    spec.launching.ports = range.parse().unwrap();
    spec
}

fn local(name: &str, range: &str) -> PoolSpec {
    let mut spec = with_range(PoolSpec { name: name.into(), ..pool("cpu=2") }, range);
    spec.launching.shares_network = true;
    spec
}

fn game(name: &str) -> JobSpec {
    job(name, "cpu=1").with_ports(&["game/udp"]).unwrap()
}

fn numbers(job: &Job) -> Vec<u16> {
    job.ports().map(|(_, number)| number).collect()
}

impl Bench {
    /// Returns the number of the job's VM, and its port.
    fn place_game(&mut self, name: &str) -> (u64, u16) {
        let job = self.try_place(game(name)).unwrap();
        (job.vm.number, numbers(&job)[0])
    }

    fn queue_job(&mut self, spec: JobSpec) -> Arc<Job> {
        self.step(|fleet, now| fleet.place_on_terms(spec, Terms::queued(0), now)).unwrap()
    }
}

#[test]
fn a_vm_with_no_port_left_is_full_but_only_for_jobs_that_need_one() {
    let mut bench = Bench::new(with_range(pool("cpu=8"), "7000-7002"));
    let both = job("a", "cpu=1").with_ports(&["game/udp", " admin / TCP "]).unwrap();
    let placed = bench.try_place(both.clone()).unwrap();
    let named = Vec::from_iter(placed.ports().map(|(port, number)| format!("{port}={number}")));
    assert_eq!(named, ["game/udp=7000", "admin/tcp=7001"]);
    assert_eq!(placed.devices.iter().count(), 0);
    assert_eq!(bench.try_place(JobSpec { id: id("b"), ..both }).unwrap().vm.number, 2);
    assert_eq!(["c", "d", "e"].map(|it| bench.place_game(it)), [(1, 7002), (2, 7002), (3, 7000)]);
    assert_eq!(bench.place("plain", "cpu=1"), 1);
}

#[test]
fn the_port_that_was_freed_longest_ago_is_used_first_even_after_a_restart() {
    for spec in [with_range(pool("cpu=8"), "7000-7004"), local("default", "7000-7004")] {
        let mut bench = Bench::new(PoolSpec { vm_types: pool("cpu=8").vm_types, ..spec });
        ["a", "b", "c", "d"].iter().for_each(|it| _ = bench.place_game(it));
        ["c", "a", "b"].iter().for_each(|it| _ = bench.release(it));
        bench.restart(2);
        assert_eq!(["e", "f", "g", "h"].map(|it| bench.place_game(it).1), [7004, 7002, 7000, 7001]);
    }
}

#[test]
fn bad_ports_are_refused_with_their_cause() {
    let many = Vec::from_iter((0..17).map(|at| format!("p{at}/udp")));
    for (ports, cause) in [
        (vec!["game"], "write game/udp or game/tcp"),
        (vec!["7777/udp"], "fleetfit chooses its number"),
        (vec!["a,b/udp"], "needs a name"),
        (vec!["game/udp", "game/tcp"], "given twice"),
        (vec!["my-game/udp", "MY_GAME/tcp"], "would both be in FLEETFIT_PORT_MY_GAME"),
        (many.iter().map(String::as_str).collect(), "at most 16"),
    ] {
        let refusal = job("a", "cpu=1").with_ports(&ports).unwrap_err();
        assert!(refusal.message.contains(cause), "{refusal}");
    }
    let mut bench = Bench::new(with_range(pool("cpu=8"), "7000"));
    let two = job("a", "cpu=1").with_ports(&["a/udp", "b/udp"]).unwrap();
    assert_eq!(bench.try_place(two).unwrap_err().reason, Reason::JobTooLarge);
    bench.place_game("a");
    assert!(bench.try_place(job("a", "cpu=1")).unwrap_err().message.contains("other ports"));
    let labels = (0..limits::LABELS).map(|at| (format!("k{at}"), "v")).collect();
    bench.try_place(JobSpec { labels, ..game("b") }.with_ports(&["game/udp"]).unwrap()).unwrap();
}

#[test]
fn local_pools_share_their_ports_and_a_job_that_waits_for_one_holds_up_no_other() {
    let mut bench = Bench::new(local("default", "7000-7002"));
    let pools = [local("default", "7000-7002"), local("other", "7002-7003")];
    bench.step(|fleet, now| fleet.configure(&pools, now)).unwrap();
    let other = bench.try_place(JobSpec { pool: "other".into(), ..game("x") }).unwrap();
    assert_eq!(numbers(&other), [7002]);
    bench.place("fills", "cpu=1");
    assert_eq!(["a", "b"].map(|it| bench.place_game(it)), [(2, 7000), (3, 7001)]);
    assert_eq!(bench.try_place(game("c")).unwrap_err().reason, Reason::PortLimit);

    let queued = bench.queue_job(game("c"));
    assert!(bench.fleet.why_waiting(&queued).unwrap().contains("too few of ports"));
    assert_eq!(bench.place("needs-none", "cpu=2"), 4);
    bench.restart(2);
    bench.release("x");
    bench.wait(0);
    assert_eq!(numbers(&bench.job("c")), [7002]);
}

#[test]
fn a_move_has_ports_of_its_own_which_the_job_takes_along() {
    let mut bench = Bench::new(pool("cpu=2"));
    let mut terms = Terms::default();
    terms.movable = true;
    bench.place("fills", "cpu=1");
    bench.step(|fleet, now| fleet.place_on_terms(game("mover"), terms, now)).unwrap();
    assert_eq!(bench.place_game("there"), (2, 7000));
    bench.cloud();
    let old = bench.job("mover").vm;
    bench.step(|fleet, now| fleet.drain_vm(old, now)).unwrap();
    bench.wait(30);
    bench.restart(2);
    let asked = bench.fleet.move_of(&bench.job("mover")).unwrap();
    assert_eq!((numbers(&asked.job), numbers(&asked.arrived())), (vec![7000], vec![7001]));
    let moved = bench.step(|fleet, now| fleet.confirm_move(&id("mover"), asked.vm, None, now));
    assert_eq!(numbers(&moved.unwrap()), [7001]);
}

#[test]
fn room_without_a_free_port_is_no_headroom() {
    let headroom =
        Some(Headroom { jobs: 1, resources: "cpu=1".parse().unwrap(), idle_after: None });
    let mut bench = Bench::new(PoolSpec { headroom, ..with_range(pool("cpu=8"), "7000-7001") });
    bench.place_game("a");
    assert_eq!(bench.vms().len(), 1);
    bench.place_game("b");
    assert_eq!(bench.vms().len(), 2);
}

#[test]
fn vms_without_ports_are_not_visited_for_each_job() {
    let mut bench = Bench::new(with_range(pool("cpu=8"), "7000"));
    for at in 0..3000 {
        bench.fleet.place(game(&at.to_string()), bench.now).unwrap();
    }
    assert!(bench.fleet.work_done() < 3000 * 40, "{} visits", bench.fleet.work_done());
}

/// The bench checks after each step that no port is given twice, and that every job has those that it asked for.
#[test]
fn ports_stay_unique_through_queues_moves_failures_new_ranges_and_restarts() {
    for seed in 0..40 {
        let mut rng = StdRng::seed_from_u64(seed);
        let pools = |rng: &mut StdRng| {
            ["default", "other"].map(|name| {
                let first = rng.random_range(7000..7003);
                let mut spec =
                    slow(local(name, &format!("{first}-{}", first + rng.random_range(0..6))));
                (spec.launching.shares_network, spec.max_vms) = (seed % 2 == 0, Some(4));
                spec.consolidation.moves_per_100_jobs = 100.0;
                PoolSpec { vm_types: pool("cpu=4").vm_types, ..spec }
            })
        };
        let mut bench = Bench::new(pools(&mut rng)[0].clone());
        for step in 0..300 {
            let (job, vm) =
                (bench.jobs().choose(&mut rng).cloned(), bench.vms().choose(&mut rng).cloned());
            match (rng.random_range(0..16), job, vm) {
                (kind, ..) if kind == 0 || step == 0 => {
                    let pools = pools(&mut rng);
                    bench.step(|fleet, now| fleet.configure(&pools, now)).unwrap();
                }
                (1, ..) => bench.restart(step + 2),
                (2 | 3, ..) => bench.cloud(),
                (4, ..) => bench.wait(40),
                (5, _, Some(it)) => bench.step(|fleet, now| fleet.vm_gone(it.vm.id, "gone", now)),
                (6, _, Some(it)) => _ = bench.step(|fleet, now| fleet.drain_vm(it.vm.id, now)),
                (7 | 8, Some(job), _) => {
                    let vm = bench.fleet.move_of(&job).map_or(job.vm, |asked| asked.vm);
                    _ = bench.step(|fleet, now| fleet.confirm_move(&job.spec.id, vm, None, now));
                }
                (9..=11, Some(job), _) => _ = bench.release(job.spec.id.as_str()),
                _ => {
                    let spec = game(&step.to_string());
                    let spec =
                        spec.with_ports(&["a/udp", "b/tcp"][..rng.random_range(0..3)]).unwrap();
                    let pool = ["default", "other"][rng.random_range(0..2)].into();
                    let mut terms = Terms::default();
                    (terms.queue, terms.movable) = (rng.random(), rng.random());
                    terms.ready_only = !terms.queue && rng.random();
                    _ = bench.step(|fleet, now| {
                        fleet.place_on_terms(JobSpec { pool, ..spec }, terms, now)
                    });
                }
            }
        }
        // Every job that is left gets its turn, as those that run are released.
        for _ in 0..300 {
            bench.wait(100);
            bench.cloud();
            let running = bench.jobs().into_iter().filter(|job| job.state == JobState::Running);
            running.for_each(|job| _ = bench.release(job.spec.id.as_str()));
        }
        assert_eq!((bench.jobs(), bench.vms().len()), (vec![], 0), "seed {seed}");
    }
}
