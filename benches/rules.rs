//! `auto` against the best fixed rule in hindsight. It prints the figures of docs/concepts/auto.md, and fails if
//! one that the constants were chosen on no longer holds.
//!
//! `cargo bench -p fleetfit --bench rules -- FOLDER [tuned|held-out|peaks]`, with the folder of `savings`.

mod workloads;

use std::time::Duration;

use fleetfit_core::{PoolSpec, TypeRule, VmType, policy};
use fleetfit_sim::generate::{Gaming, Peaks};
use fleetfit_sim::trace::Trace;
use fleetfit_sim::{Scenario, simulate};
use workloads::{Folder, Result, every, priced};

/// What Ray 2.61's autoscaler costs on azure with these types.
const RAY: f64 = 107_489.0;

fn main() -> Result<()> {
    let (folder, parts) = Folder::from_arguments()?;
    let wants = |part: &str| parts.is_empty() || parts.iter().any(|own| own == part);
    let [azure, philly, ricc] =
        workloads::TRACES.map(|(name, capacity)| folder.trace(name, capacity));
    let (azure, philly, ricc, ec2) = (azure?, philly?, ricc?, folder.sixteen_types()?);
    if wants("tuned") {
        println!("type_rule, on the workloads that its constants were chosen on");
        let (whole, excess) = types("azure", &azure, &ec2)?;
        let mut excesses = vec![excess];
        for step in [10, 100] {
            excesses.push(
                types(&format!("azure, every {step}th job"), &every(&azure, step, 0), &ec2)?.1,
            );
        }
        for (name, trace, resource) in [("philly", &philly, "gpu"), ("ricc", &ricc, "cpu")] {
            let reserving = sizes(resource, &[8, 16, 32, 64], 0.25, 0.0)?;
            excesses.push(types(&format!("{name}, 0.25 reserved"), trace, &reserving)?.1);
            let smallest = if name == "philly" { 1 } else { 8 };
            let dearer = sizes(
                resource,
                &[1, 2, 4, 8].map(|it| it * smallest),
                0.0,
                f64::from(smallest) / 8.0,
            )?;
            assert!(types(&format!("{name}, a price for each VM"), trace, &dearer)?.1 <= 0.02);
        }
        println!("policy, likewise");
        let mut most =
            policies("gaming", &Gaming::new(1, 5000).workload(35_000).trace, Gaming::CAPACITY)?;
        for ((name, capacity), trace) in workloads::TRACES.into_iter().zip([&azure, &philly, &ricc])
        {
            most = most.max(policies(name, trace, capacity)?);
        }
        assert!(whole <= RAY && excesses.iter().all(|excess| *excess <= 0.015) && most <= 0.01);
    }
    if wants("held-out") {
        println!("type_rule, on workloads that played no part in that");
        for (step, first) in [(3, 1), (25, 11), (250, 7)] {
            types(&format!("azure, 1 job in {step}"), &every(&azure, step, first), &ec2)?;
        }
        types(
            "philly, 1 job in 5",
            &every(&philly, 5, 2),
            &sizes("gpu", &[2, 4, 8, 16, 32], 0.0, 0.5)?,
        )?;
        types(
            "ricc, 1 job in 10",
            &every(&ricc, 10, 4),
            &sizes("cpu", &[4, 12, 24, 48, 96], 0.5, 0.0)?,
        )?;
        let gaming = Gaming::new(7, 2000).workload(40_000).trace;
        let gpus = [
            ("cpu=4,memory=16Gi,gpu=1", 0.526),
            ("cpu=8,memory=32Gi,gpu=1", 0.752),
            ("cpu=48,memory=192Gi,gpu=4", 3.912),
        ];
        let gpus = gpus
            .iter()
            .enumerate()
            .map(|(at, (capacity, price))| priced(&format!("g{at}"), capacity, *price));
        types("gaming, three GPU types", &gaming, &gpus.collect::<Result<Vec<_>>>()?)?;
        println!("policy, likewise");
        policies("gaming, a fifth of the load", &gaming, "cpu=16,memory=64Gi,gpu=2")?;
        policies("azure, 1 job in 7", &every(&azure, 7, 3), "cpu=64,memory=131072")?;
        policies("philly, on 16 GPUs", &philly, "gpu=16")?;
        policies("ricc, on 32 CPUs", &ricc, "cpu=32")?;
    }
    if wants("peaks") {
        peaks(&ec2)?;
    }
    Ok(())
}

/// Generated months, each on the 16 types as they are and with nothing reserved. No seed here played a part in
/// choosing the constants.
fn peaks(ec2: &[VmType]) -> Result<()> {
    let bare =
        Vec::from_iter(ec2.iter().map(|it| VmType { reserved: Default::default(), ..it.clone() }));
    println!("type_rule, on months with peaks and a few long jobs");
    for (seed, name, per_day, days, minutes) in [
        (101, "daily", 1000, 1, 30),
        (102, "weekly", 1000, 7, 120),
        (103, "one peak", 1000, 30, 240),
    ] {
        let mut load = Peaks::new(seed, per_day);
        (load.period, load.median) =
            (Duration::from_hours(24 * days), Duration::from_mins(minutes));
        let whole = load.workload().trace;
        let (mut cut, end) = (whole.clone(), whole.extent().0 + Duration::from_hours(24 * 30 + 1));
        cut.jobs.iter_mut().for_each(|job| job.departure = job.departure.min(end));
        for (trace, kind) in [(&whole, ""), (&cut, ", cut")] {
            types(&format!("{name}{kind}"), trace, ec2)?;
            types(&format!("{name}{kind}, none reserved"), trace, &bare)?;
        }
    }
    Ok(())
}

/// Each costs its size and `more`.
fn sizes(resource: &str, sizes: &[u32], reserved: f64, more: f64) -> Result<Vec<VmType>> {
    let of_size = |size: &u32| {
        let vm_type = priced(
            &format!("{resource}-{size}"),
            &format!("{resource}={size}"),
            f64::from(*size) + more,
        )?;
        Ok(VmType { reserved: format!("{resource}={reserved}").parse()?, ..vm_type })
    };
    sizes.iter().map(of_size).collect()
}

/// The cost with `auto`, and its excess. A single type is given the cheapest that fits for jobs that it cannot hold.
fn types(name: &str, trace: &Trace, types: &[VmType]) -> Result<(f64, f64)> {
    let with =
        |type_rule, types: Vec<VmType>| PoolSpec { type_rule, ..PoolSpec::new("default", types) };
    let mut pools = vec![
        ("auto".into(), with(TypeRule::Auto, types.to_vec())),
        ("expected-cost".into(), with(TypeRule::ExpectedCost, types.to_vec())),
        ("cheapest".into(), with(TypeRule::Cheapest, types.to_vec())),
    ];
    for single in types {
        let too_large = trace.demands.iter().filter(|demand| !single.usable().covers(demand));
        let holder =
            |demand| types.iter().filter(|it| it.usable().covers(demand)).min_by_key(|it| it.price);
        let needed: Vec<_> = too_large.filter_map(holder).chain([single]).collect();
        let own: Vec<_> = types.iter().filter(|it| needed.contains(it)).cloned().collect();
        pools.push((single.name.to_string(), with(TypeRule::Cheapest, own)));
    }
    compare(name, trace, pools)
}

fn policies(name: &str, trace: &Trace, capacity: &str) -> Result<f64> {
    let scenario = Scenario::new(PoolSpec::new("default", [priced("vm", capacity, 1.0)?]));
    let names = [policy::AUTO].into_iter().chain(policy::names());
    Ok(compare(
        name,
        trace,
        names.map(|name| (name.into(), scenario.with_policy(name).spec)).collect(),
    )?
    .1)
}

/// The first pool has `auto`, and the second the default.
fn compare(name: &str, trace: &Trace, pools: Vec<(String, PoolSpec)>) -> Result<(f64, f64)> {
    let run =
        |(_, spec): &(String, PoolSpec)| simulate(trace, &Scenario::new(spec.clone()), |_, _| ());
    let (auto, fixed) = std::thread::scope(|scope| {
        let auto = scope.spawn(|| run(&pools[0]));
        let fixed = pools[1..]
            .iter()
            .map(|pool| Ok((run(pool)?.usage.spent, &pool.0)))
            .collect::<Result<Vec<_>>>();
        (auto.join().expect("a simulation does not panic"), fixed)
    });
    let (auto, fixed) = (auto?, fixed?);
    let (least, best) = fixed.iter().min_by(|a, b| a.0.total_cmp(&b.0)).ok_or("no fixed rule")?;
    let (cost, switches) = (auto.usage.spent, auto.switches.len());
    let [excess, by_default] = [cost, fixed[0].0].map(|cost| cost / least - 1.0);
    println!(
        "  {name:<28} {cost:>9.0}, {:+.2}% on {best}, after {switches} switch(es); {} is {:+.1}%",
        100.0 * excess,
        fixed[0].1,
        100.0 * by_default
    );
    Ok((cost, excess))
}
