//! The queue at a pool's limits.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

use crate::bench::*;

fn limited(vms: u64) -> PoolSpec {
    PoolSpec { max_vms: Some(vms), ..slow(pool("cpu=8")) }
}

/// Small VMs at 1 an hour, and big ones at 4.
fn priced(limit: f64) -> PoolSpec {
    let priced = |name, capacity, price| VmType {
        price: Price::per_hour(price).unwrap(),
        ..vm_type(name, capacity)
    };
    let spec =
        PoolSpec::new("default", [priced("small", "cpu=2", 1.0), priced("big", "cpu=16", 4.0)]);
    PoolSpec { max_price: Price::per_hour(limit), type_rule: TypeRule::Cheapest, ..slow(spec) }
}

impl Bench {
    fn try_queue(&mut self, spec: JobSpec, priority: i32) -> Result<Arc<Job>, Refusal> {
        self.step(|fleet, now| fleet.place_on_terms(spec, Terms::queued(priority), now))
    }

    /// Returns whether it had to wait.
    fn queue(&mut self, name: &str, demand: &str) -> bool {
        self.try_queue(job(name, demand), 0).unwrap().is_queued()
    }

    fn running(&self) -> Vec<String> {
        let running = self.jobs().into_iter().filter(|job| job.state == JobState::Running);
        running.map(|job| job.spec.id.as_str().into()).collect()
    }
}

#[test]
fn jobs_leave_by_priority_and_then_by_arrival_across_restarts_and_reuse_the_vm() {
    let mut bench = Bench::new(limited(1));
    assert!(!bench.queue("first", "cpu=8"));
    bench.cloud();
    for (name, priority) in [("low", -1), ("a", 0), ("high", 5), ("b", 0), ("also-high", 5)] {
        assert!(bench.try_queue(job(name, "cpu=8"), priority).unwrap().is_queued());
    }
    assert_eq!(bench.usage().lower_bound_vms, 1);
    for (epoch, name) in (2..).zip(["first", "high", "also-high", "a", "b", "low"]) {
        bench.restart(epoch);
        assert_eq!(bench.running(), [name]);
        assert_eq!(bench.release(name).closed_vm, name == "low");
    }
    assert_eq!(bench.usage().vms_opened, 1);
}

#[test]
fn a_queued_job_that_is_resized_keeps_its_place_and_a_placed_one_cannot_be() {
    let mut bench = Bench::new(limited(1));
    let resize = |bench: &mut Bench, name, demand: &str| {
        bench.step(|fleet, now| fleet.resize_queued(&id(name), demand.parse().unwrap(), now));
        bench.job(name).spec.resources.to_string()
    };
    assert!(
        !bench.queue("first", "cpu=6") && bench.queue("a", "cpu=8") && bench.queue("b", "cpu=8")
    );
    bench.cloud();
    assert_eq!(resize(&mut bench, "first", "cpu=1"), "cpu=6");
    assert_eq!(resize(&mut bench, "a", "cpu=9"), "cpu=8");
    assert_eq!(resize(&mut bench, "a", "cpu=7"), "cpu=7");
    bench.restart(2);
    bench.release("first");
    assert_eq!(bench.running(), ["a"]);
    resize(&mut bench, "b", "cpu=1");
    assert_eq!(bench.running(), ["a", "b"]);
    bench.restart(3);
}

#[test]
fn small_jobs_fill_gaps_but_an_endless_stream_of_them_starves_no_large_one() {
    for (pool, large, gaps) in [(limited(3), "cpu=8", 1..=6), (priced(5.0), "cpu=16", 0..=0)] {
        for may_queue in [true, false] {
            let mut bench = Bench::new(pool.clone());
            // The emptiest VM is kept open for ever.
            bench.place("endless", "cpu=1");
            let mut live = VecDeque::new();
            while let Ok(job) = bench.try_place(job(&format!("old-{}", live.len()), "cpu=2")) {
                live.push_back(job.spec.id.as_str().to_owned());
            }
            bench.cloud();
            assert!(bench.queue("large", large));
            let mut passed = 0;
            for round in 0..40 {
                live.pop_front().inspect(|name| drop(bench.release(name)));
                let (name, terms) = (
                    format!("new-{round}"),
                    if may_queue { Terms::queued(0) } else { Terms::default() },
                );
                if let Ok(job) =
                    bench.step(|fleet, now| fleet.place_on_terms(job(&name, "cpu=2"), terms, now))
                {
                    passed += usize::from(!job.is_queued() && bench.job("large").is_queued());
                    live.push_back(name);
                }
                bench.cloud();
            }
            assert_eq!(bench.job("large").state, JobState::Running, "{large} {may_queue}");
            assert!(gaps.contains(&passed), "{passed} passed");
        }
    }
}

#[test]
fn freed_room_goes_to_the_first_queued_job_that_fits_it() {
    let mut bench = Bench::new(limited(1));
    for (name, demand) in [
        ("a", "cpu=6"),
        ("b", "cpu=2"),
        ("large", "cpu=8"),
        ("medium", "cpu=4"),
        ("small", "cpu=2"),
        ("later", "cpu=2"),
    ] {
        bench.queue(name, demand);
    }
    bench.cloud();
    bench.release("b");
    assert_eq!(bench.running(), ["a", "small"]);
}

#[test]
fn many_jobs_that_may_not_use_a_gap_hide_no_job_that_may() {
    let mut bench = Bench::new(limited(1));
    let rules = Some(Arc::new(Rules {
        group: Some(Group { name: "g".into(), max_per_vm: 1 }),
        ..Rules::default()
    }));
    let grouped = |name: &str| JobSpec { rules: rules.clone(), ..job(name, "cpu=1") };
    bench.place("other", "cpu=7");
    (0..300).for_each(|n| drop(bench.try_queue(grouped(&n.to_string()), 0).unwrap()));
    assert!(bench.queue("plain", "cpu=1"));
    bench.cloud();
    bench.release("other");
    assert_eq!(bench.running(), ["0", "plain"]);
    bench.release("0");
    assert_eq!(bench.running(), ["1", "plain"]);
}

#[test]
fn a_job_that_can_afford_only_a_sold_out_type_keeps_its_place_in_the_queue() {
    let mut spec = priced(5.0);
    Arc::make_mut(&mut spec.vm_types[0]).capacity = "cpu=16".parse().unwrap();
    Arc::make_mut(&mut spec.vm_types[1]).capacity = "cpu=17".parse().unwrap();
    let mut bench = Bench::new(spec.clone());
    let sell_out = |bench: &mut Bench| {
        for VmView { vm, .. } in bench.vms() {
            match vm.clearance.zone().filter(|_| vm.vm_type.name == "small") {
                Some(zone) => bench.step(|fleet, now| {
                    fleet.begin_launch(vm.id, zone.clone(), now);
                    fleet.offering_failed(vm.id, Cause::NoCapacity, "sold out", now);
                }),
                None if vm.vm_type.name == "big" => bench.boot(vm.id),
                None => {}
            }
        }
    };
    bench.place("0", "cpu=4");
    (0..2).for_each(|_| sell_out(&mut bench));
    bench.wait(1000);
    bench.queue("large", "cpu=16");
    for n in 1..6 {
        bench.queue(&n.to_string(), "cpu=4");
        sell_out(&mut bench);
        bench.wait(1000);
        bench.release(&(n - 1).to_string());
    }
    assert_eq!(bench.running(), ["large"]);

    // One that finds the type sold out only after it has been given a VM goes back.
    let mut bench = Bench::new(spec);
    bench.place("0", "cpu=17");
    assert!(!bench.queue("large", "cpu=16"));
    sell_out(&mut bench);
    assert!(bench.job("large").is_queued());
}

#[test]
fn money_that_is_of_no_use_to_the_first_job_serves_later_ones_for_as_long_as_it_waits() {
    let mut bench = Bench::new(priced(5.0));
    bench.place("long", "cpu=16");
    assert!(bench.queue("large", "cpu=16"));
    assert!(!bench.queue("0", "cpu=2"));
    for n in 1..20 {
        assert!(bench.queue(&n.to_string(), "cpu=2"));
        bench.cloud();
        bench.release(&(n - 1).to_string());
        bench.cloud();
        assert_eq!(bench.running(), ["long".to_owned(), n.to_string()]);
    }
    bench.release("long");
    assert_eq!(bench.running(), ["large", "19"]);
}

#[test]
fn empty_vms_give_way_to_the_first_job_and_no_other_takes_their_share() {
    let mut bench = Bench::new(PoolSpec { idle_timeout: Duration::from_secs(3600), ..priced(4.0) });
    let names = ["a", "b", "c", "d"];
    names.iter().for_each(|name| _ = bench.place(name, "cpu=2"));
    bench.cloud();
    names.iter().for_each(|name| drop(bench.release(name)));
    assert!(bench.queue("large", "cpu=16"));
    for VmView { vm, .. } in bench.vms() {
        assert!(bench.queue(&vm.id.to_string(), "cpu=2"));
        bench.step(|fleet, now| fleet.vm_gone(vm.id, "", now));
    }
    bench.cloud();
    assert!(bench.running().contains(&"large".into()));
    assert_eq!(bench.usage().vms_opened, 5);
}

#[test]
fn the_queue_is_bounded_and_obeys_retries_leases_and_release() {
    let mut bench = Bench::new(PoolSpec { max_queued: 2, ..limited(1) });
    bench.place("first", "cpu=8");
    let rules = Some(Arc::new(Rules { lease: Some(Duration::from_secs(10)), ..Rules::default() }));
    bench.try_queue(JobSpec { rules, ..job("leased", "cpu=8") }, 0).unwrap();
    assert!(bench.queue("other", "cpu=8") && bench.queue("other", "cpu=8"));
    let reason = |result: Result<Arc<Job>, Refusal>| result.unwrap_err().reason;
    assert_eq!(reason(bench.try_queue(job("other", "cpu=8"), 1)), Reason::JobExists);
    assert_eq!(reason(bench.try_queue(job("more", "cpu=8"), 0)), Reason::QueueFull);
    assert_eq!(reason(bench.try_queue(job("huge", "cpu=9"), 0)), Reason::JobTooLarge);
    assert_eq!(reason(bench.try_place(job("plain", "cpu=8"))), Reason::VmLimit);
    bench.wait(9);
    bench.step(|fleet, now| fleet.renew(&id("leased"), now)).unwrap();
    bench.wait(9);
    assert!(bench.job("leased").is_queued());
    bench.wait(2);
    assert_eq!(&*bench.job("leased").reason, "its lease expired");
    assert!(!bench.release("other").closed_vm);
    assert!(bench.release("first").closed_vm);
    assert_eq!(bench.usage().vms_opened, 1);
}

#[test]
fn new_settings_and_a_shutdown_reach_the_queue() {
    let mut bench = Bench::new(priced(1.0));
    assert!(bench.queue("too-dear", "cpu=16"));
    assert!(!bench.queue("cheap", "cpu=2"));
    bench.configure(priced(5.0));
    assert!(!bench.job("too-dear").is_queued());

    assert!(bench.queue("large", "cpu=16") && bench.queue("small", "cpu=2"));
    let mut only_small = priced(5.0);
    only_small.vm_types.pop();
    bench.cloud();
    bench.configure(only_small);
    assert!(bench.job("large").reason.contains("the largest VM") && bench.job("small").is_queued());
    bench.step(|fleet, now| fleet.shut_down(&"".into(), false, now)).unwrap();
    assert_eq!(["large", "small"].map(|name| bench.job(name).state), [JobState::Failed; 2]);
    assert_eq!(bench.running(), ["too-dear", "cheap"]);
}

#[test]
fn whatever_the_order_of_events_limits_hold_and_every_job_runs() {
    for seed in 0..60 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut spec = priced(rng.random_range(4..12).into());
        spec.max_vms = rng.random_bool(0.5).then(|| rng.random_range(1..5));
        spec.idle_timeout = Duration::from_secs(rng.random_range(0..2) * 100);
        spec.headroom = rng.random_bool(0.3).then(|| Headroom {
            jobs: 1,
            resources: "cpu=2".parse().unwrap(),
            idle_after: None,
        });
        spec.policy.name = policy::names()
            .filter(|name| spec.headroom.is_none() || !name.ends_with("next-fit"))
            .choose(&mut rng)
            .unwrap()
            .into();
        let mut bench = Bench::new(spec.clone());
        for step in 0..300 {
            let (some_job, some_vm) = (
                bench.jobs().into_iter().choose(&mut rng),
                bench.vms().into_iter().choose(&mut rng),
            );
            let new = job(
                &step.to_string(),
                &format!("cpu={}", [1, 1, 2, 5, 16][rng.random_range(0..5)]),
            );
            match (rng.random_range(0..40), some_job, some_vm) {
                (0..12, Some(job), _) => drop(bench.release(job.spec.id.as_str())),
                (12..18, ..) => bench.cloud(),
                (18, ..) => bench.restart(step + 2),
                (19, ..) => bench.wait(60),
                (20, _, Some(view)) => {
                    bench.step(|fleet, now| fleet.vm_gone(view.vm.id, "gone", now))
                }
                (21, _, Some(view)) => {
                    drop(bench.step(|fleet, now| fleet.drain_vm(view.vm.id, now)))
                }
                (22, _, Some(view)) => bench.step(|fleet, now| {
                    fleet.begin_launch(view.vm.id, Name::default(), now);
                    fleet.offering_failed(view.vm.id, Cause::NoCapacity, "sold out", now);
                }),
                (23..26, ..) => drop(bench.try_place(new)),
                _ => drop(bench.try_queue(new, rng.random_range(-1..2)).unwrap()),
            }
            let rate: f64 = bench.vms().iter().map(|view| view.vm.vm_type.price.as_f64()).sum();
            assert!(rate <= spec.max_price.unwrap().as_f64(), "seed {seed}");
            assert!(
                spec.max_vms.is_none_or(|most| bench.vms().len() as u64 <= most),
                "seed {seed}"
            );
        }
        for _ in 0..1000 {
            bench.cloud();
            bench.wait(60);
            bench.running().iter().for_each(|name| drop(bench.release(name)));
        }
        assert_eq!(bench.jobs(), [], "seed {seed}");
    }
}
