//! This build against the one that `FLEETFIT_BENCH_OTHER` names, in turns.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use fleetfit_load::Pace::ClosedLoop;

use crate::process::{IN_FLIGHT, LIVE, Process, THIS_BUILD, measure, set_batch};
use crate::rounds::in_turns;

const SECONDS: u64 = 5;
const FIGURES: [&str; 4] =
    ["single calls a second", "batched operations a second", "one caller's median", "restart time"];

pub(crate) async fn side_by_side() -> Result<()> {
    let other = std::env::var_os("FLEETFIT_BENCH_OTHER")
        .context("set FLEETFIT_BENCH_OTHER to another build of fleetfit")?;
    let builds = [PathBuf::from(THIS_BUILD), std::path::absolute(other)?];
    println!("this build over the other");
    in_turns(FIGURES, async |side| {
        println!("{}", builds[side].display());
        figures_of(&builds[side]).await
    })
    .await
}

async fn figures_of(program: &Path) -> Result<[f64; FIGURES.len()]> {
    let mut daemon = Process::daemon_from(program, &[]).await?;
    let mut callers = daemon.filled(LIVE, IN_FLIGHT).await?;
    let single = measure("    256 in flight", &mut callers, ClosedLoop, SECONDS).await?;
    let one = measure("    one caller", &mut daemon.filled(400, 1).await?, ClosedLoop, 2).await?;
    callers.truncate(8);
    set_batch(&mut callers, 1000);
    let batched = measure("    8 batches of 1,000", &mut callers, ClosedLoop, SECONDS).await?;
    drop(daemon);

    // A restart's time depends on the events since the last snapshot, so both get the same ones.
    daemon = Process::daemon_from(program, &[]).await?;
    daemon.filled(3 * LIVE, 8).await?;
    let restart = daemon.restart().await?;
    println!("    serving {restart:.2} s after SIGKILL, with {} jobs", 3 * LIVE);
    Ok([single.operations_per_second, batched.operations_per_second, one.p50_ms, restart])
}
