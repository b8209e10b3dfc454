//! How long a renewal waits while the daemon does the largest things that it can be asked to do.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fleetfit_proto::full::{PlaceRequest, operation::Request};
use fleetfit_proto::v1::fleet_service_client::FleetServiceClient;
use fleetfit_proto::v1::placement_service_client::PlacementServiceClient;
use fleetfit_proto::v1::{self, PoolStatus};
use rustix::process::Signal;
use tokio::time::sleep;

use crate::process::Process;
use crate::turns::{job, send_all};

const RUNNING: usize = 800_000;
const QUEUED: usize = 200_000;
const GROUP: usize = 50_000;
/// What no renewal may wait.
const TARGET: Duration = Duration::from_millis(500);

pub(crate) async fn with_a_million_jobs() -> Result<()> {
    let file = tempfile::Builder::new().suffix(".toml").tempfile()?;
    let write = |settings: &str| std::fs::write(&file, format!("[pools.default]\n{settings}"));
    write(&format!("max_vms = {}", RUNNING / 8))?;
    let daemon = Process::daemon_with(&["--config", &file.path().to_string_lossy()]).await?;
    let reload = |settings: &str| {
        write(settings).map_err(Into::into).and_then(|()| daemon.signal(Signal::HUP))
    };
    let until = async |is_done: fn(&PoolStatus) -> bool| {
        while !is_done(&daemon.status().await?.1) {
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    };

    send_all(&daemon, (0..RUNNING).map(|n| Request::Place(job("live", n, 1)))).await?;
    let queued = |n| {
        let resources = [("cpu".into(), format!("{}m", 500 + n % 2000))].into();
        Request::Place(PlaceRequest { queue: true, resources, ..job("queued", n, 1) })
    };
    send_all(&daemon, (0..QUEUED).map(queued)).await?;
    ensure!(daemon.status().await?.1.queued_job_count == QUEUED as i64);

    during(&daemon, "nothing", async {
        sleep(Duration::from_secs(2)).await;
        Ok(())
    })
    .await?;
    during(&daemon, "a raised limit seats 200,000 jobs", async {
        reload("")?;
        until(|pool| pool.queued_job_count + pool.starting_vm_count == 0).await
    })
    .await?;
    during(&daemon, "a reload changes the policy", async {
        reload("policy = 'best-fit'")?;
        until(|pool| pool.policy == "best-fit").await?;
        sleep(Duration::from_secs(2)).await;
        Ok(())
    })
    .await?;
    let group = Some(v1::JobGroup { name: "spread".into(), max_per_vm: 1 });
    let member = |n| {
        let resources = [("cpu".into(), "1m".into())].into();
        Request::Place(PlaceRequest { group: group.clone(), resources, ..job("member", n, 1) })
    };
    during(&daemon, "a group of 50,000 is placed", send_all(&daemon, (0..GROUP).map(member)))
        .await?;
    for (name, force) in
        [("a shutdown drains every VM", false), ("a forced one ends every job", true)]
    {
        during(&daemon, name, async {
            let request = v1::ShutDownPoolRequest { force, ..Default::default() };
            FleetServiceClient::new(daemon.connect().await?).shut_down_pool(request).await?;
            until(if force { |pool| pool.vm_count == 0 } else { |pool| pool.ready_vm_count == 0 })
                .await
        })
        .await?;
    }
    Ok(())
}

/// Renews every 10 ms until the work is done, and prints the slowest renewal.
async fn during(
    daemon: &Process,
    name: &str,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let (mut client, began) =
        (PlacementServiceClient::new(daemon.connect().await?), Instant::now());
    let (stop, mut stopped) = tokio::sync::oneshot::channel::<()>();
    let renewals = tokio::spawn(async move {
        let mut slowest = Duration::ZERO;
        while stopped.try_recv().is_err() {
            let sent = Instant::now();
            client.renew(v1::RenewRequest { job_ids: vec!["live-0".into()] }).await?;
            slowest = slowest.max(sent.elapsed());
            sleep(Duration::from_millis(10)).await;
        }
        anyhow::Ok(slowest)
    });
    work.await?;
    _ = stop.send(());
    let (took, slowest) = (began.elapsed().as_secs_f64(), renewals.await??);
    let (millis, share) = (slowest.as_millis(), slowest.div_duration_f64(TARGET));
    println!(
        "{name:<36} takes {took:>5.1} s; the slowest renewal {millis:>4} ms, {share:.2} of the target"
    );
    Ok(())
}
