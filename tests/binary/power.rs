//! Power cuts and a hung disk, on real ext4.
//!
//! A cut shuts the file system down, and what it had not yet sent to the device is lost. That shows a
//! missing sync of a file or a directory. It does not show a disk that reorders or tears writes within
//! its own cache. `FLEETFIT_TEST_CUTS` sets the number of cuts, and `FLEETFIT_TEST_SEED` the seed.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fleetfit_proto::v1::{self, operation::Request, operation_result::Result::Place};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio_util::task::AbortOnDropHandle;

use crate::daemon::*;
use crate::disk::Disk;
use crate::history::setting;

/// A line of the log, and the most milliseconds from it to the cut.
const MOMENTS: [(&str, u64); 6] = [
    ("migrating the store", 150),
    ("serving gRPC", 1000),
    ("writing a snapshot", 20),
    ("trimming the journal", 2),
    ("building a generation", 600),
    ("serving the dashboard", 300),
];

fn daemon_on(disk: &Disk) -> Daemon {
    let v1 = std::fs::read_to_string(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/fixtures/v1/fleetfit.toml"
    ));
    let history = "history = { snapshot_every = 200, events = 300, ended_jobs = 50 }";
    let pools = v1.unwrap().replace("history.snapshot_every = 20", history);
    let mut daemon =
        Daemon::new(&format!("data_dir = {:?}\n{pools}\n[pools.load]", disk.path("fleetfit-data")));
    daemon.wrapper = ["env", "FLEETFIT_LOG=info,fleetfit_store=debug"].map(String::from).into();
    daemon
}

/// Places and releases large jobs until it fails, and notes each revision that is acknowledged.
async fn load(address: String, acknowledged: Arc<AtomicI64>) {
    let endpoint = format!("http://{address}");
    let Ok(mut client) =
        v1::placement_service_client::PlacementServiceClient::connect(endpoint).await
    else {
        return;
    };
    let noise = || (0..16).map(|_| format!("{:016x}", rand::random::<u64>())).collect();
    for n in 0u64.. {
        let id = format!("job-{}", n % 100);
        let labels = (0..32).map(|key| (key.to_string(), noise())).collect();
        let job = v1::PlaceRequest { pool: "load".into(), labels, ..place(&id, "cpu=100m") };
        let Ok(reply) =
            client.batch(batch([Request::Release(release(&id)), Request::Place(job)])).await
        else {
            return;
        };
        if let Some(Place(placed)) = reply.into_inner().results.remove(1).result {
            acknowledged.store(placed.revision, SeqCst);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and xfs_io"]
async fn a_power_cut_at_any_moment_loses_nothing_that_was_acknowledged() {
    let (mut disk, mut rng) =
        (Disk::new(), StdRng::seed_from_u64(setting("FLEETFIT_TEST_SEED", 1)));
    let (mut daemon, acknowledged) = (daemon_on(&disk), Arc::new(AtomicI64::new(0)));
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v1/data.tar.gz");
    let cuts = setting("FLEETFIT_TEST_CUTS", 24);
    for (cut, (cue, most)) in (0..cuts).zip(MOMENTS.into_iter().cycle()) {
        if cue.starts_with("migrating") {
            disk.sh(&format!(
                "rm -rf mounted/fleetfit-data && tar -xzf {fixture} -C mounted && sync -f mounted"
            ));
            acknowledged.store(
                daemon.json("verify --config fleetfit.toml")["revision"].as_i64().unwrap(),
                SeqCst,
            );
        }
        daemon.spawn();
        let (began, mut caller) = (Instant::now(), None);
        // Spinning, since the trimming is over within a millisecond or two.
        while let log = daemon.log()
            && !log.contains(cue) | (caller.is_none() && log.contains("serving gRPC"))
        {
            assert!(began.elapsed() < PATIENCE, "cut {cut}: the log never said {cue:?}:\n{log}");
            let address =
                log.split_once("serving gRPC address=").and_then(|(_, rest)| rest.split_once('\n'));
            if let Some((address, _)) = address.filter(|_| caller.is_none()) {
                caller = Some(AbortOnDropHandle::new(tokio::spawn(load(
                    address.into(),
                    acknowledged.clone(),
                ))));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        std::thread::sleep(Duration::from_millis(most).mul_f64(rng.random::<f64>().powi(2)));
        let promised = acknowledged.load(SeqCst);
        disk.cut_power();
        daemon.kill();
        drop(caller);
        disk.power_on().await;
        acknowledged.store(promised, SeqCst);
        // The start-up that is cut next must meet the store as this cut left it.
        if !cue.starts_with("building") {
            let stored = daemon.json("verify --config fleetfit.toml")["revision"].as_i64().unwrap();
            assert!(
                stored >= promised,
                "cut {cut}, after {cue:?}: {stored} of {promised} revisions are left"
            );
        }
    }
    println!("{cuts} cuts");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and xfs_io"]
async fn a_commit_that_hangs_fails_readiness_and_is_logged_and_metrics_still_answer() {
    let disk = Disk::new();
    let mut daemon = daemon_on(&disk);
    daemon.start().await;
    let acknowledged = Arc::new(AtomicI64::new(0));
    let _caller =
        AbortOnDropHandle::new(tokio::spawn(load(daemon.address.clone(), acknowledged.clone())));
    eventually("the load runs", async || (acknowledged.load(SeqCst) > 50).then_some(())).await;

    disk.sh("fsfreeze -f mounted");
    let unready = eventually("it is not ready", async || {
        Some(daemon.get("/readyz", "")).filter(|it| it.0 == 503)
    })
    .await;
    let (metrics, log) = (daemon.get("/metrics", "").1, daemon.log());
    disk.sh("fsfreeze -u mounted");
    assert!(unready.1.contains("store") && log.contains("has hung for over 3s"), "{log}");
    assert!(metrics.contains("fleetfit_store_trouble 1"), "{metrics}");
    eventually("it is ready again", async || (daemon.get("/readyz", "").0 == 200).then_some(()))
        .await;
}
