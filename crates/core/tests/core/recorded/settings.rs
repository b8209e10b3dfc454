//! Random pools and random jobs.

use std::sync::Arc;
use std::time::Duration;

use fleetfit_core::*;

use super::dice::Dice;
use crate::bench::{job, priced};

pub(super) fn pool(dice: &mut Dice, name: &str) -> PoolSpec {
    let mut spec = PoolSpec::new(name, []);
    // About half of the settings keep their defaults.
    change(dice, &mut spec, 0);
    for setting in 1..SETTINGS {
        if dice.percent(55) {
            change(dice, &mut spec, setting);
        }
    }
    spec
}

pub(super) const SETTINGS: u64 = 14;

/// Draws one setting anew, unless that would make the pool invalid.
pub(super) fn change(dice: &mut Dice, pool: &mut PoolSpec, setting: u64) {
    let mut spec = pool.clone();
    match setting {
        0 => spec.vm_types = vm_types(dice),
        1 => {
            let names: Vec<_> = policy::names().chain(["auto", "auto", "lifetime"]).collect();
            spec.policy.name = dice.pick(&names).into();
        }
        2 => spec.type_rule = dice.pick(&[TypeRule::Auto, TypeRule::Auto, TypeRule::Cheapest]),
        3 => spec.max_vms = dice.pick(&[None, Some(0), Some(2), Some(4), Some(6), Some(12)]),
        4 => spec.max_price = Price::per_hour(dice.pick(&[-1.0, 0.9, 2.0, 3.5, 6.0])),
        5 => spec.idle_timeout = dice.seconds(&[0, 20, 300]),
        6 => spec.max_vm_age = Some(dice.seconds(&[400, 3000, 20_000])),
        7 => {
            spec.headroom_unit = dice.pick(&[HeadroomUnit::Jobs, HeadroomUnit::Vms]);
            spec.headroom = Some(Headroom {
                jobs: dice.pick(&[1, 2, 5]),
                resources: dice.pick(&["cpu=1", "cpu=2,memory=4"]).parse().unwrap(),
                idle_after: dice.percent(50).then(|| dice.seconds(&[60, 2000])),
            });
        }
        8 | 9 => spec.launching.boot_time = dice.seconds(&[0, 30, 120, 120]),
        10 => {
            let zones = dice.pick(&[&[][..], &["a"], &["a", "b"], &["b", "c"]]);
            spec.launching.zones = zones.iter().map(Name::new).collect();
        }
        11 => (spec.drain_outdated, spec.launching.settings) = (true, dice.below(3)),
        12 => spec.consolidation.moves_per_100_jobs = dice.pick(&[20.0, 300.0]),
        _ => (spec.compare_rules, spec.max_queued) = (dice.percent(20), dice.pick(&[5, 1000])),
    }
    if spec.validate().is_ok() {
        *pool = spec;
    }
}

fn vm_types(dice: &mut Dice) -> Vec<Arc<VmType>> {
    let arm = [("arch", "arm")].into_iter().collect();
    let all = [
        priced("medium", "cpu=8,memory=32", 0.4),
        VmType { reserved: "cpu=0.5".parse().unwrap(), ..priced("small", "cpu=4,memory=8", 0.17) },
        VmType { labels: arm, ..priced("large", "cpu=16,memory=64", 0.7) },
        VmType { devices: vec!["gpu".into()], ..priced("gpu", "cpu=8,memory=32,gpu=2", 1.5) },
        VmType { spot: true, ..priced("spot", "cpu=8,memory=32", 0.15) },
    ];
    let (minimum, increment) = dice.pick(&[(0, 0), (0, 0), (60, 1), (0, 3600)]);
    let [minimum, increment] = [minimum, increment].map(Duration::from_secs);
    let (share, is_priced) = (dice.pick(&[0, 50, 90]), dice.percent(90));
    let first = dice.pick(&[0, 0, 0, 2, 3]);
    let chosen = all.into_iter().enumerate().filter(|(at, _)| *at == first || dice.percent(share));
    let finish = |(_, vm_type): (_, VmType)| {
        let price = if is_priced { vm_type.price } else { Price::default() };
        Arc::new(VmType { price, billing: Billing { minimum, increment }, ..vm_type })
    };
    chosen.map(finish).collect()
}

pub(super) fn request(dice: &mut Dice, name: &str, pool: &Name) -> JobSpec {
    let demand = match dice.below(20) {
        0 => dice.pick(&["cpu=12,memory=8", "cpu=99", "disk=1", "gpu=1.5", "cpu=16,gpu=1"]),
        1..4 => dice.pick(&["cpu=1,gpu=0.25", "cpu=2,gpu=1", "gpu=2", "gpu=0.5"]),
        4..8 => dice.pick(&["cpu=6,memory=8", "cpu=4,memory=20", "cpu=8"]),
        _ => dice.pick(&["cpu=1", "cpu=0.5,memory=2", "cpu=2,memory=4", "cpu=1,memory=7", "cpu=3"]),
    };
    let mut spec = JobSpec { pool: pool.clone(), ..job(name, demand) };
    let mut rules = Rules::default();
    if dice.percent(5) {
        rules.selector = [("arch", "arm")].into_iter().collect();
    }
    if dice.percent(12) {
        let (name, max_per_vm) = (dice.pick(&["g", "h"]).into(), dice.pick(&[1, 2]));
        rules.group = Some(Group { name, max_per_vm });
    }
    rules.lease = dice.percent(10).then(|| dice.seconds(&[30, 900]));
    spec.rules = (rules != Rules::default()).then(|| Arc::new(rules));
    spec.expected_duration = dice.percent(30).then(|| dice.seconds(&[20, 600, 9000]));
    if dice.percent(30) {
        spec.labels = [("class", dice.pick(&["x", "y"]))].into_iter().collect();
    }
    if dice.percent(20) {
        spec.request_id = dice.pick(&["r", "s"]).into();
    }
    spec
}
