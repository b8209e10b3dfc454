//! What a long queue, or moves over many VMs, do to the latency of other calls.

use anyhow::{Result, ensure};
use fleetfit_load::Pace::CallsPerSecond;
use fleetfit_proto::full::{PlaceRequest, operation::Request};

use crate::process::{IN_FLIGHT, LIVE, Process, measure};
use crate::rounds::in_turns;
use crate::turns::{callers, job, release, send_all};

const RATE: f64 = 4000.0;
const SECONDS: u64 = 6;

/// The same jobs either way: all on VMs, or most of them queued.
pub(crate) async fn queue() -> Result<()> {
    let queued = |prefix, number: usize| PlaceRequest {
        queue: true,
        ..job(prefix, number, 1 + number as u32 % 4)
    };
    in_turns(3, ["p99 with 100,000 queued jobs, over that with none"], async |side| {
        let daemon = Process::daemon_set(["pools.default.max_vms = 1000", ""][side]).await?;
        send_all(&daemon, (0..LIVE + 4000).map(|number| Request::Place(queued("live", number))))
            .await?;
        let waiting = daemon.status().await?.1.queued_job_count;
        ensure!((waiting >= LIVE as i64) == (side == 0));
        let mut callers = callers(&daemon, IN_FLIGHT, move |number| queued("new", number)).await?;
        Ok([measure(&format!("{waiting} queued"), &mut callers, CallsPerSecond(RATE), SECONDS)
            .await?
            .p99_ms])
    })
    .await
}

/// Every VM is half full, and so worth emptying. Nobody answers, so moves are asked for all along.
pub(crate) async fn moves() -> Result<()> {
    let movable = |number| PlaceRequest { movable: true, ..job("live", number, 4) };
    in_turns(3, ["p99 with consolidation over 100,000 VMs, over that without"], async |side| {
        let settings = format!(
            "pools.default.consolidation = {{ moves_per_100_jobs = {}, interval = '1s' }}",
            [5, 0][side]
        );
        let daemon = Process::daemon_set(&settings).await?;
        send_all(&daemon, (0..2 * LIVE).map(|number| Request::Place(movable(number)))).await?;
        send_all(&daemon, (0..LIVE).map(|number| release(movable(2 * number)))).await?;
        let mut callers = callers(&daemon, IN_FLIGHT, |number| job("new", number, 1)).await?;
        let measured =
            measure(["with moves", "without"][side], &mut callers, CallsPerSecond(RATE), SECONDS)
                .await?;
        let pool = daemon.status().await?.1;
        ensure!(
            pool.vm_count >= LIVE as i64 && (pool.moving_job_count > 0) == (side == 0),
            "{pool:?}"
        );
        Ok([measured.p99_ms])
    })
    .await
}
