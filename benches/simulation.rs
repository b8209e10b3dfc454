//! First Fit on 1 and 10 million generated jobs: `cargo bench -p fleetfit --bench simulation`.

use std::time::Instant;

use fleetfit_core::{PoolSpec, VmType};
use fleetfit_sim::generate::{Gaming, Workload};
use fleetfit_sim::{Scenario, simulate};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut times = Vec::new();
    for jobs in [1_000_000, 10_000_000] {
        let Workload { trace, capacity } = Gaming::new(1, 100_000).workload(jobs);
        let scenario = Scenario::new(PoolSpec::new("default", [VmType::new("gpu", capacity)]));
        let began = Instant::now();
        let peak_vms = simulate(&trace, &scenario, |_, _| ())?.usage.peak_vms;
        let seconds = began.elapsed().as_secs_f64();
        let (rate, bytes) = (jobs as f64 / seconds, peak_bytes()? / jobs);
        println!(
            "{jobs:>8} jobs on up to {peak_vms} VMs: {seconds:.2} s, {rate:.0} jobs/s, {bytes} bytes a job at the peak"
        );
        times.push(seconds);
    }
    println!("ten times the jobs took {:.1} times as long", times[1] / times[0]);
    Ok(())
}

fn peak_bytes() -> Result<usize, Box<dyn std::error::Error>> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).ok_or("no VmHWM")?;
    Ok(line.trim_end_matches("kB").trim().parse::<usize>()? * 1024)
}
