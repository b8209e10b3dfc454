//! The time for one decision as the fleet grows: `cargo bench -p fleetfit --bench decisions`.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetfit_core::index::FitIndex;
use fleetfit_core::*;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SIZES: [usize; 2] = [1000, 100_000];

fn main() -> Result<()> {
    println!("the fit index: a search, and the updates of a place and a release");
    // Every VM is nearly full, and a few anywhere in the order have room.
    let [small, large] = SIZES.map(|vms| compare::<1>(vms, |rng| [rng.random_range(0..100)]));
    println!(
        "one resource: {:.2} times as long with 100 times the VMs (target: 3 or less)\n",
        large?.0 / small?.0
    );
    // Every VM is short of one resource and has plenty of the others, so maxima alone prune nothing.
    let fragmented = |rng: &mut SmallRng| {
        let short = rng.random_range(0..3);
        std::array::from_fn(|at| {
            if at == short { rng.random_range(0..100) } else { rng.random_range(100..1000) }
        })
    };
    let [_, large] = SIZES.map(|vms| compare::<3>(vms, fragmented));
    let (index, scan) = large?;
    println!(
        "three resources: {:.0} times as fast as the scan (target: 20 or more)\n",
        scan / index
    );

    println!("a whole Place and Release in the core, in µs, with about 1,000 and 100,000 VMs");
    for name in policy::names() {
        in_the_core(name, |spec| spec.policy.name = name.into(), |_, _| ())?;
    }
    let types = |spec: &mut PoolSpec| {
        let labelled = |n: usize| VmType {
            name: format!("t{n}").into(),
            price: Price::per_hour(1.0 + n as f64).unwrap_or_default(),
            labels: [("rack", n.to_string())].into_iter().collect(),
            ..(*spec.vm_types[0]).clone()
        };
        spec.vm_types = (0..16).map(|n| Arc::new(labelled(n))).collect();
    };
    in_the_core("16 types, by selector", types, |rules, n| {
        rules.selector = [("rack", (n % 16).to_string())].into_iter().collect()
    })?;
    in_the_core("16 types, by expected cost", types, |_, _| ())?;
    in_the_core(
        "devices",
        |spec| Arc::make_mut(&mut spec.vm_types[0]).devices = vec!["gpu".into()],
        |_, _| (),
    )?;
    let group = |size: usize| {
        move |rules: &mut Rules, n: usize| {
            rules.group = Some(Group { name: (n / size).to_string().into(), max_per_vm: 1 })
        }
    };
    in_the_core("groups of 10, one on a VM", |_| (), group(10))?;
    in_the_core("groups of 1,000, one on a VM", |_| (), group(1000))?;
    Ok(())
}

/// Runs the same decisions through the index and through a scan, and returns the µs for each.
fn compare<const N: usize>(
    vms: usize,
    full: impl Fn(&mut SmallRng) -> [u64; N],
) -> Result<(f64, f64)> {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut rooms: Vec<_> = (0..vms).map(|_| full(&mut rng)).collect();
    let mut index = FitIndex::new(&[1000; N]);
    rooms.iter().enumerate().for_each(|(vm, room)| index.set(vm, room));
    // A release makes room on a random VM, and the next job fills the first VM that it fits.
    let step =
        |_| (rng.random_range(0..vms), [0; N].map(|_| rng.random_range(100..300)), full(&mut rng));
    let steps: Vec<_> = (0..50_000).map(step).collect();

    let (began, mut by_index) = (Instant::now(), Vec::new());
    for (freed, need, after) in &steps {
        index.set(*freed, &[500; N]);
        index.search(need, |vm| {
            by_index.push(vm);
            ControlFlow::Break(())
        });
        index.set(by_index[by_index.len() - 1], after);
    }
    let index_micros = micros(began, steps.len());
    let (began, mut by_scan) = (Instant::now(), Vec::new());
    for (freed, need, after) in &steps {
        rooms[*freed] = [500; N];
        by_scan.extend(
            rooms
                .iter()
                .position(|room| (0..N).fold(true, |fits, at| fits & (room[at] >= need[at]))),
        );
        rooms[by_scan[by_scan.len() - 1]] = *after;
    }
    let scan_micros = micros(began, steps.len());
    ensure!(by_index == by_scan, "the index and the scan chose differently");
    println!(
        "  {N} resource(s), {vms:>6} VMs: index {index_micros:.3} µs, scan {scan_micros:.3} µs"
    );
    Ok((index_micros, scan_micros))
}

fn in_the_core(
    name: &str,
    pool: impl Fn(&mut PoolSpec),
    rules: impl Fn(&mut Rules, usize),
) -> Result<()> {
    print!("  {name:<30}");
    for vms in SIZES {
        let mut spec =
            PoolSpec::new("default", [VmType::new("t", "cpu=32,gpu=4,memory=128".parse()?)]);
        pool(&mut spec);
        let (mut fleet, mut rng, mut now) =
            (Fleet::new(Retention::NONE), SmallRng::seed_from_u64(1), Timestamp::default());
        fleet.configure(&[spec], now)?;
        let mut job = |n: usize| {
            let (cpu, gpu, memory) =
                (rng.random_range(1..=12), rng.random_range(0..=10), rng.random_range(1..=48));
            let mut spec = JobSpec::new(
                JobId::new(&n.to_string())?,
                format!("cpu={cpu},gpu={gpu}00m,memory={memory}").parse()?,
            );
            spec.expected_duration = Some(Duration::from_secs(rng.random_range(1..10_000)));
            rules(Arc::make_mut(spec.rules.insert(Arc::default())), n);
            anyhow::Ok((spec, rng.random_range(0..4 * vms)))
        };
        let mut live = Vec::new();
        for n in 0..4 * vms {
            live.push(fleet.place(job(n)?.0, now)?.spec.id.clone());
            fleet.drain_events();
        }
        let steps = (4 * vms..4 * vms + 20_000).map(&mut job).collect::<Result<Vec<_>>>()?;
        let (began, count) = (Instant::now(), steps.len());
        for (spec, leaving) in steps {
            now = now + Duration::from_millis(1);
            fleet.release(&std::mem::replace(&mut live[leaving], spec.id.clone()), now)?;
            fleet.place(spec, now)?;
            fleet.drain_events();
        }
        print!("{:>9.2}", micros(began, count));
    }
    println!();
    Ok(())
}

fn micros(began: Instant, count: usize) -> f64 {
    began.elapsed().as_secs_f64() * 1e6 / count as f64
}
