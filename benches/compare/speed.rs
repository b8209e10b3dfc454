//! Throughput and latency against the two peers.

use anyhow::Result;
use fleetfit_load::Pace::{CallsPerSecond, ClosedLoop};

use crate::process::{IN_FLIGHT, LIVE, Process, free_address, measure, set_batch};
use crate::watchers::Watcher;
use crate::{empty, etcd};

const SECONDS: u64 = 10;
/// The daemon's turn goes on past this until it has taken in a snapshot.
const STEADY_SECONDS: u64 = 40;

pub(crate) async fn against_peers() -> Result<()> {
    let address = free_address()?;
    let server =
        Process::spawn(&std::env::current_exe()?, address.clone(), &[empty::ROLE, &address])?;
    let empty = measure(
        "empty service, 256 in flight",
        &mut server.callers(0, IN_FLIGHT).await?,
        ClosedLoop,
        SECONDS,
    )
    .await?;
    measure("empty service, one caller", &mut server.callers(0, 1).await?, ClosedLoop, SECONDS / 2)
        .await?;
    drop(server);

    let server = etcd::cluster(1)?.remove(0);
    let mut puts = etcd::callers(&server, IN_FLIGHT).await?;
    measure("etcd, warming up", &mut puts, ClosedLoop, 2).await?;
    let etcd_peak = measure("etcd, 256 in flight", &mut puts, ClosedLoop, SECONDS).await?;
    let etcd_one =
        measure("etcd, one caller", &mut etcd::callers(&server, 1).await?, ClosedLoop, SECONDS / 2)
            .await?;
    let half = CallsPerSecond(etcd_peak.operations_per_second / 2.0);
    let etcd_steady = measure("etcd, at half its peak", &mut puts, half, STEADY_SECONDS).await?;
    drop(server);

    let daemon = Process::daemon().await?;
    let mut callers = daemon.filled(LIVE, IN_FLIGHT).await?;
    let watcher = Watcher::start(&daemon, true).await?;
    measure("fleetfit, warming up", &mut callers, ClosedLoop, 2).await?;
    let peak = measure("fleetfit, 256 in flight", &mut callers, ClosedLoop, SECONDS).await?;
    let one =
        measure("fleetfit, one caller", &mut daemon.filled(400, 1).await?, ClosedLoop, SECONDS / 2)
            .await?;
    // A snapshot is due after twice as many events as it has items: the live and ended jobs, and the VMs.
    let snapshot_seconds =
        (2.3 * 2.0 * LIVE as f64 / (etcd_peak.operations_per_second / 2.0)) as u64;
    let steady = measure(
        "fleetfit, at half of etcd's peak",
        &mut callers,
        half,
        STEADY_SECONDS.max(snapshot_seconds),
    )
    .await?;
    callers.truncate(8);
    set_batch(&mut callers, 1000);
    let batch =
        measure("fleetfit, 8 batches of 1,000 in flight", &mut callers, ClosedLoop, SECONDS)
            .await?;
    watcher.finish(&daemon).await?;

    let rate = peak.operations_per_second;
    println!(
        "single calls over etcd's puts:       {:.2} (target: 2 or more)",
        rate / etcd_peak.operations_per_second
    );
    println!(
        "single calls over the empty service: {:.2} (target: 0.6 or more)",
        rate / empty.operations_per_second
    );
    println!(
        "one caller's median over etcd's:     {:.2} (target: 1 or less)",
        one.p50_ms / etcd_one.p50_ms
    );
    println!(
        "batched operations over etcd's puts: {:.2} (target: 10 or more)",
        batch.operations_per_second / etcd_peak.operations_per_second
    );
    println!(
        "p99 at the fixed rate over etcd's:   {:.2} (target: 1 or less)",
        steady.p99_ms / etcd_steady.p99_ms
    );
    Ok(())
}
