//! Shadows that follow a fleet's events: what they find, when the pool follows their advice, and what is stored.

use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

struct Advised {
    bench: Bench,
    shadows: Shadows,
    /// How many of the events they have followed.
    seen: usize,
}

fn view(bench: &Bench) -> PoolView {
    bench.fleet.view_for_shadows(&"default".into(), bench.now).unwrap()
}

impl Advised {
    fn new(bench: Bench) -> Self {
        Self { shadows: Shadows::new(&view(&bench)), seen: bench.events.len(), bench }
    }

    fn review(&mut self) -> Option<Advice> {
        self.bench.events[self.seen..].iter().for_each(|event| self.shadows.follow(event));
        self.seen = self.bench.events.len();
        self.shadows.review(&view(&self.bench))
    }

    fn wait(&mut self, seconds: u64) {
        self.bench.wait(seconds);
        if let Some(advice) = self.review() {
            self.bench.step(|fleet, now| fleet.take_advice(advice, now));
        }
    }

    /// The jobs arrive together and end at once, but for every `nth`, which runs for an hour.
    fn round(&mut self, demands: &[&str], nth: usize) {
        let tag = self.bench.events.len();
        let name = |n: usize| format!("{tag}-{n}");
        let jobs: Vec<_> = demands.iter().enumerate().map(|(n, it)| job(&name(n), it)).collect();
        for (at, spec) in jobs.iter().enumerate() {
            let later = jobs[at + 1..].iter();
            self.bench
                .step(|fleet, now| fleet.place_among(spec.clone(), Terms::default(), later, now))
                .unwrap();
        }
        self.bench.cloud();
        for (seconds, is_long) in [(1, false), (3600, true)] {
            self.bench.wait(seconds);
            for n in (0..jobs.len()).filter(|n| ((n + 1) % nth == 0) == is_long) {
                self.bench.release(&name(n));
            }
            self.bench.cloud();
        }
        self.wait(1);
    }

    /// First Fit leaves each small job alone on a VM.
    fn round_for_policies(&mut self) {
        self.round(&["cpu=15", "cpu=1"].repeat(8), 2);
    }

    /// Each large VM stays open for one job.
    fn round_for_types(&mut self) {
        self.round(&["cpu=1"; 64], 32);
    }

    fn status(&self) -> PoolStatus {
        self.bench.fleet.pool(&Name::default(), self.bench.now).unwrap()
    }

    fn following(&self) -> [String; 2] {
        self.status().following.map(|rule| rule.to_string())
    }

    fn cost(&self, rule: &str) -> f64 {
        self.status().standings.rules.iter().find(|it| it.rule.to_string() == rule).unwrap().cost
    }

    fn reasons(&self) -> Vec<&str> {
        let switches = self.bench.events.iter().filter_map(|event| match &event.change {
            Change::Pool(_, PoolChange::Switched(switch)) => Some(switch.reason.as_str()),
            _ => None,
        });
        switches.collect()
    }
}

fn auto_policy() -> PoolSpec {
    let mut spec = pool("cpu=16");
    spec.policy.name = policy::AUTO.into();
    spec
}

fn auto_types() -> PoolSpec {
    let types = [priced("small", "cpu=4", 1.0), priced("large", "cpu=32", 4.0)];
    PoolSpec { type_rule: TypeRule::Auto, ..PoolSpec::new("default", types) }
}

#[test]
fn a_pool_follows_the_policy_that_was_cheapest_and_remembers_it() {
    let mut pool = Advised::new(Bench::new(auto_policy()));
    pool.round_for_policies();
    let reason = "policy is now hybrid-first-fit and not first-fit: it would have cost 87.5% less";
    assert_eq!(pool.reasons(), [reason]);
    let before = pool.cost("first-fit");
    assert!((before - 8.0).abs() < 0.01, "{before}");

    pool.bench.restart(2);
    let mut pool = Advised::new(pool.bench);
    let hours = pool.bench.usage().vm_seconds / 3600.0;
    pool.round_for_policies();
    assert!(pool.bench.usage().vm_seconds / 3600.0 - hours < 1.1);
    assert!((pool.cost("first-fit") - 2.0 * before).abs() < 0.01);
    assert_eq!(pool.reasons().len(), 1);
}

#[test]
fn compared_rules_are_shown_and_not_followed() {
    let mut pool = Advised::new(Bench::new(PoolSpec { compare_rules: true, ..pool("cpu=16") }));
    pool.round_for_policies();
    assert!(pool.cost("hybrid-first-fit") < pool.cost("first-fit") / 7.0);
    assert_eq!((pool.following()[1].as_str(), pool.reasons().len()), ("first-fit", 0));
}

#[test]
fn a_pool_follows_the_cheapest_choice_of_type_unless_that_nears_max_vms() {
    for (max_vms, opened) in [(None, "small"), (Some(18), "large")] {
        let mut pool = Advised::new(Bench::new(PoolSpec { max_vms, ..auto_types() }));
        pool.round_for_types();
        assert!(pool.cost("prefer small") < pool.cost("fitted") / 3.0);
        let later = (0..63).map(|n| job(&n.to_string(), "cpu=1"));
        let next = job("next", "cpu=1");
        pool.bench
            .step(|fleet, now| fleet.place_among(next, Terms::default(), later, now))
            .unwrap();
        assert_eq!(pool.bench.types(), [opened], "{:?}", pool.reasons());
    }
}

#[test]
fn a_fixed_rule_costs_in_its_shadow_what_it_would_without_auto() {
    let costs = [TypeRule::Auto, TypeRule::ExpectedCost].map(|type_rule| {
        let types = [priced("cpu", "cpu=8", 0.3), priced("gpu", "cpu=32,gpu=4", 12.0)];
        let mut pool = Advised::new(Bench::new(PoolSpec {
            type_rule,
            compare_rules: true,
            ..PoolSpec::new("default", types)
        }));
        pool.bench.place("train", "gpu=1");
        pool.bench.place("beside", "cpu=24");
        pool.bench.place("more", "cpu=8");
        pool.bench.release("train");
        pool.bench.release("more");
        pool.bench.place("next", "cpu=8");
        pool.wait(3600);
        [pool.cost("expected-cost"), pool.cost("fitted")]
    });
    assert!(costs[0] == costs[1] && costs[0][0] < costs[0][1], "{costs:?}");
}

#[test]
fn new_settings_overrule_advice_and_what_was_learned() {
    let mut pool = Advised::new(Bench::new(auto_policy()));
    pool.round_for_policies();
    pool.bench.place("a", "cpu=1");
    pool.bench.wait(60);
    let late = pool.review().unwrap();
    pool.bench.configure(self::pool("cpu=16"));
    pool.bench.step(|fleet, now| fleet.take_advice(late, now));
    assert_eq!(
        (pool.following()[1].as_str(), pool.status().standings.rules.len()),
        ("first-fit", 0)
    );
}

#[test]
fn a_large_pool_is_sampled_and_its_costs_are_scaled_back_up() {
    const JOBS: usize = 40_000;
    let Bench { mut fleet, now, .. } = Bench::new(auto_policy());
    let view = |fleet: &Fleet, now| fleet.view_for_shadows(&"default".into(), now).unwrap();
    let mut shadows = Shadows::new(&view(&fleet, now));
    for n in 0..JOBS {
        fleet.place(job(&n.to_string(), "cpu=1"), now).unwrap();
        fleet.drain_events().for_each(|event| shadows.follow(&event));
    }
    assert!(shadows.backlog() < JOBS / 4 && shadows.next_review() <= now);
    assert_eq!(shadows.review(&view(&fleet, now)), None);

    // The rush is over, so they take a larger sample, which costs them one review.
    let now = now + Duration::from_secs(60);
    assert_eq!(shadows.review(&view(&fleet, now)), None);
    let later = now + Duration::from_secs(3600);
    let advice = shadows.review(&view(&fleet, later)).unwrap();
    fleet.take_advice(advice, later);
    for standing in &fleet.pool(&Name::default(), later).unwrap().standings.rules {
        assert!((standing.cost / (JOBS / 16) as f64 - 1.0).abs() < 0.05, "{standing:?}");
    }
}

#[test]
fn jobs_that_come_in_waves_are_compared_nearly_all_the_time() {
    const SECONDS: u64 = 60;
    // The first is within the shadows' rate. The others cost them a review or a few, to find their sample.
    for (jobs, period, least_compared) in [(1000, 5, 60.0), (1000, 2, 45.0), (9000, 4, 45.0)] {
        let Bench { mut fleet, mut now, .. } = Bench::new(auto_policy());
        let view = |fleet: &Fleet, now| fleet.view_for_shadows(&"default".into(), now).unwrap();
        let mut shadows = Shadows::new(&view(&fleet, now));
        for n in 0..500 {
            fleet.place(job(&format!("lasting-{n}"), "cpu=1"), now).unwrap();
        }
        for second in 0..SECONDS {
            for n in (0..jobs).filter(|_| second % period == 0) {
                let placed = fleet.place(job(&format!("{second}-{n}"), "cpu=1"), now).unwrap();
                fleet.release(&placed.spec.id, now).unwrap();
            }
            fleet.drain_events().for_each(|event| shadows.follow(&event));
            now = now + Duration::from_secs(1);
            if (shadows.next_review() <= now || second + 1 == SECONDS)
                && let Some(advice) = shadows.review(&view(&fleet, now))
            {
                fleet.take_advice(advice, now);
            }
        }
        let compared = fleet.pool(&Name::default(), now).unwrap().standings.seconds;
        assert!(compared >= least_compared, "{compared} s of {jobs} jobs every {period} s");
    }
}
