//! Jobs that are asked to move.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

use crate::bench::*;

fn with_budget(mut spec: PoolSpec, moves_per_100_jobs: f64) -> PoolSpec {
    spec.consolidation.moves_per_100_jobs = moves_per_100_jobs;
    spec
}

impl Bench {
    fn place_movable(&mut self, spec: JobSpec) -> Result<Arc<Job>, Refusal> {
        let mut terms = Terms::default();
        terms.movable = true;
        self.step(|fleet, now| fleet.place_on_terms(spec, terms, now))
    }

    fn asked(&self, name: &str) -> Option<VmId> {
        self.fleet.move_of(&self.job(name)).map(|asked| asked.vm)
    }

    fn confirm(&mut self, name: &str, vm: VmId) -> Result<Arc<Job>, Refusal> {
        self.step(|fleet, now| fleet.confirm_move(&id(name), vm, None, now))
    }

    /// The first VM has 4 CPUs free, and the second only `mover`.
    fn with_gap(spec: PoolSpec, mover: JobSpec) -> Self {
        let mut bench = Self::new(spec);
        bench.place("stays", "cpu=4");
        bench.place("goes", "cpu=4");
        bench.place_movable(mover).unwrap();
        bench.cloud();
        bench.release("goes");
        bench.wait(30);
        bench
    }
}

#[test]
fn a_job_holds_both_places_until_it_confirms_and_its_old_vm_then_closes() {
    let mut bench = Bench::with_gap(with_budget(pool("cpu=8"), 50.0), job("mover", "cpu=2"));
    let target = bench.asked("mover").unwrap();
    bench.wait(60);
    bench.restart(2);
    bench.wait(100);
    assert_eq!(bench.place("needs-both", "cpu=3"), 3);
    assert_eq!(bench.confirm("mover", target).unwrap().vm.number, 1);
    assert_eq!(bench.states()[1], (2, VmState::Stopping));
    bench.restart(3);
}

#[test]
fn a_job_that_is_late_declines_or_loses_its_new_vm_stays_and_runs_on() {
    for way in 0..3 {
        let mut bench = Bench::with_gap(with_budget(pool("cpu=8"), 100.0), job("mover", "cpu=2"));
        let target = bench.asked("mover").unwrap();
        match way {
            0 => bench.wait(120),
            1 => drop(bench.step(|fleet, now| fleet.decline_move(&id("mover"), target, None, now))),
            _ => bench.step(|fleet, now| fleet.vm_gone(target, "gone", now)),
        }
        bench.wait(300);
        assert_eq!(bench.confirm("mover", target).unwrap_err().reason, Reason::NoSuchMove);
        assert_eq!(
            (bench.job("mover").state, bench.job("mover").vm.number),
            (JobState::Running, 2)
        );
        assert_eq!(bench.place("next", "cpu=6"), 2);
    }
}

#[test]
fn a_move_must_be_within_the_budget_close_a_vm_and_pay_for_itself() {
    let plain = || job("mover", "cpu=2");
    let hinted =
        |seconds| JobSpec { expected_duration: Some(Duration::from_secs(seconds)), ..plain() };
    let spec = with_budget(pool("cpu=8"), 50.0);
    let headroom =
        Some(Headroom { jobs: 1, resources: "cpu=4".parse().unwrap(), idle_after: None });
    let hour = Duration::from_secs(3600);
    let mut hourly = spec.clone();
    Arc::make_mut(&mut hourly.vm_types[0]).billing = Billing { minimum: hour, increment: hour };
    for (case, (spec, mover, is_asked)) in [
        (pool("cpu=8"), plain(), false),
        (with_budget(pool("cpu=8"), 30.0), plain(), false),
        (spec.clone(), job("mover", "cpu=5"), false),
        (PoolSpec { headroom, ..spec.clone() }, plain(), false),
        (spec.clone(), hinted(100), false),
        (spec.clone(), hinted(1000), true),
        (hourly.clone(), plain(), false),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(Bench::with_gap(spec, mover).asked("mover").is_some(), is_asked, "case {case}");
    }
    let mut bench = Bench::with_gap(hourly, plain());
    bench.wait(3400);
    assert!(bench.asked("mover").is_some());
}

#[test]
fn a_job_does_not_move_to_an_expensive_vm_that_it_may_be_left_alone_on() {
    let hinted = |name, demand, hours: Option<u64>| JobSpec {
        expected_duration: hours.map(Duration::from_hours),
        ..job(name, demand)
    };
    for (price, hours, is_asked) in [
        (4.0, Some(1), false),
        (4.0, None, false),
        (4.0, Some(20), true),
        (0.3, Some(1), false),
        (0.3, None, true),
    ] {
        let types = [priced("small", "cpu=4", 0.2), priced("gpu", "cpu=8,gpu=1", price)];
        let mut bench = Bench::new(with_budget(
            PoolSpec { type_rule: TypeRule::Cheapest, ..PoolSpec::new("default", types) },
            100.0,
        ));
        bench.place_movable(hinted("mover", "cpu=2", Some(10))).unwrap();
        bench.step(|fleet, now| fleet.place(hinted("train", "cpu=1,gpu=1", hours), now)).unwrap();
        bench.cloud();
        bench.wait(30);
        assert_eq!(bench.asked("mover").is_some(), is_asked, "{price} {hours:?}");
    }
}

/// A 1-CPU job that is left alone on a VM at 3.00 an hour, where a small one would cost `price`.
fn left_alone(price: f64, minutes: u64) -> Bench {
    let types = [priced("small", "cpu=2", price), priced("big", "cpu=64", 3.0)];
    let spec = PoolSpec { type_rule: TypeRule::Cheapest, ..slow(PoolSpec::new("default", types)) };
    let mut bench = Bench::new(with_budget(spec, 100.0));
    let expected_duration = Some(Duration::from_mins(minutes));
    bench.place("large", "cpu=60");
    bench.place_movable(JobSpec { expected_duration, ..job("mover", "cpu=1") }).unwrap();
    bench.cloud();
    bench.release("large");
    bench.wait(30);
    bench
}

#[test]
fn a_vm_is_replaced_by_a_cheaper_one_only_if_that_repays_the_boot_and_the_move() {
    for (price, minutes, types) in
        [(0.1, 600, &["big", "small"][..]), (0.1, 13, &["big"]), (2.9, 600, &["big"])]
    {
        assert_eq!(left_alone(price, minutes).types(), types, "{price} {minutes}");
    }
    let mut bench = left_alone(0.1, 600);
    assert_eq!(bench.asked("mover"), None, "the new VM is not ready");
    bench.restart(2);
    bench.cloud();
    bench.confirm("mover", bench.asked("mover").unwrap()).unwrap();
    bench.cloud();
    assert_eq!(bench.types(), ["small"]);
}

#[test]
fn a_replacement_that_is_declined_or_never_starts_leaves_no_vm_behind_and_is_not_tried_at_once() {
    for is_declined in [true, false] {
        let mut bench = left_alone(0.1, 600);
        let new = bench.vms()[1].vm.id;
        if is_declined {
            bench.cloud();
            bench.step(|fleet, now| fleet.decline_move(&id("mover"), new, None, now)).unwrap();
        } else {
            bench.step(|fleet, now| fleet.vm_gone(new, "gone", now));
        }
        bench.cloud();
        bench.wait(300);
        assert_eq!((bench.types(), bench.job("mover").vm.number), (vec!["big".into()], 1));
    }
}

#[test]
fn a_job_that_has_moved_is_not_sent_back_because_another_declined() {
    let types = [priced("small", "cpu=2", 0.1), priced("big", "cpu=64", 3.0)];
    let spec = PoolSpec { type_rule: TypeRule::Cheapest, ..slow(PoolSpec::new("default", types)) };
    let mut bench = Bench::new(with_budget(spec, 1000.0));
    bench.place("large", "cpu=60");
    for name in ["goes", "stays"] {
        let expected_duration = Some(Duration::from_hours(10));
        bench.place_movable(JobSpec { expected_duration, ..job(name, "cpu=1") }).unwrap();
    }
    bench.cloud();
    bench.release("large");
    bench.wait(30);
    bench.cloud();
    let new = bench.asked("goes").unwrap();
    bench.confirm("goes", new).unwrap();
    bench.step(|fleet, now| fleet.decline_move(&id("stays"), new, None, now)).unwrap();
    for _ in 0..60 {
        bench.wait(30);
        assert_eq!((bench.asked("goes"), bench.vms().len()), (None, 2));
    }
}

#[test]
fn only_movable_jobs_leave_a_draining_vm_and_are_asked_once_the_new_one_is_ready() {
    let mut bench = Bench::new(slow(pool("cpu=8")));
    bench.place("fixed", "cpu=1");
    let old = bench.place_movable(job("mover", "cpu=1")).unwrap().vm;
    bench.cloud();
    bench.step(|fleet, now| fleet.drain_vm(old, now)).unwrap();
    bench.wait(200);
    bench.restart(2);
    assert_eq!((bench.asked("mover"), bench.vms().len()), (None, 2));
    bench.cloud();
    bench.confirm("mover", bench.asked("mover").unwrap()).unwrap();
    assert_eq!((bench.asked("fixed"), bench.job("fixed").vm), (None, old));
}

#[test]
fn a_late_answer_is_not_taken_for_a_later_move_and_each_refusal_doubles_the_rest() {
    let mut bench = Bench::with_gap(with_budget(pool("cpu=8"), 100.0), job("mover", "cpu=2"));
    let first = bench.fleet.move_of(&bench.job("mover")).unwrap();
    for rest in [600, 1200] {
        while bench.asked("mover").is_some() {
            bench.wait(1);
        }
        bench.wait(rest - 1);
        assert_eq!(bench.asked("mover"), None);
        bench.wait(30);
        let late = |fleet: &mut Fleet, now| {
            fleet.decline_move(&id("mover"), first.vm, Some(first.id), now).unwrap();
            fleet.confirm_move(&id("mover"), first.vm, Some(first.id), now)
        };
        assert_eq!(bench.step(late).unwrap_err().reason, Reason::NoSuchMove);
        assert_eq!(bench.asked("mover"), Some(first.vm));
    }
}

#[test]
fn a_job_leaves_a_draining_vm_once_a_failed_launch_may_be_tried_again() {
    let mut bench = Bench::new(slow(pool("cpu=8")));
    let old = bench.place_movable(job("mover", "cpu=1")).unwrap().vm;
    bench.cloud();
    bench.step(|fleet, now| fleet.drain_vm(old, now)).unwrap();
    bench.wait(30);
    let doomed = bench.vms()[1].vm.id;
    bench.step(|fleet, now| {
        fleet.begin_launch(doomed, Name::default(), now);
        fleet.launch_accepted(doomed, "i-2".into(), now);
        fleet.vm_gone(doomed, "it died as it booted", now);
    });
    for _ in 0..20 {
        bench.wait(30);
    }
    bench.cloud();
    let target = bench.asked("mover").unwrap();
    let closed = bench.step(|fleet, now| fleet.close_vm(target, false, now));
    assert_eq!(closed.unwrap_err().reason, Reason::JobsRunning);
}

#[test]
fn whatever_happens_no_job_ends_for_a_move_and_only_a_confirmation_moves_one() {
    let mut confirmed = 0;
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let gpus = VmType { devices: vec!["gpu".into()], ..vm_type("a", "cpu=8,gpu=2") };
        let gpus = VmType { price: Price::per_hour(10.0).unwrap(), ..gpus };
        let cheap = (seed % 2 == 1).then(|| priced("cheap", "cpu=2", 0.1));
        let mut spec =
            with_budget(slow(PoolSpec::new("default", cheap.into_iter().chain([gpus]))), 50.0);
        spec.policy.name = policy::names().choose(&mut rng).unwrap().into();
        spec.max_vms = rng.random_bool(0.3).then_some(4);
        let mut bench = Bench::new(spec);
        for step in 0..300 {
            let (before, mut excused) = (bench.jobs(), Vec::new());
            let (some_job, some_vm) =
                (before.iter().choose(&mut rng), bench.vms().into_iter().choose(&mut rng));
            let mut new = job(
                &step.to_string(),
                &format!("cpu={},gpu=0.{}", rng.random_range(1..5), rng.random_range(0..7)),
            );
            let group = Some(Group { name: "g".into(), max_per_vm: 2 });
            new.rules = rng.random_bool(0.2).then(|| Arc::new(Rules { group, ..Rules::default() }));
            match (rng.random_range(0..40), some_job, some_vm) {
                (0..9, Some(job), _) => {
                    excused.push(bench.release(job.spec.id.as_str()).job.serial)
                }
                (9..14, ..) => bench.cloud(),
                (14, ..) => bench.restart(step + 2),
                (15..20, ..) => bench.wait(40),
                (20, _, Some(VmView { vm, .. })) => {
                    excused
                        .extend(before.iter().filter(|job| job.vm == vm.id).map(|job| job.serial));
                    bench.step(|fleet, now| fleet.vm_gone(vm.id, "gone", now));
                }
                (21, _, Some(view)) => {
                    drop(bench.step(|fleet, now| fleet.drain_vm(view.vm.id, now)))
                }
                (22..28, ..) => {
                    if let Some(asked) = before.iter().find_map(|job| bench.fleet.move_of(job)) {
                        excused.push(
                            bench.confirm(asked.job.spec.id.as_str(), asked.vm).unwrap().serial,
                        );
                        confirmed += 1;
                    }
                }
                (28, ..) => {
                    drop(bench.step(|fleet, now| fleet.place_on_terms(new, Terms::queued(0), now)))
                }
                _ => drop(bench.place_movable(new)),
            }
            for job in before
                .iter()
                .filter(|job| job.state == JobState::Running && !excused.contains(&job.serial))
            {
                assert_eq!(&bench.job(job.spec.id.as_str()), job, "seed {seed}, step {step}");
            }
        }
        bench.step(|fleet, now| fleet.shut_down(&"".into(), true, now)).unwrap();
        bench.cloud();
        assert_eq!(bench.vms(), [], "seed {seed}");
    }
    assert!(confirmed > 200, "{confirmed}");
}

#[test]
fn a_declined_move_holds_up_no_escape_of_another_purpose_or_job() {
    let mut bench = Bench::with_gap(with_budget(pool("cpu=8"), 50.0), job("mover", "cpu=2"));
    let decline = |bench: &mut Bench, name| {
        let to = bench.asked(name).unwrap();
        bench.step(|fleet, now| fleet.decline_move(&id(name), to, None, now)).unwrap();
    };
    decline(&mut bench, "mover");
    bench.place("fills the first", "cpu=4");
    let vm = bench.place_movable(job("neighbour", "cpu=2")).unwrap().vm;
    assert_eq!(vm, bench.job("mover").vm);
    bench.release("fills the first");
    bench.step(|fleet, now| fleet.drain_vm(vm, now)).unwrap();
    bench.wait(30);
    assert!(bench.asked("neighbour").is_some());
    decline(&mut bench, "mover");
    bench.wait(30);
    assert!(bench.asked("mover").is_none() && bench.asked("neighbour").is_some());
}
