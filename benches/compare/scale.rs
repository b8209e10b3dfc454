//! Memory, disk and restart time: with a million jobs, over a long run, and under overload.

use std::time::{Duration, Instant};

use anyhow::Result;
use fleetfit_load::Pace::{CallsPerSecond, ClosedLoop};
use fleetfit_load::drive;
use fleetfit_proto::v1;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use tokio_util::sync::CancellationToken;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};

use crate::process::{IN_FLIGHT, LIVE, Process, measure, set_batch};

pub(crate) async fn a_million_jobs() -> Result<()> {
    let mut restarts = Vec::new();
    for live in [LIVE, 10 * LIVE] {
        let mut daemon = Process::daemon().await?;
        let mut callers = daemon.filled(live, IN_FLIGHT).await?;
        println!(
            "{live} jobs on {} VMs: {} MB resident",
            daemon.status().await?.1.vm_count,
            daemon.memory()?.0
        );
        let (events, began) = (daemon.status().await?.0, Instant::now());
        measure("    256 in flight", &mut callers, ClosedLoop, 10).await?;
        // A snapshot is due after about twice as many events as there are jobs, so this takes one in.
        let mut batchers = callers.split_off(IN_FLIGHT - 2);
        set_batch(&mut batchers, 200);
        while daemon.status().await?.0 < events + 3 * live as i64 {
            measure("    2 batches of 200 in flight", &mut batchers, ClosedLoop, 10).await?;
        }
        let (stop, mut client) =
            (CancellationToken::new(), PlacementServiceClient::new(daemon.connect().await?));
        let lister = tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            let mut request = v1::ListJobsRequest { page_size: 1000, ..Default::default() };
            while let Ok(page) = client.list_jobs(request.clone()).await {
                request.page_token = page.into_inner().next_page_token;
            }
        }));
        measure(
            "    at a fixed rate, while listing jobs",
            &mut callers,
            CallsPerSecond(5000.0),
            10,
        )
        .await?;
        stop.cancel();
        lister.await?;
        let ((now, peak), disk) = (daemon.memory()?, daemon.disk()?);
        println!(
            "    after {:.0?}: {now} MB resident, {peak} MB at the peak, {disk} MB on disk",
            began.elapsed()
        );
        restarts.push(daemon.restart().await?);
        println!(
            "    serving {:.2} s after SIGKILL, with {} MB at the peak",
            restarts[restarts.len() - 1],
            daemon.memory()?.1
        );
    }
    println!(
        "restart with ten times the jobs: {:.1} times as long (target: 12 or less)",
        restarts[1] / restarts[0]
    );
    Ok(())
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
                "{operations:>9} operations: {now} MB resident, {peak} MB at the peak, {disk} MB on disk"
            );
        }
        println!("    serving {:.2} s after SIGKILL", daemon.restart().await?);
    }
    Ok(())
}

/// Two cores cannot send ten times what they can serve, so the load is in how much is in flight:
/// ten times the daemon's limit on pending operations, with each refusal retried at once.
pub(crate) async fn overload() -> Result<()> {
    let daemon = Process::daemon().await?;
    let mut callers = daemon.filled(LIVE, 164).await?;
    set_batch(&mut callers, 1000);
    let (channel, stop) = (daemon.connect().await?, CancellationToken::new());
    let stopped = stop.clone();
    let probes = tokio::spawn(async move {
        let (mut health, mut slowest) = (HealthClient::new(channel), Duration::ZERO);
        while stopped
            .run_until_cancelled(tokio::time::sleep(Duration::from_millis(100)))
            .await
            .is_some()
        {
            let began = Instant::now();
            health.check(HealthCheckRequest::default()).await?;
            slowest = slowest.max(began.elapsed());
        }
        anyhow::Ok(slowest)
    });
    for _ in 0..3 {
        let opened = daemon.status().await?.1.vms_opened;
        let measured =
            measure("164 batches of 1,000 in flight", &mut callers, ClosedLoop, 8).await?;
        let pool = daemon.status().await?.1;
        println!(
            "    {} refusals, median {:.0} ms; {} MB resident; {} VMs opened, {} still starting",
            measured.refused_calls,
            measured.refused_p50_ms,
            daemon.memory()?.0,
            pool.vms_opened - opened,
            pool.starting_vm_count
        );
    }
    stop.cancel();
    println!("every health check passed, the slowest in {:.0?}", probes.await??);
    Ok(())
}
