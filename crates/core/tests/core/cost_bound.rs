//! The lower bound on what any packing could have cost.

use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::bench::*;

fn bound_for(types: &[VmType], load: &Resources) -> f64 {
    let mut bound = CostBound::default();
    bound.set_types(types.iter());
    bound.per_hour(|name| load.get(name).millis().into())
}

/// The cheapest whole VMs whose sum covers the load, by trying all.
fn cheapest_cover(types: &[VmType], load: &Resources) -> f64 {
    let Some((first, rest)) = types.split_first() else {
        return if load.is_empty() { 0.0 } else { f64::INFINITY };
    };
    let left =
        |load: &Resources| Some(load.saturating_sub(&first.usable())).filter(|left| left != load);
    let loads = std::iter::successors(Some(load.clone()), left).zip(0..);
    loads
        .map(|(load, count)| f64::from(count) * first.price.as_f64() + cheapest_cover(rest, &load))
        .fold(f64::INFINITY, f64::min)
}

#[test]
fn no_vms_that_hold_a_load_cost_less_than_its_bound() {
    let (mut rng, mut shares) = (StdRng::seed_from_u64(1), Vec::new());
    for _ in 0..300 {
        let amounts = |rng: &mut StdRng, most: u32| {
            let [cpu, memory, gpu] = [1, 1, 0].map(|least| rng.random_range(least..most));
            format!("cpu={cpu},memory={memory},gpu={gpu}")
        };
        let types = [0; 4]
            .map(|_| priced("t", &amounts(&mut rng, 9), f64::from(rng.random_range(0..40)) / 4.0));
        let load = amounts(&mut rng, 25).parse().unwrap();
        let (bound, least) = (bound_for(&types, &load), cheapest_cover(&types, &load));
        assert!(bound <= least, "{bound} for {load} on {types:?}");
        shares.extend((least > 0.0 && least.is_finite()).then_some(bound / least));
    }
    assert!(shares.iter().sum::<f64>() > 0.85 * shares.len() as f64, "the bound says too little");
}

#[test]
fn the_bound_mixes_types_and_counts_whole_vms() {
    let types = [
        priced("c", "cpu=4,memory=1", 1.0),
        priced("m", "cpu=1,memory=4", 1.0),
        priced("g", "cpu=1,gpu=4", 9.0),
    ];
    for (load, least) in
        [("cpu=50,memory=50", 20.0), ("cpu=40", 10.0), ("cpu=0.1", 1.0), ("gpu=1", 9.0)]
    {
        let bound = bound_for(&types, &load.parse().unwrap());
        assert!((bound - least).abs() < 1e-6, "{load}: {bound}");
    }
}

#[test]
fn small_vms_at_a_fair_price_read_as_a_good_ratio() {
    let types = [priced("small", "cpu=2", 1.0), priced("large", "cpu=32", 16.0)];
    let mut bench =
        Bench::new(PoolSpec { type_rule: TypeRule::Cheapest, ..PoolSpec::new("default", types) });
    (0..8).for_each(|n| _ = bench.place(&n.to_string(), "cpu=1.6"));
    // Nothing is billed before a launch, so nothing is bound to be.
    bench.wait(100);
    assert_eq!(bench.usage().cost_ratio(), None);
    bench.cloud();
    bench.wait(1800);
    bench.restart(2);
    bench.wait(1800);
    let usage = bench.usage();
    assert_eq!((usage.ratio(), usage.spent), (Some(8.0), 8.0));
    assert!((usage.cost_ratio().unwrap() - 1.25).abs() < 1e-6, "{usage:?}");
}
