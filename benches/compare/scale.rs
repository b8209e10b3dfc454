//! Memory, disk and restart time: with a million jobs, and over a long run.

use std::time::Duration;

use anyhow::Result;
use fleetfit_load::Pace::ClosedLoop;
use fleetfit_load::drive;
use tokio_util::sync::CancellationToken;

use crate::process::{IN_FLIGHT, LIVE, Process, measure, set_batch};
use crate::rounds::in_rounds;

pub(crate) async fn a_million_jobs() -> Result<()> {
    let names = [
        "MiB once placed",
        "MiB at the peak",
        "MB on disk",
        "single calls a second",
        "slowest batch in ms",
        "seconds to serve again",
        "MiB at the peak of that",
    ];
    in_rounds(3, names, async |_| {
        let mut daemon = Process::daemon().await?;
        let mut callers = daemon.filled(10 * LIVE, IN_FLIGHT).await?;
        let (placed, events) = (daemon.memory()?.0, daemon.status().await?.0);
        let single =
            measure("256 in flight", &mut callers, ClosedLoop, 5).await?.operations_per_second;
        // A snapshot is due after about twice as many events as there are jobs, so this takes one in.
        let (mut batchers, mut slowest) = (callers.split_off(IN_FLIGHT - 4), 0f64);
        set_batch(&mut batchers, 500);
        while daemon.status().await?.0 < events + 25 * LIVE as i64 {
            slowest = slowest.max(
                measure("4 batches of 500 in flight", &mut batchers, ClosedLoop, 5).await?.max_ms,
            );
        }
        let (peak, disk) = (daemon.memory()?.1, daemon.disk()?);
        let restart = daemon.restart().await?;
        Ok([
            placed as f64,
            peak as f64,
            disk as f64,
            single,
            slowest,
            restart,
            daemon.memory()?.1 as f64,
        ])
    })
    .await
}

/// Each run starts from nothing, so that no restart along the way can hide a leak.
pub(crate) async fn endurance() -> Result<()> {
    for total in [5_000_000, 20_000_000] {
        let mut daemon = Process::daemon().await?;
        let mut callers = daemon.filled(LIVE, 8).await?;
        set_batch(&mut callers, 1000);
        let mut operations = 0;
        for mark in (5_000_000..=total).step_by(5_000_000) {
            while operations < mark {
                operations += drive(
                    &mut callers,
                    ClosedLoop,
                    Duration::from_secs(1),
                    &CancellationToken::new(),
                )
                .await?
                .operations;
            }
            let ((now, peak), disk) = (daemon.memory()?, daemon.disk()?);
            println!(
                "{operations:>9} operations: {now} MiB resident, {peak} MiB at the peak, {disk} MB on disk"
            );
        }
        println!("    serving {:.2} s after SIGKILL", daemon.restart().await?);
    }
    Ok(())
}
