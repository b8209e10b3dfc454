//! This build against the one that `FLEETFIT_BENCH_OTHER` names, in turns.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fleetfit_load::Pace::ClosedLoop;

use crate::process::{IN_FLIGHT, LIVE, Process, THIS_BUILD, measure, set_batch};
use crate::rounds::in_turns;

const SECONDS: u64 = 5;

pub(crate) async fn side_by_side() -> Result<()> {
    let (builds, names) = (
        builds()?,
        [
            "single calls a second",
            "batched operations a second",
            "one caller's median",
            "restart time",
            "memory once filled",
        ],
    );
    in_turns(5, names, async |side| {
        println!("{}", builds[side].display());
        let daemon = Process::daemon_from(&builds[side], &[]).await?;
        let mut callers = daemon.filled(LIVE, IN_FLIGHT).await?;
        let memory = daemon.memory()?.0 as f64;
        let single = measure("    256 in flight", &mut callers, ClosedLoop, SECONDS).await?;
        let one =
            measure("    one caller", &mut daemon.filled(400, 1).await?, ClosedLoop, 2).await?;
        callers.truncate(8);
        set_batch(&mut callers, 1000);
        let batched = measure("    8 batches of 1,000", &mut callers, ClosedLoop, SECONDS).await?;
        drop(daemon);
        let restart = restart_time(&builds[side], 3 * LIVE).await?;
        Ok([
            single.operations_per_second,
            batched.operations_per_second,
            one.p50_ms,
            restart,
            memory,
        ])
    })
    .await
}

pub(crate) async fn restart_with_a_million() -> Result<()> {
    let builds = builds()?;
    in_turns(3, ["restart time"], async |side| Ok([restart_time(&builds[side], 10 * LIVE).await?]))
        .await
}

/// From the file to the report.
pub(crate) async fn simulate() -> Result<()> {
    let (builds, file) = (builds()?, tempfile::NamedTempFile::new()?);
    let generate = ["generate", "gaming", "--jobs=1000000", "--per-day=100000", "--out"];
    ensure!(
        Command::new(THIS_BUILD)
            .args(generate)
            .arg(file.path())
            .stderr(Stdio::null())
            .status()?
            .success()
    );
    let mut costs = Vec::new();
    in_turns(5, ["jobs a second"], async |side| {
        let (began, flags) = (
            Instant::now(),
            ["simulate", "--capacity=cpu=8,memory=32Gi,gpu=1", "--policy=first-fit", "--json"],
        );
        let output = Command::new(&builds[side]).args(flags).arg(file.path()).output()?;
        let seconds = began.elapsed().as_secs_f64();
        let result = &serde_json::from_slice::<serde_json::Value>(&output.stdout)?["results"][0];
        costs.push([result["vm_seconds"].clone(), result["vms_opened"].clone()]);
        println!("{}: a million jobs in {seconds:.2} s", builds[side].display());
        Ok([1.0 / seconds])
    })
    .await?;
    ensure!(costs.iter().all(|cost| *cost == costs[0]), "they decide differently: {costs:?}");
    Ok(())
}

pub(crate) fn other() -> Option<PathBuf> {
    std::env::var_os("FLEETFIT_BENCH_OTHER").map(PathBuf::from)
}

fn builds() -> Result<[PathBuf; 2]> {
    let other = other().context("set FLEETFIT_BENCH_OTHER to another build of fleetfit")?;
    println!("this build over the other");
    Ok([PathBuf::from(THIS_BUILD), std::path::absolute(other)?])
}

/// It depends on the events since the last snapshot, so every build gets the same ones.
async fn restart_time(program: &Path, jobs: usize) -> Result<f64> {
    let mut daemon = Process::daemon_from(program, &[]).await?;
    daemon.filled(jobs, 8).await?;
    let seconds = daemon.restart().await?;
    println!("    {} serves {seconds:.2} s after SIGKILL, with {jobs} jobs", program.display());
    Ok(seconds)
}
