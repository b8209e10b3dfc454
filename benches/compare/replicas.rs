//! Replicas on a three-member etcd: throughput against plain puts, and the time to fail over.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetfit_load::Pace::ClosedLoop;
use rustix::process::Signal;

use crate::etcd;
use crate::process::{IN_FLIGHT, LIVE, Process, measure, set_batch};

pub(crate) async fn failover() -> Result<()> {
    let members = etcd::cluster(3)?;
    let mut puts = etcd::callers(&members[0], IN_FLIGHT).await?;
    measure("etcd, warming up", &mut puts, ClosedLoop, 2).await?;
    let puts = measure("etcd, 256 in flight", &mut puts, ClosedLoop, 10).await?;

    let (endpoints, config) = (
        Vec::from_iter(members.iter().map(|member| &member.address)),
        tempfile::NamedTempFile::new()?,
    );
    std::fs::write(&config, format!("store = {{ kind = 'etcd', endpoints = {endpoints:?} }}"))?;
    let flags = ["--config", &config.path().to_string_lossy()];
    let mut replicas = Vec::new();
    for _ in 0..3 {
        replicas.push(Process::daemon_with(&flags).await?);
    }
    let mut callers = replicas[0].filled(LIVE, IN_FLIGHT).await?;
    let direct = measure("fleetfit, 256 in flight", &mut callers, ClosedLoop, 10).await?;
    measure(
        "fleetfit, through a standby",
        &mut replicas[1].filled(0, IN_FLIGHT).await?,
        ClosedLoop,
        5,
    )
    .await?;
    callers.truncate(8);
    set_batch(&mut callers, 1000);
    let (events, disk) = (replicas[0].status().await?.0, members[0].disk()?);
    measure("fleetfit, 8 batches of 1,000 in flight", &mut callers, ClosedLoop, 5).await?;
    let (events, grown) = (replicas[0].status().await?.0 - events, members[0].disk()? - disk);
    println!("a member's files grew by {grown} MB over {events} events, with no compaction");
    println!(
        "single calls over plain puts: {:.2} (target: 1 or more)",
        direct.operations_per_second / puts.operations_per_second
    );

    // Only two run at a time from here, so the one that is left must be the next leader.
    replicas.truncate(2);
    for (leader, signal, target) in
        [(0, Signal::KILL, "7 s, the lease and 2 s"), (1, Signal::TERM, "1 s")]
    {
        let jobs = replicas[leader].status().await?.1.job_count;
        tokio::time::sleep(Duration::from_secs(5)).await;
        let began = Instant::now();
        replicas[leader].signal(signal)?;
        replicas[leader].wait_until_closed().await;
        let status = loop {
            match replicas[1 - leader].status().await {
                Ok((_, status)) => break status,
                Err(cause) => ensure!(began.elapsed() < Duration::from_secs(60), cause),
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        };
        ensure!(status.job_count == jobs, "jobs were lost");
        println!("serving {jobs} jobs {:.2?} after {signal:?} (target: {target})", began.elapsed());
        replicas[leader].restart().await?;
    }
    Ok(())
}
