//! With an allowance of work, no command or tick visits much of a large pool, and the final state is unchanged.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::*;

use crate::bench::*;

const ALLOWANCE: u64 = 200;
/// The allowance, and the chore during which it runs out.
const MOST_WORK: u64 = 2 * 512;
const JOBS: usize = 3000;

/// A fleet that is too large to verify after every step.
struct Large {
    fleet: Fleet,
    now: Timestamp,
    is_limited: bool,
}

impl Large {
    fn new(spec: &PoolSpec, is_limited: bool) -> Self {
        let mut large = Self { fleet: Fleet::default(), now: Timestamp::from_secs(1), is_limited };
        large.fleet.begin("large", Epoch(1), large.now);
        large.configure(spec);
        large
    }

    /// Runs a command, and then ticks until nothing is due. Returns the work of them all.
    fn run<T>(&mut self, command: impl FnOnce(&mut Fleet, Timestamp) -> T) -> u64 {
        let began = self.fleet.work_done();
        self.turn(command);
        while self.fleet.next_deadline(self.now).is_some_and(|due| due <= self.now) {
            self.turn(|fleet, now| fleet.tick(now));
        }
        self.fleet.work_done() - began
    }

    fn turn<T>(&mut self, command: impl FnOnce(&mut Fleet, Timestamp) -> T) {
        let began = self.fleet.work_done();
        if self.is_limited {
            self.fleet.allow_work(ALLOWANCE);
        }
        command(&mut self.fleet, self.now);
        let work = self.fleet.work_done() - began;
        assert!(!self.is_limited || work <= MOST_WORK, "one turn made {work} visits");
    }

    fn configure(&mut self, spec: &PoolSpec) -> u64 {
        self.run(|fleet, now| fleet.configure(std::slice::from_ref(spec), now).unwrap())
    }

    fn place(&mut self, spec: JobSpec) -> u64 {
        self.run(|fleet, now| fleet.place_on_terms(spec, Terms::queued(0), now).unwrap())
    }

    fn boot(&mut self, vm: VmId) {
        self.run(|fleet, now| {
            fleet.begin_launch(vm, Name::default(), now);
            fleet.launch_accepted(vm, "i".into(), now);
            fleet.vm_ready(vm, "host.invalid".into(), now);
        });
    }

    fn vms(&self) -> Vec<Arc<Vm>> {
        self.fleet.vm_records(&"default".into())
    }

    fn status(&self) -> PoolStatus {
        self.fleet.verify().unwrap();
        self.fleet.pool(&Name::default(), self.now).unwrap()
    }
}

fn with_rules(name: &str, demand: &str, rules: Rules) -> JobSpec {
    JobSpec { rules: Some(rules.into()), ..job(name, demand) }
}

fn queued_at_one_vm(is_limited: bool) -> (Large, PoolSpec) {
    let spec = PoolSpec { max_vms: Some(1), ..slow(pool("cpu=8")) };
    let mut large = Large::new(&spec, is_limited);
    for n in 0..JOBS {
        large.place(job(&n.to_string(), &format!("cpu={}m", 3000 + n * 37 % 5000)));
    }
    (large, spec)
}

#[test]
fn reloads_and_a_shutdown_go_in_slices_and_decide_as_they_would_at_once() {
    let [sliced, at_once] = [true, false].map(|is_limited| {
        let (mut large, mut spec) = queued_at_one_vm(is_limited);
        spec.max_vms = None;
        assert!(large.configure(&spec) > 10 * MOST_WORK);
        assert_eq!(large.status().queued_jobs, 0);
        large.vms().iter().for_each(|vm| large.boot(vm.id));
        spec.policy.name = "best-fit".into();
        large.configure(&spec);
        large.place(job("late", "cpu=1"));
        for force in [false, true] {
            large.run(|fleet, now| fleet.shut_down(&Name::default(), force, now).unwrap());
        }
        assert_eq!((large.status().jobs, large.status().usage.open_vms), (0, 0));
        Vec::from_iter(large.fleet.drain_events())
    });
    assert!(sliced == at_once);
}

#[test]
fn a_shutdown_that_a_crash_cuts_short_is_finished_by_the_next_run() {
    for force in [false, true] {
        let (mut large, mut spec) = queued_at_one_vm(true);
        spec.max_vms = Some(1000);
        large.configure(&spec);
        let (placed, queued) =
            (large.status().jobs - large.status().queued_jobs, large.status().queued_jobs);
        large.turn(|fleet, now| fleet.shut_down(&Name::default(), force, now).unwrap());
        assert!(
            large.fleet.is_carrying_out(&"default".into()) && large.status().queued_jobs == queued
        );
        let items = std::mem::take(&mut large.fleet).snapshot().into_items();
        items.for_each(|item| large.fleet.restore(item).unwrap());
        large.fleet.begin("unused", Epoch(2), large.now);
        large.run(|fleet, now| fleet.tick(now));
        let left = if force { (0, 0) } else { (placed, 1000) };
        assert_eq!((large.status().jobs, large.status().draining_vms), left);
    }
}

#[test]
fn a_release_does_not_look_at_the_jobs_that_wait_for_another_type() {
    let typed = |arch: &str| VmType {
        labels: [("arch", arch)].into_iter().collect(),
        ..vm_type(arch, "cpu=8")
    };
    let on = |arch: &str, n: usize| {
        let rules = Rules { selector: [("arch", arch)].into_iter().collect(), ..Rules::default() };
        with_rules(&format!("{arch}-{n}"), "cpu=1", rules)
    };
    let mut large = Large::new(&slow(PoolSpec::new("default", ["x86", "arm"].map(typed))), true);
    (0..2).for_each(|n| _ = large.place(on("x86", n)));
    large.boot(large.vms()[0].id);
    (0..JOBS).for_each(|n| _ = large.place(on("arm", n)));
    assert!(large.run(|fleet, now| fleet.release(&id("x86-0"), now).unwrap()) < 20);
}

#[test]
fn a_large_group_is_spread_by_first_fit_at_little_work_for_each_job() {
    let mut large = Large::new(&pool("cpu=8"), false);
    let member = |n: usize| {
        let group = Some(Group { name: "g".into(), max_per_vm: 1 });
        with_rules(&n.to_string(), "cpu=1", Rules { group, ..Rules::default() })
    };
    let work: u64 = (0..JOBS).map(|n| large.place(member(n))).sum();
    assert!(work < 30 * JOBS as u64, "{work} visits");
    large.place(job("keeps the first open", "cpu=1"));
    large.run(|fleet, now| fleet.release(&id("0"), now).unwrap());
    large.place(member(JOBS));
    assert_eq!(large.fleet.job(&id(&JOBS.to_string())).unwrap().vm.number, 1);
    assert_eq!(large.status().vms, JOBS as u64);
}

#[test]
fn vms_at_many_prices_share_one_index_and_each_keeps_its_price() {
    let spot = VmType { spot: true, ..priced("spot", "cpu=8", 1.0) };
    let mut large = Large::new(&PoolSpec::new("default", [spot]), true);
    let price = |n: usize| Price::per_hour(1.0 + (n * 37 % 500) as f64 / 1000.0).unwrap();
    for n in 0..500 {
        let prices = BTreeMap::from([("spot".into(), price(n))]);
        large.run(|fleet, now| fleet.set_spot_prices(&"default".into(), &prices, now));
        large.place(job(&n.to_string(), "cpu=5"));
    }
    assert!(large.vms().iter().map(|vm| vm.vm_type.price).eq((0..500).map(price)));
    // With an index for each price, a job of a group would visit a VM of each.
    let group = Some(Group { name: "g".into(), max_per_vm: 1 });
    assert!(large.place(with_rules("small", "cpu=1", Rules { group, ..Rules::default() })) < 20);
    large.status();
}
