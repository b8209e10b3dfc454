//! Teams' quotas and budgets, and how teams take turns in the queue.

use std::collections::BTreeMap;
use std::sync::Arc;

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::bench::*;

fn quota(most: &str) -> TeamSpec {
    let mut spec = TeamSpec::default();
    spec.max_resources =
        most.parse::<Resources>().unwrap().iter().map(|(name, it)| (name.clone(), it)).collect();
    spec
}

/// Its team is the part of its name before the dash.
pub(crate) fn of_team(name: &str, demand: &str) -> JobSpec {
    job(name, demand).with_team(&name.split('-').next().unwrap().into())
}

fn limited(capacity: &str, most: u64) -> PoolSpec {
    PoolSpec { max_vms: Some(most), ..pool(capacity) }
}

fn named(name: &str, spec: PoolSpec) -> PoolSpec {
    PoolSpec { name: name.into(), ..spec }
}

impl Bench {
    fn set_teams<const N: usize>(&mut self, teams: [(&str, TeamSpec); N]) {
        self.step(|fleet, _| fleet.set_teams(teams.map(|(name, spec)| (name.into(), spec)).into()));
        self.wait(0);
    }

    fn join(&mut self, spec: JobSpec) -> Arc<Job> {
        self.step(|fleet, now| fleet.place_on_terms(spec, Terms::queued(0), now)).unwrap()
    }

    fn unqueued(&self) -> Vec<String> {
        self.jobs()
            .iter()
            .filter(|job| !job.is_queued())
            .map(|job| job.spec.id.as_str().into())
            .collect()
    }
}

#[test]
fn a_team_at_its_quota_waits_and_holds_up_nobody_else() {
    let mut spec = pool("cpu=8,gpu=2");
    spec.max_queued = 2;
    let mut bench = Bench::new(spec);
    bench.set_teams([("red", quota("cpu=6,gpu=1"))]);
    bench.join(of_team("red-1", "cpu=1,gpu=1"));
    let waiting = bench.join(of_team("red-2", "cpu=1,gpu=1"));
    assert_eq!(
        bench.fleet.why_waiting(&waiting).unwrap(),
        "it is queued, and team \"red\" uses 1 of its max_resources.gpu = 1"
    );
    // It can still start jobs that need no GPU, until a large one waits for its CPUs.
    bench.join(of_team("red-3", "cpu=3"));
    bench.join(of_team("red-4", "cpu=3"));
    let events = bench.events.len();
    let mut ready_only = Terms::default();
    ready_only.ready_only = true;
    for (demand, terms, reason, words) in [
        ("cpu=1", Terms::default(), Reason::TeamQuota, "its earlier jobs are queued for the rest"),
        ("cpu=6", ready_only, Reason::TeamQuota, "uses 4 of its max_resources.cpu = 6"),
        ("cpu=7", Terms::queued(0), Reason::TeamQuota, "needs cpu=7"),
        ("cpu=1,tpu=1", Terms::queued(0), Reason::UnknownResource, "tpu"),
        ("cpu=1", Terms::queued(0), Reason::QueueFull, "max_queued"),
    ] {
        let refusal = bench
            .step(|fleet, now| fleet.place_on_terms(of_team("red-5", demand), terms, now))
            .unwrap_err();
        assert!(refusal.reason == reason && refusal.message.contains(words), "{refusal}");
    }
    assert_eq!(bench.events.len(), events, "a quota's refusal opens no room");
    bench.join(of_team("blue-1", "cpu=8"));
    bench.place("plain", "cpu=1");
    assert_eq!(bench.unqueued(), ["red-1", "red-3", "blue-1", "plain"]);
    bench.release("red-1");
    bench.release("red-3");
    assert_eq!(bench.unqueued(), ["red-2", "red-4", "blue-1", "plain"]);
}

#[test]
fn a_quota_spans_pools_and_new_settings_end_no_job() {
    let mut bench = Bench::new(pool("cpu=8"));
    let pools = [pool("cpu=8"), named("own", pool("cpu=8")), named("secret", pool("cpu=8"))];
    bench.step(|fleet, now| fleet.configure(&pools, now)).unwrap();
    let mut red = quota("cpu=4");
    (red.pools, red.max_priority) = (vec!["default".into(), "own".into()], Some(5));
    bench.set_teams([("red", red.clone())]);
    let in_pool = |pool: &str, name| JobSpec { pool: pool.into(), ..of_team(name, "cpu=4") };
    assert_eq!(
        bench.try_place(in_pool("secret", "red-0")).unwrap_err().message,
        "there is no pool \"secret\"; the pools are default, own"
    );
    let urgent =
        bench.step(|fleet, now| fleet.place_on_terms(in_pool("", "red-0"), Terms::queued(6), now));
    assert_eq!(urgent.unwrap_err().reason, Reason::TeamPriority);

    bench.join(in_pool("", "red-1"));
    bench.join(in_pool("own", "red-2"));
    bench.join(in_pool("own", "red-3"));
    bench.release("red-1");
    bench.wait(0);
    assert_eq!(bench.unqueued(), ["red-2"]);
    bench.set_teams([("red", quota("cpu=1"))]);
    assert_eq!((bench.jobs().len(), bench.unqueued()), (2, vec!["red-2".into()]));
    bench.join(of_team("red-4", "cpu=1"));
    bench.release("red-2");
    bench.wait(0);
    assert_eq!(bench.unqueued(), ["red-4"], "a job that can never start holds up no other");
    bench.set_teams([]);
    assert_eq!(bench.unqueued(), ["red-3", "red-4"]);
}

#[test]
fn a_quota_is_kept_for_the_first_job_of_any_pool_but_not_while_that_pool_is_full() {
    let mut bench = Bench::new(pool("cpu=4"));
    bench
        .step(|fleet, now| {
            fleet.configure(&[pool("cpu=4"), named("small", limited("cpu=4", 1))], now)
        })
        .unwrap();
    bench.set_teams([("red", quota("cpu=4"))]);
    let in_small = |name| JobSpec { pool: "small".into(), ..of_team(name, "cpu=4") };
    bench.join(of_team("red-1", "cpu=2"));
    bench.join(in_small("red-large"));
    bench.join(of_team("red-2", "cpu=2"));
    bench.release("red-1");
    bench.wait(0);
    assert_eq!(bench.unqueued(), ["red-large"]);
    bench.release("red-large");
    bench.wait(0);

    bench.cloud();
    bench.join(in_small("blue-1"));
    bench.join(in_small("red-3"));
    bench.join(in_small("red-4"));
    bench.join(of_team("red-5", "cpu=2"));
    bench.release("red-2");
    bench.wait(0);
    assert_eq!(bench.unqueued(), ["blue-1", "red-5"]);
}

#[test]
fn work_that_was_accepted_waits_out_settings_that_would_refuse_it() {
    let mut bench = Bench::new(pool("cpu=8"));
    let mut red = quota("cpu=1");
    (red.pools, red.max_priority) = (vec!["other".into()], Some(1));
    bench.set_teams([("red", red)]);
    let job = bench
        .step(|fleet, now| {
            fleet.place_on_terms(of_team("red-1", "cpu=2"), Terms::queued(5).accepted(), now)
        })
        .unwrap();
    assert!(job.is_queued() && job.priority == 1);
    bench.set_teams([]);
    assert_eq!(bench.unqueued(), ["red-1"]);
}

#[test]
fn at_a_pools_limit_teams_take_turns_within_a_priority() {
    let mut bench = Bench::new(limited("cpu=1", 1));
    bench.place("first", "cpu=1");
    bench.cloud();
    for name in ["red-1", "red-2", "red-3", "red-4", "blue-1", "blue-2"] {
        bench.join(of_team(name, "cpu=1"));
    }
    bench.join(job("a", "cpu=1"));
    bench.join(job("b", "cpu=1"));
    bench
        .step(|fleet, now| {
            fleet.place_on_terms(of_team("blue-urgent", "cpu=1"), Terms::queued(1), now)
        })
        .unwrap();
    assert_eq!(
        bench.fleet.why_waiting(&bench.job("blue-2")).unwrap(),
        "it is queued, and the pool is at max_vms = 1"
    );
    let mut order = Vec::new();
    while let Some(name) = bench.unqueued().pop() {
        bench.release(&name);
        order.push(name);
    }
    assert_eq!(
        order,
        ["first", "blue-urgent", "red-1", "a", "blue-1", "red-2", "b", "blue-2", "red-3", "red-4"]
    );
}

#[test]
fn a_spent_budget_holds_new_jobs_until_its_next_period() {
    let mut bench = Bench::new(PoolSpec::new("default", [priced("only", "cpu=2", 4.0)]));
    bench.step(|fleet, now| fleet.keep_costs(&CostSettings::default(), now));
    let mut red = TeamSpec::default();
    red.budget = [(Period::Day, 3.0), (Period::Month, 1000.0)].into();
    bench.set_teams([("red", red.clone())]);
    bench.join(of_team("red-1", "cpu=1"));
    bench.cloud();
    bench.wait(5399);
    assert!(matches!(
        bench.step(|fleet, now| fleet.explain(of_team("red-2", "cpu=1"), now)).unwrap().verdict,
        Verdict::Existing(_)
    ));
    bench.wait(2);
    let refusal = bench.try_place(of_team("red-2", "cpu=1")).unwrap_err();
    assert!(
        refusal.reason == Reason::TeamBudget && refusal.message.ends_with("budget.day = 3"),
        "{refusal}"
    );
    bench.join(of_team("red-2", "cpu=1"));
    bench.restart(2);
    bench.set_teams([("red", red)]);
    bench.now = Timestamp::from_secs(86_398);
    bench.wait(1);
    assert_eq!(bench.unqueued(), ["red-1"]);
    bench.wait(2);
    assert_eq!(bench.unqueued(), ["red-1", "red-2"]);
}

#[test]
fn each_team_has_its_own_groups_and_learns_only_that_an_id_is_taken() {
    let mut bench = Bench::new(pool("cpu=8"));
    let rules = Some(Arc::new(Rules {
        group: Some(Group { name: "web".into(), max_per_vm: 1 }),
        ..Rules::default()
    }));
    let vms = [("red", "a"), ("blue", "b"), ("", "c"), ("red", "d")].map(|(team, name)| {
        let spec = JobSpec { rules: rules.clone(), ..job(name, "cpu=1") }.with_team(&team.into());
        assert_eq!((spec.group_name(), spec.own_labels()), (Some("web"), Labels::default()));
        bench.try_place(spec).unwrap().vm.number
    });
    assert_eq!(vms, [1, 1, 1, 2]);
    for demand in ["cpu=1", "cpu=2"] {
        let refusal = bench.try_place(job("a", demand).with_team(&"blue".into())).unwrap_err();
        assert_eq!(refusal.message, "the id \"a\" is taken; use another job_id");
    }
}

#[test]
fn no_team_passes_its_quota_and_every_queued_job_gets_its_turn() {
    for seed in 0..30 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut bench = Bench::new(limited("cpu=8,gpu=2", 2));
        let pools =
            [limited("cpu=8,gpu=2", 2), named("other", limited("cpu=8,gpu=2", 1 + seed % 3))];
        bench.step(|fleet, now| fleet.configure(&pools, now)).unwrap();
        let teams = [("red", quota("cpu=7,gpu=1")), ("blue", quota("cpu=12"))];
        bench.set_teams(teams.clone());
        let release_one = |bench: &mut Bench, rng: &mut StdRng| {
            let names = bench.unqueued();
            (!names.is_empty()).then(|| bench.release(&names[rng.random_range(0..names.len())]));
        };
        for step in 0..250 {
            match rng.random_range(0..40) {
                0 => {
                    bench.restart(step);
                    bench.set_teams(teams.clone());
                }
                1..6 => bench.cloud(),
                6..20 => release_one(&mut bench, &mut rng),
                _ => {
                    let name =
                        format!("{}-{step}", ["red", "blue", "green"][rng.random_range(0..3)]);
                    let demand =
                        format!("cpu={},gpu={}", rng.random_range(1..7), rng.random_range(0..2));
                    let spec = JobSpec {
                        pool: pools[rng.random_range(0..2)].name.clone(),
                        ..of_team(&name, &demand)
                    };
                    let terms = if rng.random_bool(0.8) {
                        Terms::queued(rng.random_range(0..2))
                    } else {
                        Terms::default()
                    };
                    _ = bench.step(|fleet, now| fleet.place_on_terms(spec, terms, now));
                }
            }
            bench.wait(1);
            let mut used = BTreeMap::<_, u64>::new();
            for job in bench.jobs().iter().filter(|job| !job.is_queued()) {
                job.spec.resources.iter().for_each(|(name, it)| {
                    *used.entry(format!("{} {name}", job.spec.team())).or_default() += it.millis()
                });
            }
            for (key, most) in [("red cpu", 7000), ("red gpu", 1000), ("blue cpu", 12_000)] {
                assert!(used.get(key).is_none_or(|it| *it <= most), "seed {seed}: {used:?}");
            }
        }
        while !bench.jobs().is_empty() {
            (0..2).for_each(|_| bench.cloud());
            bench.wait(1);
            assert!(
                !bench.unqueued().is_empty(),
                "seed {seed}: {:?} wait for nothing",
                bench.jobs()
            );
            release_one(&mut bench, &mut rng);
        }
    }
}
