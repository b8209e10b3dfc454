//! Cost reports, compared with a plain, slow recomputation of who spent what.

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::bench::*;
use crate::teams::of_team;

const DAY: u64 = 86_400;
const WAYS: [&str; 4] = ["team", "pool", "vm-type", "label:project"];

impl Bench {
    fn keep_costs(&mut self, max_values: u32) {
        let mut settings = CostSettings::default();
        (settings.labels, settings.max_values) = (vec!["project".into()], max_values);
        self.step(|fleet, now| fleet.keep_costs(&settings, now));
    }

    fn costs(&self, by: &str, change: impl FnOnce(&mut CostQuery)) -> Costs {
        let mut query = CostQuery::default();
        query.by = by.parse().unwrap();
        change(&mut query);
        self.fleet.statement(self.now).report(&query).unwrap()
    }

    /// The rows to six decimals, and then what was idle.
    fn rows(&self, by: &str, change: impl FnOnce(&mut CostQuery)) -> String {
        let CostRows { rows, idle, .. } = self.costs(by, change).all;
        let all = rows.into_iter().chain([("idle".into(), idle)]);
        Vec::from_iter(all.map(|(name, cost)| format!("{name}={}", (cost * 1e6).round() / 1e6)))
            .join(" ")
    }

    fn spent(&self) -> f64 {
        self.fleet.pools(self.now).iter().map(|pool| pool.usage.spent).sum()
    }
}

fn in_project(spec: JobSpec, project: &str) -> JobSpec {
    JobSpec {
        labels: spec.labels.iter().cloned().chain([("project".into(), project.into())]).collect(),
        ..spec
    }
}

fn one_type() -> Bench {
    Bench::new(PoolSpec::new("default", [priced("only", "cpu=8,memory=8", 8.0)]))
}

fn assert_close(found: f64, expected: f64, what: &str) {
    assert!(
        (found - expected).abs() <= 1e-6 * (1.0 + expected.abs()),
        "{what}: {found} and not {expected}"
    );
}

/// By the way of grouping, the day and the row.
type Sums = BTreeMap<(&'static str, i64, String), f64>;

/// Goes through every running job for each stretch of time in which nothing happens.
fn recompute(events: &[Event], since: Timestamp, end: Timestamp) -> Sums {
    let (mut fleet, mut sums) = (Fleet::default(), Sums::new());
    for (at, event) in events.iter().enumerate() {
        fleet.apply(event).unwrap();
        let (mut from, to) = (
            event.time.max(since).micros(),
            events.get(at + 1).map_or(end, |next| next.time).micros(),
        );
        while from < to {
            let day = from / (DAY as i64 * 1_000_000);
            let until = to.min((day + 1) * DAY as i64 * 1_000_000);
            for VmView { vm, .. } in fleet.list_vms(&"".into(), 0, usize::MAX).unwrap() {
                let mut jobs = fleet.list_jobs(&"".into(), Some(vm.id), 0, usize::MAX).unwrap();
                jobs.retain(|job| job.state == JobState::Running);
                let share = |job: &Job| {
                    let of = |(name, need): (&Name, Quantity)| {
                        need.millis() as f64 / vm.vm_type.usable().get(name).millis() as f64
                    };
                    job.spec.resources.iter().map(of).fold(0.0, f64::max)
                };
                let all = jobs.iter().map(|job| share(job)).sum::<f64>().max(1.0);
                for job in &jobs {
                    let cost = vm.vm_type.price.as_f64() * share(job) / all * (until - from) as f64
                        / 3.6e9;
                    let names = [
                        Some(job.spec.team()),
                        Some(&vm.pool),
                        Some(&vm.vm_type.name),
                        job.spec.labels.get("project"),
                    ];
                    for (way, name) in WAYS.into_iter().zip(names) {
                        let name = name
                            .filter(|it| !it.is_empty())
                            .map_or("(none)".into(), Name::to_string);
                        *sums.entry((way, day, name)).or_default() += cost;
                    }
                }
            }
            from = until;
        }
    }
    sums
}

/// One random thing that callers, the cloud or the clock do.
fn stir(bench: &mut Bench, rng: &mut StdRng, step: u32) {
    let (jobs, vms) = (bench.jobs(), bench.vms());
    let vm = (!vms.is_empty()).then(|| vms[rng.random_range(0..vms.len())].vm.id);
    match rng.random_range(0..100) {
        0..35 => {
            let demand =
                format!("cpu={},memory={}", rng.random_range(1..6), rng.random_range(1..12));
            let team = ["", "red", "blue"][rng.random_range(0..3)].into();
            let mut spec = JobSpec {
                pool: ["a", "b"][rng.random_range(0..2)].into(),
                ..job(&step.to_string(), &demand)
            };
            if rng.random_bool(0.7) {
                spec = in_project(spec, &format!("p{}", rng.random_range(0..4)));
            }
            let mut terms = Terms::queued(0);
            terms.movable = rng.random_bool(0.8);
            bench
                .step(|fleet, now| fleet.place_on_terms(spec.with_team(&team), terms, now))
                .unwrap();
        }
        35..55 if !jobs.is_empty() => {
            _ = bench.release(jobs[rng.random_range(0..jobs.len())].spec.id.as_str())
        }
        55..75 => bench.cloud(),
        75..79 => _ = vm.map(|vm| bench.step(|fleet, now| fleet.drain_vm(vm, now))),
        79..82 => _ = vm.map(|vm| bench.step(|fleet, now| fleet.vm_lost(vm, "it is lost", now))),
        82..84 => _ = vm.map(|vm| bench.step(|fleet, now| fleet.vm_gone(vm, "it is gone", now))),
        84..87 => {
            for stray in bench.fleet.list_strays(&"".into(), 0, 9).unwrap() {
                bench.step(|fleet, now| fleet.stray_gone(&stray.pool, stray.id.clone(), now));
            }
        }
        87..92 => {
            let prices =
                [("spot".into(), Price::per_hour(rng.random_range(0.1..2.0)).unwrap())].into();
            bench.step(|fleet, now| fleet.set_spot_prices(&"a".into(), &prices, now));
        }
        92..96 => bench.restart(step),
        _ => bench.now = bench.now + Duration::from_secs(rng.random_range(0..2 * DAY)),
    }
    for job in bench.jobs() {
        if let Some(moving) = bench.fleet.move_of(&job).filter(|_| rng.random_bool(0.5)) {
            _ = bench.step(|fleet, now| fleet.confirm_move(&job.spec.id, moving.vm, None, now));
        }
    }
    bench.wait(rng.random_range(0..40));
}

#[test]
fn shares_equal_a_slow_recomputation_and_add_up_to_what_was_spent() {
    let mut seen = BTreeMap::<_, u32>::new();
    for seed in 0..25 {
        let hourly =
            Billing { minimum: Duration::from_secs(60), increment: Duration::from_secs(3600) };
        let types = [
            VmType { spot: true, ..priced("spot", "cpu=8,memory=16", 0.7) },
            VmType { billing: hourly, ..priced("large", "cpu=16,memory=16", 1.3) },
        ];
        let pools = [
            slow(PoolSpec::new("a", types.clone())),
            PoolSpec { max_vms: Some(3), ..PoolSpec::new("b", [types[1].clone()]) },
        ];
        let (mut bench, mut rng) = (Bench::new(pools[0].clone()), StdRng::seed_from_u64(seed));
        bench.step(|fleet, now| fleet.configure(&pools, now)).unwrap();
        (0..40).for_each(|step| stir(&mut bench, &mut rng, step));
        let (since, before) = (bench.now, bench.spent());
        bench.keep_costs(100);
        (40..240).for_each(|step| stir(&mut bench, &mut rng, step));

        let mut expected = recompute(&bench.events, since, bench.now);
        for way in WAYS {
            let costs = bench.costs(way, |query| query.daily = true);
            assert!((costs.all.total / bench.spent() - 1.0).abs() < 1e-14, "seed {seed}");
            for (start, day) in &costs.days {
                assert!(day.idle >= 0.0, "seed {seed}");
                for (name, cost) in &day.rows {
                    let own = expected.remove(&(
                        way,
                        start.micros() / (DAY as i64 * 1_000_000),
                        name.to_string(),
                    ));
                    assert_close(
                        *cost,
                        if name == "unattributed" { before } else { own.unwrap_or(0.0) },
                        &format!("seed {seed}, {way} {name}"),
                    );
                }
            }
            let spread = bench.costs(way, |query| query.spread_idle = true).all;
            assert_close(spread.rows.iter().map(|(_, cost)| cost).sum(), bench.spent(), "spread");
        }
        assert!(expected.is_empty(), "seed {seed}: {expected:?} are missing");
        for event in &bench.events {
            match &event.change {
                Change::Pool(_, PoolChange::Move(MoveEvent::Confirmed, _)) => {
                    *seen.entry("moves").or_default() += 1
                }
                Change::Pool(_, PoolChange::Priced(_)) => *seen.entry("prices").or_default() += 1,
                Change::Job(JobEvent::Lost, _) => *seen.entry("losses").or_default() += 1,
                _ => {}
            }
        }
    }
    assert!(seen.len() == 3 && seen.values().all(|count| *count > 50), "{seen:?}");
}

#[test]
fn jobs_that_together_hold_more_than_a_vm_pay_just_its_price() {
    let mut bench = one_type();
    bench.keep_costs(100);
    let red = bench.try_place(of_team("red-1", "cpu=6,memory=1")).unwrap();
    bench.cloud();
    let reading =
        |bench: &Bench| bench.fleet.cost_reading(red.vm, &red.spec.resources, bench.now).unwrap();
    let first = reading(&bench);
    bench.wait(3600);
    bench.try_place(of_team("blue-1", "cpu=1,memory=6")).unwrap();
    bench.wait(3600);
    assert_eq!(bench.rows("team", |_| ()), "red=10 blue=4 idle=2");
    assert_eq!(
        bench.rows("team", |it| it.spread_idle = true),
        "red=11.428571 blue=4.571429 idle=0"
    );
    assert_eq!(bench.rows("pool", |it| it.team = Some("blue".into())), "default=4 idle=0");
    bench.step(|fleet, now| fleet.vm_gone(red.vm, "it is gone", now));
    assert_close(reading(&bench) - first, 10.0, "the job's own cost");
}

#[test]
fn days_are_kept_for_over_400_and_only_the_dearest_values_apart() {
    let mut bench = one_type();
    bench.keep_costs(2);
    bench.try_place(in_project(job("long", "cpu=4"), "idle")).unwrap();
    bench.cloud();
    for number in 1..=30 {
        bench.try_place(in_project(job("short", "cpu=1"), &format!("p{number}"))).unwrap();
        bench.wait(if number == 7 { 7200 } else { 360 });
        bench.release("short");
    }
    assert_eq!(bench.rows("label:project", |_| ()), r#""idle"=19.6 other=2.9 p7=2 idle=14.7"#);
    for _ in 0..450 {
        bench.wait(DAY);
        bench.step(|fleet, now| fleet.tick(now));
    }
    bench.restart(2);
    let day = |query: &mut CostQuery| {
        let since = bench.now.before(Duration::from_secs(400 * DAY));
        (query.since, query.until) = (Some(since), Some(since + Duration::from_secs(1)));
    };
    assert_eq!(bench.rows("label:project", day), r#""idle"=96 idle=96"#);
    let all = bench.costs("team", |query| query.daily = true);
    assert!(all.days.len() < 440 && all.all.total == bench.spent());
}

#[test]
fn a_clock_that_leapt_ahead_costs_nothing_and_pushes_out_no_day() {
    let mut bench = one_type();
    bench.keep_costs(100);
    bench.try_place(of_team("red-1", "cpu=8")).unwrap();
    bench.cloud();
    bench.now = Timestamp::from_secs(DAY as i64 + 3600);
    bench.place("before", "cpu=1");
    let right = bench.now + Duration::from_secs(3600);
    bench.now = bench.now + Duration::from_secs(3000 * DAY);
    bench.release("before");
    bench.now = right;
    bench.step(|fleet, now| fleet.set_back(now));
    bench.restart(2);
    bench.wait(3600);
    assert_eq!(bench.rows("team", |_| ()), "red=197.777778 unattributed=16 idle=0");
    assert_eq!(bench.costs("team", |_| ()).all.total, bench.spent());
}
