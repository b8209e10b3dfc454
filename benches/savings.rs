//! Prints the figures of docs/concepts/cost.md and the cost of splitting a pool, and fails if a claim no longer holds.
//!
//! `cargo bench -p fleetfit --bench savings -- FOLDER`, where the folder has the three
//! traces and the price list that docs/concepts/simulator.md describes.

mod workloads;

use std::time::Duration;

use fleetfit_core::{Billing, PoolSpec, TypeRule, Usage, VmType};
use fleetfit_sim::trace::Trace;
use fleetfit_sim::{Scenario, simulate};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rand_distr::StandardNormal;
use workloads::{Folder, Result, TRACES, every, priced};

const HOUR: Duration = Duration::from_secs(3600);

fn main() -> Result<()> {
    let (folder, _) = Folder::from_arguments()?;
    for ((name, capacity), most) in TRACES.into_iter().zip([1.03, 1.045, 1.055]) {
        let (vm_type, mut trace) = (priced("vm", capacity, 1.0)?, folder.trace(name, capacity)?);
        println!("{name}");
        billing(&trace, &vm_type)?;
        split(&trace, &vm_type)?;
        moves(&trace, &vm_type, most)?;
        if name == "azure" {
            mixed_types(&trace, folder.sixteen_types()?)?;
        }
        lifetime(&mut trace, &vm_type)?;
    }
    Ok(())
}

fn run(trace: &Trace, spec: PoolSpec, policy: &str) -> Result<Usage> {
    Ok(simulate(trace, &Scenario::new(spec).with_policy(policy), |_, _| ())?.usage)
}

fn lifetime(trace: &mut Trace, vm_type: &VmType) -> Result<()> {
    let spec = PoolSpec::new("default", [vm_type.clone()]);
    let first_fit = run(trace, spec.clone(), "first-fit")?;
    let durations: Vec<_> = trace.jobs.iter().map(|job| job.departure - job.arrival).collect();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for hints in ["exact", "σ = 0.25", "σ = 1", "useless", "none"] {
        for (job, duration) in trace.jobs.iter_mut().zip(&durations) {
            let mut noisy = |sigma: f64| {
                Some(duration.mul_f64((sigma * rng.sample::<f64, _>(StandardNormal)).exp()))
            };
            job.set_expected_duration(match hints {
                "exact" => Some(*duration),
                "σ = 0.25" => noisy(0.25),
                "σ = 1" => noisy(1.0),
                "useless" => Some(durations[rng.random_range(0..durations.len())]),
                _ => None,
            });
        }
        let (cost, bound) =
            (run(trace, spec.clone(), "lifetime")?.vm_seconds, first_fit.lower_bound_vm_seconds);
        let (change, removed) = (
            cost / first_fit.vm_seconds - 1.0,
            (first_fit.vm_seconds - cost) / (first_fit.vm_seconds - bound),
        );
        println!(
            "  hints {hints}: ratio {:.3}, {:+.2}% on First Fit, {:.0}% of its excess removed",
            cost / bound,
            100.0 * change,
            100.0 * removed
        );
        assert!(change <= 0.01 && (hints != "exact" || removed >= 1.0 / 3.0));
    }
    Ok(())
}

fn billing(trace: &Trace, vm_type: &VmType) -> Result<()> {
    let hourly = VmType { billing: Billing { minimum: HOUR, increment: HOUR }, ..vm_type.clone() };
    let spec = PoolSpec::new("default", [hourly]);
    let at_once = run(trace, PoolSpec { close_margin: HOUR, ..spec.clone() }, "first-fit")?.spent;
    let kept = run(trace, spec, "first-fit")?.spent;
    println!(
        "  billed hours: {at_once:.0} closing at once, {kept:.0} keeping paid VMs, {:+.2}%",
        100.0 * (kept / at_once - 1.0)
    );
    assert!(kept < at_once);
    Ok(())
}

fn moves(trace: &Trace, vm_type: &VmType, most: f64) -> Result<()> {
    let mut scenario = Scenario::new(PoolSpec::new("default", [vm_type.clone()]));
    (scenario.movable, scenario.spec.consolidation.moves_per_100_jobs) = (Some(1.0), 5.0);
    let outcome = simulate(trace, &scenario, |_, _| ())?;
    let (ratio, spent) = (
        outcome.usage.ratio().ok_or("no job ran")?,
        100.0 * outcome.moves as f64 / trace.jobs.len() as f64,
    );
    println!("  every job movable: ratio {ratio:.4}, with {spent:.1} moves for 100 jobs");
    assert!(ratio <= most && spent <= 5.0);
    Ok(())
}

/// Deals the jobs out in turn to independent fleets.
fn split(trace: &Trace, vm_type: &VmType) -> Result<()> {
    let mut costs = Vec::new();
    for fleets in [1, 4, 16] {
        let mut cost = 0.0;
        for fleet in 0..fleets {
            let spec = PoolSpec::new("default", [vm_type.clone()]);
            cost += run(&every(trace, fleets, fleet), spec, "first-fit")?.vm_seconds;
        }
        costs.push(cost);
    }
    let [four, sixteen] = [1, 2].map(|at| 100.0 * (costs[at] / costs[0] - 1.0));
    println!("  VM time split over 4 fleets {four:+.1}%, over 16 {sixteen:+.1}%");
    Ok(())
}

fn mixed_types(trace: &Trace, types: Vec<VmType>) -> Result<()> {
    let mut singles = Vec::new();
    for vm_type in types
        .iter()
        .filter(|vm_type| trace.demands.iter().all(|demand| vm_type.usable().covers(demand)))
    {
        singles.push((
            run(trace, PoolSpec::new("default", [vm_type.clone()]), "first-fit")?.spent,
            &vm_type.name,
        ));
    }
    let (single, name) =
        singles.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).ok_or("no type holds every job")?;
    let spec = PoolSpec::new("default", types.clone());
    let cheapest =
        run(trace, PoolSpec { type_rule: TypeRule::Cheapest, ..spec.clone() }, "first-fit")?.spent;
    let mixed = run(trace, spec, "first-fit")?.spent;
    println!(
        "  dollars: {mixed:.0} by expected cost, {single:.0} on {name} alone, {cheapest:.0} by the cheapest that fits"
    );
    assert!(mixed < single.min(cheapest));
    Ok(())
}
