//! Throughput and latency against the peers.

use anyhow::Result;
use fleetfit_load::Pace::ClosedLoop;
use fleetfit_load::{Caller, HeldJobs};

use crate::process::{IN_FLIGHT, LIVE, Process, free_address, measure, set_batch};
use crate::rounds::in_rounds;
use crate::watchers::Watcher;
use crate::{empty, etcd, redis};

const SECONDS: u64 = 5;
const FIGURES: [&str; 13] = [
    "library calls a second",
    "    over etcd's puts",
    "    over Redis's SETs",
    "single calls a second",
    "    over etcd's puts",
    "    over the empty service",
    "    over Redis's SETs",
    "batched operations a second",
    "    over etcd's puts",
    "    over Redis's pipelined SETs",
    "Redis's pipelined SETs a second",
    "one caller's median in ms",
    "    over etcd's",
];

pub(crate) async fn against_peers() -> Result<()> {
    in_rounds(3, FIGURES, async |_| {
        let address = free_address()?;
        let server =
            Process::spawn(&std::env::current_exe()?, address.clone(), &[empty::ROLE, &address])?;
        let empty =
            rate("empty service, 256 in flight", &mut server.callers(0, IN_FLIGHT).await?).await?;
        drop(server);

        let server = etcd::cluster(1)?.remove(0);
        let mut callers = etcd::callers(&server, IN_FLIGHT).await?;
        measure("etcd, warming up", &mut callers, ClosedLoop, 2).await?;
        let puts = rate("etcd, 256 in flight", &mut callers).await?;
        let one_put =
            measure("etcd, one caller", &mut etcd::callers(&server, 1).await?, ClosedLoop, 2)
                .await?
                .p50_ms;
        drop(server);

        let server = redis::server()?;
        let sets =
            rate("Redis, 256 callers", &mut redis::callers(&server, IN_FLIGHT, 1).await?).await?;
        let pipelined =
            rate("Redis, 8 pipelines of 1,000", &mut redis::callers(&server, 8, 1000).await?)
                .await?;
        drop(server);

        let (library, [single, batched, one]) = (through_the_library().await?, over_grpc().await?);
        Ok([
            library,
            library / puts,
            library / sets,
            single,
            single / puts,
            single / empty,
            single / sets,
            batched,
            batched / puts,
            batched / pipelined,
            pipelined,
            one,
            one / one_put,
        ])
    })
    .await
}

async fn through_the_library() -> Result<f64> {
    let (daemon, mut options) = (Process::daemon().await?, fleetfit_client::Options::default());
    options.endpoints = vec![daemon.address.clone()];
    let client = fleetfit_client::Client::with(options)?;
    let mut callers = HeldJobs::share(&client, "", &"cpu=8,memory=32Gi".parse()?, LIVE, IN_FLIGHT);
    for caller in &mut callers {
        caller.fill().await?;
    }
    let rate = rate("fleetfit's library, 256 at once", &mut callers).await?;
    HeldJobs::release_all(callers).await?;
    Ok(rate)
}

/// Single calls and batched operations a second, and one caller's median.
async fn over_grpc() -> Result<[f64; 3]> {
    let daemon = Process::daemon().await?;
    let mut callers = daemon.filled(LIVE, IN_FLIGHT).await?;
    let watcher = Watcher::start(&daemon, true, &[]).await?;
    let single = rate("fleetfit, 256 in flight", &mut callers).await?;
    let one =
        measure("fleetfit, one caller", &mut daemon.filled(400, 1).await?, ClosedLoop, 2).await?;
    callers.truncate(8);
    set_batch(&mut callers, 1000);
    let batched = rate("fleetfit, 8 batches of 1,000 in flight", &mut callers).await?;
    watcher.finish(&daemon).await?;
    Ok([single, batched, one.p50_ms])
}

async fn rate(name: &str, callers: &mut Vec<impl Caller>) -> Result<f64> {
    Ok(measure(name, callers, ClosedLoop, SECONDS).await?.operations_per_second)
}
