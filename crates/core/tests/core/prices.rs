//! A new spot price changes what VMs cost, and nothing else. A reload does not change the market's price.

use std::collections::BTreeMap;
use std::time::Duration;

use fleetfit_core::*;

use crate::bench::*;

fn spot(name: &str, price: f64) -> VmType {
    VmType { spot: true, ..priced(name, "cpu=8", price) }
}

impl Bench {
    fn market(&mut self, name: &str, price: f64) {
        let prices = BTreeMap::from([(name.into(), Price::per_hour(price).unwrap())]);
        self.step(|fleet, now| fleet.set_spot_prices(&"default".into(), &prices, now));
    }

    fn pool_status(&self) -> PoolStatus {
        self.fleet.pool(&Name::default(), self.now).unwrap()
    }

    fn enqueue(&mut self, name: &str, demand: &str) {
        let spec = job(name, demand);
        self.step(|fleet, now| fleet.place_on_terms(spec, Terms::queued(0), now)).unwrap();
    }

    fn why(&self, name: &str) -> String {
        self.fleet.why_waiting(&self.job(name)).unwrap()
    }
}

#[test]
fn a_price_leaves_a_back_off_alone() {
    let types = [spot("spot", 0.3), priced("steady", "cpu=8", 1.0)];
    let mut bench = Bench::new(slow(PoolSpec::new("default", types)));
    let vm = bench.try_place(job("a", "cpu=8")).unwrap().vm;
    bench.step(|fleet, now| {
        fleet.begin_launch(vm, Name::default(), now);
        fleet.offering_failed(vm, Cause::NoCapacity, "sold out", now);
    });
    bench.wait(10);
    bench.market("spot", 0.31);
    bench.place("b", "cpu=8");
    assert_eq!(bench.types(), ["steady", "steady"]);
}

#[test]
fn prices_do_not_let_more_jobs_pass_the_first_in_the_queue() {
    let mut bench =
        Bench::new(PoolSpec { max_vms: Some(1), ..PoolSpec::new("default", [spot("spot", 0.3)]) });
    bench.place("small-0", "cpu=1");
    bench.enqueue("large", "cpu=8");
    for n in 0..5 {
        bench.market("spot", 0.4 + f64::from(n) / 100.0);
        bench.enqueue(&format!("small-{}", n + 1), "cpu=1");
        bench.release(&format!("small-{n}"));
    }
    assert!(!bench.job("large").is_queued());
}

#[test]
fn a_warm_vm_is_replaced_only_by_a_type_that_is_clearly_cheaper() {
    let mut spec = slow(PoolSpec::new("default", [spot("a", 1.0), spot("b", 1.01)]));
    spec.headroom =
        Some(Headroom { jobs: 1, resources: "cpu=8".parse().unwrap(), idle_after: None });
    let mut bench = Bench::new(spec);
    for (name, price) in [("a", 0.5), ("b", 0.49), ("a", 0.48), ("b", 0.47)] {
        bench.cloud();
        bench.market(name, price);
        bench.wait(120);
    }
    assert_eq!(bench.states(), [(1, VmState::Ready)]);
    bench.market("b", 0.3);
    bench.wait(120);
    (0..2).for_each(|_| bench.cloud());
    assert_eq!(bench.types(), ["b"]);
}

#[test]
fn the_markets_price_outlasts_reloads_and_restarts_but_not_a_change_of_machine() {
    let mut spec = PoolSpec::new("default", [spot("spot", 0.02)]);
    spec.max_price = Price::per_hour(0.2);
    let mut bench = Bench::new(spec.clone());
    bench.market("spot", 0.09);
    (0..5).for_each(|n| bench.enqueue(&n.to_string(), "cpu=8"));
    let events = bench.events.len();
    bench.configure(spec.clone());
    assert_eq!(bench.events.len(), events, "settings that are unchanged are no event");
    spec.idle_timeout = Duration::from_secs(5);
    bench.restart(2);
    bench.configure(spec.clone());
    let status = bench.pool_status();
    assert_eq!((status.vms, &*status.settings), (2, &spec));
    assert_eq!(status.spec.vm_types[0].price.as_f64(), 0.09);

    spec.vm_types =
        vec![VmType { instance_type: Some("other".into()), ..spot("spot", 0.02) }.into()];
    bench.configure(spec.clone());
    assert_eq!(*bench.pool_status().spec, spec);
    bench.market("spot", 0.05);
    bench.step(|fleet, now| fleet.forget_spot_prices(&"default".into(), now));
    assert_eq!(*bench.pool_status().spec, spec);
}

#[test]
fn the_shadows_carry_on_through_a_change_of_price() {
    let types = [spot("spot", 0.3), priced("steady", "cpu=8", 1.0)];
    let mut bench =
        Bench::new(PoolSpec { type_rule: TypeRule::Auto, ..PoolSpec::new("default", types) });
    bench.place("a", "cpu=8");
    let view = |bench: &Bench| bench.fleet.view_for_shadows(&"default".into(), bench.now).unwrap();
    let mut shadows = Shadows::new(&view(&bench));
    for n in 1..=5 {
        bench.wait(60);
        bench.market("spot", 0.3 + f64::from(n) / 100.0);
        let advice = shadows.review(&view(&bench)).unwrap();
        bench.market("spot", 0.2);
        bench.step(|fleet, now| fleet.take_advice(advice, now));
    }
    assert_eq!(bench.pool_status().standings.seconds, 300.0);
}

#[test]
fn a_waiting_job_names_its_limit_and_its_place_as_they_change() {
    let mut spec = PoolSpec::new("default", [spot("spot", 1.0)]);
    (spec.max_vms, spec.max_price) = (Some(2), Price::per_hour(1.5));
    let mut bench = Bench::new(spec.clone());
    ["a", "b", "c"].iter().for_each(|name| bench.enqueue(name, "cpu=8"));
    assert_eq!(bench.fleet.why_waiting(&bench.job("a")), None);
    let at_price = "and another VM at 1 would pass max_price_per_hour = 1.5";
    assert_eq!(bench.why("c"), format!("it is queued as number 2 of 2, {at_price}"));
    let explain =
        |fleet: &mut Fleet, now| fleet.explain_on_terms(job("d", "cpu=1"), Terms::queued(1), now);
    assert!(bench.step(explain).unwrap().summary.ends_with(&format!("number 1 of 3, {at_price}")));

    bench.market("spot", 2.0);
    assert!(bench.why("c").ends_with("a VM at 2 would pass max_price_per_hour = 1.5 by itself"));
    bench.market("spot", 0.1);
    assert_eq!(bench.why("c"), "it is queued as number 1 of 1, and the pool is at max_vms = 2");
    assert_eq!(*bench.pool_status().first_queued.unwrap().reason, bench.why("c"));
}

/// The stored fixtures come from the mock cloud, which has no market.
#[test]
fn a_price_is_stored_as_format_version_3_has_it() {
    let stored = b"\x81\xa6Priced\x81\xa4spot\xce\x05\x5d\x4a\x80";
    let prices = BTreeMap::from([("spot".into(), Price::per_hour(0.09).unwrap())]);
    assert_eq!(
        rmp_serde::from_slice::<PoolChange>(stored).unwrap(),
        PoolChange::Priced(prices.into())
    );
}
