//! Jobs that must run at once, and jobs that name several pools.

use std::sync::Arc;

use fleetfit_core::*;

use crate::bench::*;

fn ready_only() -> Terms {
    let mut terms = Terms::default();
    terms.ready_only = true;
    terms
}

impl Bench {
    fn try_now(&mut self, name: &str) -> Result<Arc<Job>, Reason> {
        let placed =
            self.step(|fleet, now| fleet.place_on_terms(job(name, "cpu=1"), ready_only(), now));
        placed.map_err(|refusal| refusal.reason)
    }

    /// Two pools, `eu` and `us`, which each allow one VM.
    fn with_regions() -> Self {
        let region =
            |name: &str| slow(PoolSpec { name: name.into(), max_vms: Some(1), ..pool("cpu=1") });
        let mut bench = Self::new(region("eu"));
        bench.step(|fleet, now| fleet.configure(&[region("eu"), region("us")], now)).unwrap();
        bench
    }

    fn try_regions(&mut self, name: &str, terms: Terms) -> Result<Name, Reason> {
        let placed = self.step(|fleet, now| {
            let mut spec = job(name, "cpu=1");
            spec.pool = fleet.choose_pool(&spec, &["eu".into(), "us".into()], terms, now)?;
            fleet.place_on_terms(spec, terms, now)
        });
        placed.map(|job| job.spec.pool.clone()).map_err(|refusal| refusal.reason)
    }
}

#[test]
fn a_caller_who_keeps_trying_is_served_however_long_the_boot_takes() {
    for spec in [slow(pool("cpu=2")), pool("cpu=2")] {
        let mut bench = Bench::new(spec);
        for _ in 0..10 {
            assert_eq!(bench.try_now("a"), Err(Reason::NoReadyRoom));
            bench.wait(50);
        }
        assert_eq!((bench.states(), bench.jobs()), (vec![(1, VmState::Starting)], vec![]));
        bench.cloud();
        assert_eq!(bench.try_now("a").unwrap().state, JobState::Running);
        assert_eq!(bench.try_now("a").unwrap().vm.number, 1);
        assert!(bench.release("a").closed_vm);
    }
}

#[test]
fn the_room_goes_a_minute_after_the_last_try_and_a_dry_run_opens_none() {
    let mut bench = Bench::new(slow(pool("cpu=2")));
    let dry = bench.step(|fleet, now| fleet.explain_on_terms(job("a", "cpu=1"), ready_only(), now));
    assert!(
        matches!(dry.unwrap().verdict, Verdict::Refused(it) if it.reason == Reason::NoReadyRoom)
    );
    assert_eq!(bench.states(), []);
    bench.try_now("a").unwrap_err();
    bench.cloud();
    bench.wait(58);
    assert_eq!(bench.states(), [(1, VmState::Ready)]);
    bench.wait(2);
    assert_eq!(bench.states(), [(1, VmState::Stopping)]);
}

#[test]
fn callers_who_come_back_each_get_room_but_a_flood_of_new_ids_opens_one_vm() {
    let mut bench = Bench::new(slow(PoolSpec { max_vms: Some(4), ..pool("cpu=2") }));
    (0..2000).for_each(|at| _ = bench.try_now(&format!("new-{at}")));
    assert_eq!(bench.vms().len(), 1);
    let mut try_twice = |callers| {
        (0..2 * callers).for_each(|at| _ = bench.try_now(&format!("same-{}", at % callers)));
        bench.vms().len()
    };
    assert_eq!([try_twice(5), try_twice(50)], [3, 4]);
}

#[test]
fn room_on_a_booting_vm_is_passed_over_for_room_on_a_ready_one() {
    let mut bench = Bench::new(pool("cpu=2"));
    bench.place("a", "cpu=1");
    bench.place("b", "cpu=2");
    bench.place("c", "cpu=1");
    bench.place("d", "cpu=1");
    bench.boot(bench.job("d").vm);
    bench.release("c");
    assert_eq!(bench.try_now("now").unwrap().vm.number, 3);
    assert_eq!(bench.try_now("later"), Err(Reason::NoReadyRoom));
    assert_eq!(bench.vms().len(), 3);
}

#[test]
fn pools_are_tried_in_order_and_a_job_queues_only_if_all_are_full() {
    let mut bench = Bench::with_regions();
    let placed =
        ["a", "b", "c", "b"].map(|name| bench.try_regions(name, Terms::queued(0)).unwrap());
    assert_eq!(placed, ["eu", "us", "eu", "us"]);
    assert!(bench.job("c").is_queued());
    assert_eq!(bench.try_regions("d", Terms::default()), Err(Reason::VmLimit));
    let unknown = bench.fleet.choose_pool(
        &job("e", "cpu=1"),
        &["eu".into(), "mars".into()],
        ready_only(),
        bench.now,
    );
    assert_eq!(unknown.unwrap_err().reason, Reason::UnknownPool);
}

#[test]
fn room_opens_in_the_first_pool_that_can_have_more() {
    let mut bench = Bench::with_regions();
    for (name, pools) in [("a", &["eu"][..]), ("b", &["eu", "us"])] {
        (0..3).for_each(|_| {
            assert_eq!(bench.try_regions(name, ready_only()), Err(Reason::NoReadyRoom))
        });
        assert_eq!(Vec::from_iter(bench.vms().iter().map(|it| it.vm.pool.as_str())), pools);
        bench.cloud();
        assert_eq!(bench.try_regions(name, ready_only()).unwrap(), pools[pools.len() - 1]);
    }
}
