//! What `auto` costs in throughput and memory, on 16 VM types.

use anyhow::Result;
use fleetfit_load::Pace::ClosedLoop;

use crate::process::{IN_FLIGHT, LIVE, Process, measure, set_batch};
use crate::rounds::in_turns;

const RULES: [&str; 2] = ["type_rule = 'auto'\npolicy = 'auto'", "type_rule = 'expected-cost'"];

pub(crate) async fn against_a_fixed_rule() -> Result<()> {
    for live in [5000, LIVE] {
        println!("with {live} live jobs, auto over expected-cost and First Fit");
        let names = ["single calls a second", "batched operations a second", "peak memory"];
        in_turns(5, names, async |side| {
            let daemon =
                Process::daemon_set(&format!("[pools.default]\n{}\n{}", RULES[side], types()))
                    .await?;
            let mut callers = daemon.filled(live, IN_FLIGHT).await?;
            let single =
                measure(["    auto", "    fixed"][side], &mut callers, ClosedLoop, 6).await?;
            callers.truncate(8);
            set_batch(&mut callers, 1000);
            // Long enough that both sides pay for snapshots and generations, which come every few seconds.
            let batched = measure("      in batches", &mut callers, ClosedLoop, 10).await?;
            let peak = daemon.memory()?.1;
            println!("      {peak} MiB at the peak");
            Ok([single.operations_per_second, batched.operations_per_second, peak as f64])
        })
        .await?;
    }
    Ok(())
}

/// Four sizes of four shapes, at made-up prices.
fn types() -> String {
    let shapes =
        [8, 16, 32, 64].into_iter().flat_map(|cpu| [2, 4, 6, 8].map(|each| (cpu, cpu * each)));
    let table = |(cpu, gib): (u32, u32)| {
        let price = 0.035 * f64::from(cpu) + 0.004 * f64::from(gib);
        format!(
            "[[pools.default.vm_types]]\nname = 'c{cpu}-m{gib}'\nprice_per_hour = {price:.3}\n\
             capacity = {{ cpu = {cpu}, memory = '{gib}Gi' }}\n"
        )
    };
    shapes.map(table).collect()
}
